"""A lab host among whose sites one adds up for all, however few they are."""

import os

from sitefit._lab import host
from sitefit_protocol import limits


def among_few(patch):
    """For this process's master, and for the hosts that it starts from now on."""
    patch.setattr(limits, "SITES_WITHOUT_ADDER", 1)
    patch.setenv("SITEFIT_TEST_ADDER", "1")


def main():
    if os.environ.get("SITEFIT_TEST_ADDER"):
        limits.SITES_WITHOUT_ADDER = 1
    host.main()


if __name__ == "__main__":
    main()
