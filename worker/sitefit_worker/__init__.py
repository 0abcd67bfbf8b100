"""The part of a site that touches patient rows. Private: use `sitefit-site`."""
