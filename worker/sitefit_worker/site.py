"""The worker's parts, put together from a site's folder."""

from sitefit_methods.interface import Table
from sitefit_policies.home import SiteHome
from sitefit_policies.profile import load_profile
from sitefit_protocol.keys import key_id
from sitefit_protocol.study import StudySpec
from sitefit_worker import keys
from sitefit_worker.compute import calls
from sitefit_worker.compute.pool import ComputePool
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.extraction import Extractor
from sitefit_worker.forkserver import ForkServer
from sitefit_worker.pipe import raw
from sitefit_worker.snapshots import Snapshots
from sitefit_worker.state.database import open_database
from sitefit_worker.state.ledger import Ledger
from sitefit_worker.state.sources import Sources
from sitefit_worker.state.studies import Studies
from sitefit_worker.state.trust import Anchors, Masters


class Site:
    def __init__(self, home: SiteHome, forks: ForkServer, *, sandboxed: bool) -> None:
        self.settings = home.settings
        self.profile = load_profile(home.settings.policy, home.root)
        self.key = keys.signing_key(home)
        self.id = key_id(self.key.public)
        self.vault = keys.vault(home)
        self.database = open_database(home.worker / "state.db")
        self.masters = Masters(self.database)
        self.anchors = Anchors(self.database)
        self.sources = Sources(self.database, self.vault)
        self.studies = Studies(self.database, self.vault)
        self.ledger = Ledger(self.database, self.vault)
        self.snapshots = Snapshots(home.worker / "snapshots", self.vault)
        self.extractor = Extractor(forks, home)
        self.pool = ComputePool(forks, home.settings.limits, sandboxed=sandboxed)

    async def load(self, process: ComputeProcess, study: StudySpec, table: Table) -> calls.Loaded:
        """Hand rows to a compute process, once there is room for them."""
        await self.pool.make_room(process, table.rows * len(table.columns))
        load = calls.Load(
            rows=table.rows,
            columns=tuple(table.columns),
            position=study.position(self.id),
            smallest_cell=self.profile.cell.minimum,
            fewest_events=self.profile.events.minimum,
        )
        return await process.call(load, map(raw, table.columns.values()))
