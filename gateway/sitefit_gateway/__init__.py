"""The only part of a site on the outside network. Private: use `sitefit-site`.

Start at `proxy.gate.Gate.handle`, which takes a request through every check in order. `audit` is
the log that it must write before it replies. `storage` is the database of that log and of who is
registered. Nothing here reads a patient's row or knows a method.
"""
