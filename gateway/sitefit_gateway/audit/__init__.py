"""The audit log: a signed hash chain of every request and administrative act."""
