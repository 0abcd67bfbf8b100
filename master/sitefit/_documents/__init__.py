"""What an investigator hands to others: the report, the invitation, CSV and a script."""
