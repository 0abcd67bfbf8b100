"""What every page shares: the look, the template set-up and the request guard. Private."""
