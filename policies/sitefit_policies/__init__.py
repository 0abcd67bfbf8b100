"""What a site allows, and the settings and folder that its processes share. Private."""
