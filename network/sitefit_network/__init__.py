"""Reaching another machine, and being reached: addresses, TLS, proxies and the hub. Private."""
