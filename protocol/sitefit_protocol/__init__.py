"""Studies, cards, tokens, messages and masks. No I/O. Private: use `sitefit`."""
