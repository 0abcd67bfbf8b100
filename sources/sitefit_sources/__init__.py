"""Reads files, REDCap, SQL, i2b2 and OMOP, and maps them to a study's variables. Private.

`reading` is the way in. Each adapter loads only when it is used.
"""
