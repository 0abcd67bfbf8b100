"""Follows the audit log into an index, flags, metrics and the hospital's own log system."""
