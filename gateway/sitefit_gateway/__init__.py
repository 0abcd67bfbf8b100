"""The part of a site that faces the network and the steward. Private: use `sitefit-site`."""
