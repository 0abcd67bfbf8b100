"""What sites and masters say to a hub. None of it holds a study's text or a result."""
