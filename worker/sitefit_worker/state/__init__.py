"""What the worker remembers across restarts, in a database that only it can open."""
