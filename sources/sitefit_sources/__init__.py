"""Reads files, REDCap, SQL and i2b2, and maps them to a study's variables. Private.

`reading` is the way in. Each adapter loads only when it is used.
"""
