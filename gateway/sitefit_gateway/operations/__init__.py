"""What IT does to a site over the years: check it, back it up, restore it, and renew it."""
