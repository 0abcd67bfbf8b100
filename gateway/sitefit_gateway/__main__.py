"""How `sitefit-site serve` starts this package's processes.

python -m sitefit_gateway PART HOME [--supervised]
"""

import importlib
import os
import socket
import sys
from pathlib import Path

from sitefit_policies.home import SiteHome

_SERVERS = {"gateway": "sitefit_gateway.proxy.server", "console": "sitefit_gateway.console.server"}

if __name__ == "__main__":
    part, folder, *flags = sys.argv[1:]
    parent = socket.socket(fileno=os.dup(0)) if "--supervised" in flags else None
    sys.exit(importlib.import_module(_SERVERS[part]).main(SiteHome(Path(folder)), parent))
