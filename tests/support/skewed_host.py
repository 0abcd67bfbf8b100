"""A lab host whose sites' clocks are off by the seconds held in the file SITEFIT_TEST_SKEW."""

import mmap
import os
import struct
import time

from support import adding_host

if __name__ == "__main__":
    with open(os.environ["SITEFIT_TEST_SKEW"], "r+b") as file:
        skew = mmap.mmap(file.fileno(), 8)
    true_ns = time.time_ns
    time.time_ns = lambda: true_ns() + struct.unpack("q", skew)[0] * 10**9
    time.time = lambda: time.time_ns() / 1e9
    adding_host.main()
