"""The steward's acts and pages, accounts, flags and metrics. Private: use `sitefit-site`."""
