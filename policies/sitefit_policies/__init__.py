"""What a site allows: disclosure rules, profiles and allowlists. Private."""
