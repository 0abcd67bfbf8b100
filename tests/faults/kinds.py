"""The ways in which things break."""

import asyncio
import os
import resource
import signal
import struct
import subprocess
from contextlib import contextmanager, suppress

from sitefit._link import SiteLink


class Faults:
    """Each fault is a block: broken inside it, and mended after."""

    def __init__(self, relays, hub, database, skew_file, disk, patch):
        self.relays, self.database, self.skew_file = relays, database, skew_file
        self.hub, self.disk, self.patch = hub, disk, patch
        self.running = None  # the master's task

    @contextmanager
    def _killed(self, site, *parts):
        for part in parts:
            site.stop(part, gently=False)
        yield
        for part in parts:
            site.start(part)

    def kill_gateway(self, site, dice):
        return self._killed(site, "gateway")

    def kill_worker(self, site, dice):
        return self._killed(site, "worker")

    def kill_site(self, site, dice):
        return self._killed(site, "worker", "gateway")

    def kill_hub(self, site, dice):
        return self._killed(self.hub, "hub")

    @contextmanager
    def restart_hub(self, site, dice):
        self.hub.stop("hub")
        yield
        self.hub.start("hub")

    @contextmanager
    def kill_compute(self, site, dice):
        for pid in site.steward.health().compute_pids:
            os.kill(pid, signal.SIGKILL)
        yield

    @contextmanager
    def cut_connections(self, site, dice):
        relay = dice.choice(list(self.relays.values()))
        relay.cut()
        yield
        relay.cut()

    @contextmanager
    def stall_connections(self, site, dice):
        dice.choice(list(self.relays.values())).stall()
        yield

    @contextmanager
    def duplicate_requests(self, site, dice):
        once = SiteLink._ask_once

        async def twice(link, *request):
            both = await asyncio.gather(once(link, *request), once(link, *request))
            assert both[0] == both[1]
            return both[1]

        with self.patch.context() as patch:
            patch.setattr(SiteLink, "_ask_once", twice)
            yield

    @contextmanager
    def fill_disk(self, site, dice):
        """A real full disk where one can be mounted. A size limit also fails writes in place."""
        pid = site.pids[dice.choice(["gateway", "worker"])]
        really = dice.random() < 0.5 and self.disk
        if really:
            with suppress(OSError), open(self.disk / "filler", "wb", buffering=0) as filler:
                for _ in range(1024):
                    filler.write(bytes(1 << 20))
        else:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        yield
        if really:
            (self.disk / "filler").unlink()
        else:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)

    @contextmanager
    def stop_postgresql(self, site, dice):
        self.database.crash()
        yield
        self.database.start()

    @contextmanager
    def skew_clock(self, site, dice):
        with self.skew_file.open("r+b", buffering=0) as file:
            os.pwrite(file.fileno(), struct.pack("q", dice.choice([-3600, -20, 20, 600])), 0)
            yield
            os.pwrite(file.fileno(), bytes(8), 0)

    @contextmanager
    def interrupt_master(self, site, dice):
        """As Ctrl-C does."""
        with suppress(RuntimeError):  # the run has just ended
            self.running.get_loop().call_soon_threadsafe(self.running.cancel)
        yield


@contextmanager
def small_disk(folder):
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=96m", "tmpfs", folder]
    is_mounted = os.geteuid() == 0 and subprocess.run(mount, capture_output=True).returncode == 0
    try:
        yield folder if is_mounted else None
    finally:
        if is_mounted:
            subprocess.run(["umount", "--lazy", folder], check=True)
