"""A lab host whose sites, like those of release 9030c99, cannot give a curve's start."""

from sitefit._lab import host
from sitefit_worker.rounds import wire

if __name__ == "__main__":
    wire._GIVES_START_OF_CURVES = b""
    host.main()
