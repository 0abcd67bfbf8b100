"""How `sitefit-site` starts the worker, whose code it must not import.

python -m sitefit_worker serve HOME [--supervised]
python -m sitefit_worker keys|backup|restored|rotate-signing|rotate-storage HOME [REASON]
"""

import os
import socket
import sys
from pathlib import Path

from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import SetupError, SitefitError, fault_location
from sitefit_protocol.start_up import lasting_imports
from sitefit_runtime.failures import Failure
from sitefit_runtime.home import SiteHome


def main(task: str, folder: str, *arguments: str) -> int:
    """Does one task for the site in `folder`, and returns the exit status.

    A failure is written to standard error as a packed `Failure`, for `sitefit-site` to raise.
    """
    # BLAS reads these once, on import. A compute process raises the count if it is allowed to.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    home = SiteHome(Path(folder))
    if task == "serve":
        with lasting_imports():
            from sitefit_worker import server

        parent = socket.socket(fileno=os.dup(0)) if "--supervised" in arguments else None
        return server.main(home, parent)

    os.umask(0o077)
    try:
        _do(task, home, *arguments)
    except Exception as error:
        if not isinstance(error, SitefitError):
            detail = error.strerror if isinstance(error, OSError) else fault_location(error)
            error = SetupError(
                f"The worker's task `{task}` failed: {detail}.",
                f"Check the disk, and the owner of {home.worker}.",
            )
        sys.stderr.buffer.write(pack(Failure.of(error)))
        return 1
    return 0


def _do(task: str, home: SiteHome, reason: str = "") -> None:
    with lasting_imports():
        from sitefit_worker import backup, keys, rotation

    match task:
        case "keys":
            print(keys.create_keys(home))
        case "backup":
            backup.write_archive(home, sys.stdout.buffer)
        case "restored":
            print(*backup.distrust_restored_state(home, reason))
        case "rotate-signing":
            print(*rotation.rotate_signing_key(home, reason))
        case "rotate-storage":
            rotation.rotate_storage_key(home)
        case _:
            raise SetupError(f"The worker has no task {task!r}.", "Install sitefit again.")


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
