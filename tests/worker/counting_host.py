"""A lab host whose workers take up proposals all at once, and count their child processes.

A worker holds proposals back until PROPOSALS of them have arrived, so they are sure to overlap.
Each time that it starts a child, it adds a line to the file SITEFIT_TEST_COUNTS, with the number
of children that the system then lists.
"""

import asyncio
import os

import psutil

from sitefit_worker.forkserver import ForkServer
from sitefit_worker.requests import Requests

PROPOSALS = 12


def main():
    from sitefit._lab import host

    spawn, take_proposal = ForkServer.spawn, Requests._take_proposal
    all_have_arrived = asyncio.Barrier(PROPOSALS)

    def spawn_and_count(self, *job):
        started = spawn(self, *job)
        (forks,) = psutil.Process().children()
        with open(os.environ["SITEFIT_TEST_COUNTS"], "a") as counts:
            print(len(forks.children()), file=counts)
        return started

    async def take_together(self, *proposal):
        await all_have_arrived.wait()
        await take_proposal(self, *proposal)

    ForkServer.spawn, Requests._take_proposal = spawn_and_count, take_together
    host.main()


if __name__ == "__main__":
    main()
