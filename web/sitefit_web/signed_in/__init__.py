"""Pages behind a sign-in, as the console and the hub both serve them."""
