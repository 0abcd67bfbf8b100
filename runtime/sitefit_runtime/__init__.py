"""What a site's processes share: its folder, settings, logs, and calls between them. Private."""
