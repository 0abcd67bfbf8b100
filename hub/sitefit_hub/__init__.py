"""The hub: a relay that cannot read, and the registry of consortia. Private."""
