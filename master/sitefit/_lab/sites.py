"""A master and sites on loopback, with one person as every site's steward."""

import shutil
import socket
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from sitefit._blocking import result_of, wait_for
from sitefit._lab.launcher import AnyHost, shared_host
from sitefit._lab.ports import reserve_address
from sitefit._master import Master
from sitefit._standing import propose
from sitefit._study import Study
from sitefit_admin.setup import create_site
from sitefit_console.steward import Steward
from sitefit_gateway.audit.log import AuditLog
from sitefit_gateway.storage.database import Database
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.rosters import Roster
from sitefit_runtime.certificates import site_card
from sitefit_runtime.service import wait_until_ready
from sitefit_worker.keys import create_keys

_PARTS = ("worker", "gateway")
# A hospital's time limits protect its machine from other people's requests. In a dry run they would
# only fail the user's own work when the machine is busy, so there each is a whole day.
_A_DAY = 86_400
_TIME_LIMITS = ("header", "body", "compute", "idle", "run", "extract")


class LabServer:
    """The processes of one site or hub."""

    def __init__(self, host: AnyHost, stack: ExitStack, root: Path) -> None:
        self.pids: dict[str, int] = {}
        self._host = host
        self._root = root
        self._links: dict[str, socket.socket] = {}
        stack.callback(self._stop_all)

    def launch(self, part: str) -> None:
        self.pids[part], self._links[part] = self._host.forks.spawn(part, str(self._root))

    def wait(self, part: str) -> None:
        wait_until_ready(self._links[part], part, _A_DAY)

    def start(self, part: str) -> None:
        self.launch(part)
        self.wait(part)

    def stop(self, part: str, *, gently: bool = True) -> None:
        self._host.forks.end(self.pids.pop(part), gently=gently)
        self._links.pop(part).close()

    def _stop_all(self) -> None:
        """The latest first. A second Ctrl-C cuts one wait short, and the rest are still stopped."""
        with suppress(SitefitError), ExitStack() as stack:  # if the host has gone, so have they
            for part in self.pids:
                stack.callback(self.stop, part, gently=part == "worker")  # it has children


class LabSite(LabServer):
    def __init__(
        self, host: AnyHost, stack: ExitStack, name: str, choices: Mapping[str, Any]
    ) -> None:
        self.name = name
        root = Path(tempfile.mkdtemp(dir=host.folder, prefix=""))
        stack.callback(shutil.rmtree, root, ignore_errors=True)
        gateway, console = reserve_address(stack), reserve_address(stack)
        places = {"url": f"https://{gateway}", "listen": gateway, "console": console}
        self.home = create_site(root, {"name": name, **places, **choices}, "lab", create_keys)
        self.card = site_card(self.home)
        database = Database(self.home)
        stack.callback(database.close)
        self.steward = Steward(self.home, AuditLog(self.home, database), "steward")
        super().__init__(host, stack, root)


class Consortium:
    def __init__(self, master: Master, sites: Iterable[LabSite]) -> None:
        self.master = master
        self.sites = {site.name: site for site in sites}

    def bind(self, study: Study) -> Study:
        """The same computation, with this master and these sites as its parties."""
        cards = [site.card for site in self.sites.values()]
        return Study._of(study._spec.replace(master=self.master.card, sites=cards))

    def confirm_roster(self, name: str = "Lab") -> None:
        """Of all these sites, at each of them."""
        roster = Roster(name=name, members=tuple(site.card for site in self.sites.values()))
        self.at_each_site(lambda site: site.steward.add_roster(roster))
        self.at_each_site(lambda site: site.steward.confirm_roster(roster.fingerprint))

    def propose(self, study: Study) -> None:
        for standing in wait_for(propose(study, self.master)):
            if standing.error:
                raise standing.error

    def at_each_site(self, work: Callable[[LabSite], object]) -> None:
        def named(site: LabSite) -> None:
            try:
                work(site)
            except SitefitError as error:
                error.site = site.name
                raise

        threads = ThreadPoolExecutor(min(len(self.sites), 4))
        try:
            for done in [threads.submit(named, site) for site in self.sites.values()]:
                result_of(done)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)


@contextmanager
def consortium(
    names: Iterable[str],
    choices: Mapping[str, Any] | None = None,
    master: Master | None = None,
    host: AnyHost | None = None,
) -> Iterator[Consortium]:
    """Running sites that know the master. `choices` are entries for each one's site.toml."""
    master = master or Master.temporary("Study lead")
    with ExitStack() as stack:
        host = host or stack.enter_context(shared_host())
        sites = []
        for name in names:  # each starts on another core while the next is being made
            sites.append(site := LabSite(host, stack, name, choices or {}))
            for part in _PARTS:
                site.launch(part)
        for site in sites:
            for part in _PARTS:
                site.wait(part)
            site.steward.add_master(master.card)
        yield Consortium(master, sites)


def consortium_without_time_limits(
    names: Iterable[str], choices: Mapping[str, Any] | None = None, master: Master | None = None
) -> AbstractContextManager[Consortium]:
    """A `consortium` in which neither the master nor a site gives up because the other is slow."""
    limits = {f"{name}_seconds": _A_DAY for name in _TIME_LIMITS}
    master = (master or Master.temporary("Study lead")).for_local_sites()
    return consortium(names, {**(choices or {}), "limits": limits}, master)
