"""`sitefit workbench`: local pages over the library, from a data file to a report."""
