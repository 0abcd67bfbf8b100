"""The worker's parts, put together from a site's folder."""

from collections.abc import Collection
from itertools import chain

from sitefit_methods.interface import Place, Table
from sitefit_policies.history.sketches.buckets import Hashes
from sitefit_policies.history.sketches.sketches import Sketching
from sitefit_policies.rules import follow_up_grant
from sitefit_policies.scope import Scope
from sitefit_policies.screening import Thresholds
from sitefit_protocol.facts import Cost, Description
from sitefit_protocol.keys import key_id
from sitefit_protocol.study import StudySpec
from sitefit_runtime.home import SiteHome
from sitefit_runtime.profiles import load_profile
from sitefit_worker import keys
from sitefit_worker.children import Children
from sitefit_worker.compute import calls
from sitefit_worker.compute.pool import ComputePool
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.extraction import Extractor
from sitefit_worker.pipe import raw
from sitefit_worker.snapshots import Snapshots
from sitefit_worker.state.database import open_database
from sitefit_worker.state.follow_up_grants import FollowUpGrants
from sitefit_worker.state.ledger import Ledger
from sitefit_worker.state.notes import Notes
from sitefit_worker.state.releases import Releases
from sitefit_worker.state.rosters import Rosters
from sitefit_worker.state.sources import Sources
from sitefit_worker.state.studies import HeldStudy, Studies
from sitefit_worker.state.trust import Anchors, Masters
from sitefit_worker.state.unrecorded import UnrecordedActs


class Worker:
    """Holds the site's keys, stored state, snapshots and child processes.

    The worker's other modules are handed this one object. Making it raises SetupError if a key, the
    profile or the stored state cannot be read.
    """

    def __init__(self, home: SiteHome, forks: Children, *, sandboxed: bool) -> None:
        self.settings = home.settings
        self.profile = load_profile(home.settings.policy, home.root)
        self.key = keys.signing_key(home)
        self.site_id = key_id(self.key.public)
        self.vault = keys.vault(home)
        self.sketch_salt = self.vault.digest(b"sketches")
        self.database = open_database(home.worker / "state.db")
        self.masters = Masters(self.database)
        self.anchors = Anchors(self.database)
        self.unrecorded = UnrecordedActs(self.database)
        self.sources = Sources(self.database, self.vault)
        self.studies = Studies(self.database, self.vault)
        self.notes = Notes(self.database, self.vault)
        self.ledger = Ledger(self.database, self.vault)
        self.follow_up_grants = FollowUpGrants(self.database)
        self.releases = Releases(self.database, self.vault)
        self.rosters = Rosters(self.database, self.vault)
        self.snapshots = Snapshots(home.worker / "snapshots", self.vault)
        self.extractor = Extractor(forks, home)
        self.pool = ComputePool(forks, home.settings.limits, sandboxed=sandboxed)

    async def load(
        self, process: ComputeProcess, study: StudySpec, table: Table, ids: Hashes | None = None
    ) -> None:
        """Hands the rows in `table`, and their `ids` if they have any, to a compute process.

        It empties `table`, so that no column is in memory twice.
        """
        place = Place(
            position=study.position(self.site_id),
            smallest_cell=self.profile.cell.minimum,
            scope=Scope.of_study(study),
        )
        load = calls.Load(
            rows=table.rows, columns=tuple(table.columns), has_ids=ids is not None, place=place
        )
        process.holds_rows = True
        given = (raw(table.columns.pop(name)) for name in load.columns)
        await process.call(load, chain(given, [] if ids is None else [raw(ids)]))

    async def sketched(
        self,
        process: ComputeProcess,
        analysis: Description,
        origins: dict[str, str],
        waivers: Collection[str],
        source: str = "",
        edition: str = "",
    ) -> calls.Prepared:
        """Has the process screen one analysis on this site's rows alone, and make its sketch.

        `origins` gives the source's column for each variable. Raises DataError if the rows cannot
        be used for the analysis.
        """
        asked = Sketching(
            source=source,
            edition=edition,
            needs=analysis.needs,
            origins=origins,
            salt=self.sketch_salt,
        )
        thresholds = self.thresholds(waivers)
        prepare = calls.Prepare(analysis=analysis.key, thresholds=thresholds, sketching=asked)
        return await process.call(prepare)

    def follow_ups_left(self, held: HeldStudy) -> int | None:
        """Returns how many follow-ups the study's grant has left, or None if it has no grant."""
        is_allowed = bool(held.approval and held.approval.terms.follow_ups)
        if not follow_up_grant.has_grant(held.study, allows_follow_ups=is_allowed):
            return None
        return follow_up_grant.left_after(self.follow_up_grants.used(held.study.id))

    def thresholds(self, waivers: Collection[str]) -> Thresholds:
        """Returns the profile's limits, both with these rules waived and with none waived."""
        return Thresholds(self.profile.limits(waivers), self.profile.limits())

    async def cost_of_fit(self, process: ComputeProcess, analysis: Description) -> Cost:
        """Returns how many numbers one fit of the analysis is expected to release.

        That may take a trial fit. It is a whole fit in one call, so it stops well before a round's
        time cap.
        """
        seconds = self.settings.limits.compute_seconds / 4
        return await process.call(calls.WorkOutCost(analysis=analysis.key, seconds=seconds))
