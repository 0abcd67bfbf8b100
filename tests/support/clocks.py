"""Real sites whose clocks, and this process's, can be put forward by days."""

import struct
import time
from contextlib import contextmanager

import pytest

from support.sites import custom_host


@contextmanager
def movable_clocks(folder):
    """Yields a lab host, and a function that lets so many seconds pass."""
    path, skew, true_ns = folder / "skew", 0, time.time_ns
    path.write_bytes(bytes(8))

    def let_pass(seconds):
        nonlocal skew
        skew += round(seconds)
        with path.open("r+b", buffering=0) as file:
            file.write(struct.pack("q", skew))

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SITEFIT_TEST_SKEW", str(path))
        patch.setattr(time, "time_ns", lambda: true_ns() + skew * 10**9)
        patch.setattr(time, "time", lambda: time.time_ns() / 1e9)
        with custom_host("support.skewed_host") as host:
            yield host, let_pass
