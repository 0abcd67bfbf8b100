"""How `sitefit-site` starts the worker, whose code it must not import.

python -m sitefit_worker keys|serve HOME [--supervised]
"""

import os
import socket
import sys
from pathlib import Path

from sitefit_policies.home import SiteHome


def main(task: str, folder: str, *flags: str) -> int:
    # BLAS reads these once, on import. A compute process raises the count if it is allowed to.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    home = SiteHome(Path(folder))
    if task == "keys":
        from sitefit_worker.keys import create_keys

        print(create_keys(home))
        return 0

    from sitefit_worker import server

    return server.main(home, socket.socket(fileno=os.dup(0)) if "--supervised" in flags else None)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
