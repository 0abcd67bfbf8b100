"""One module or folder per method, each of which sets `METHOD`."""
