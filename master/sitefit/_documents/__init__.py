"""What an investigator hands to others: the invitation, CSV, a script, and templates."""
