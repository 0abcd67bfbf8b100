"""The `sitefit-site` command: set-up, supervisor, backup, restore and doctor. Private."""
