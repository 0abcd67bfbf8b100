"""The gateway process: the only part of a site on the outside network."""
