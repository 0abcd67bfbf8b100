"""Keeps Python's garbage collector from slowing the start and the end of sitefit's processes.

Importing NumPy, SciPy, SQLAlchemy and aiohttp makes several hundred thousand objects that last as
long as the process does. Left alone, the collector searches them many times during the imports and
again at the exit, which takes about a third of a short command's time and frees almost nothing.

Only a program's entry point calls these functions. The library leaves its caller's collector alone.
"""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_NEW_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@contextmanager
def lasting_imports() -> Iterator[None]:
    """For a server's imports. The collector never searches what they make, and is usual after."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def collect_seldom() -> None:
    """For a command, which imports what it needs as it goes and so has no one block of imports."""
    gc.set_threshold(_NEW_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
