"""Sites on loopback, for dry runs and the demo. Only this folder may start a site."""
