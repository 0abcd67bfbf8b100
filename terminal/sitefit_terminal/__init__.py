"""What the three commands share. Private."""
