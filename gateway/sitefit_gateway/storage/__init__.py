"""The database of audit rows and access state: SQLite, or PostgreSQL."""
