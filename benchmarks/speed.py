"""Prints the table in docs/performance.md. Arguments pick parts: large, latency, gateway, relay."""

import importlib
import sys
import tempfile
from pathlib import Path

from measure import print_table

from sitefit._lab.launcher import shared_host

if __name__ == "__main__":
    parts = map(importlib.import_module, sys.argv[1:] or ["large", "latency", "gateway", "relay"])
    with tempfile.TemporaryDirectory() as folder, shared_host():
        print_table(figure for part in parts for figure in part.figures(Path(folder)))
