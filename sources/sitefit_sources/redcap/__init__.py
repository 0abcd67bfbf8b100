"""REDCap, by its API or from a manual export. Both feed `project.Project`."""
