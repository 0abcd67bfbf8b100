"""An analysis's screening, from the first round to the verdict."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sitefit_methods.screening.blocks import SPREAD
from sitefit_methods.screening.steps import Screened
from sitefit_protocol.encoding import Record, canonical, pack, sha256, unpack
from sitefit_protocol.facts import Description
from sitefit_protocol.sealed.messages import Objection
from sitefit_runtime.calls import Terms
from sitefit_worker.admission import allowance, difference, partners
from sitefit_worker.admission.exchange import Exchange, Reworded
from sitefit_worker.admission.past import Listed, Summing, listed, merged
from sitefit_worker.admission.populations import Linked
from sitefit_worker.compute import calls
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.differencing.sketches import Sketch
from sitefit_worker.state.releases import Population, Release
from sitefit_worker.state.studies import HeldStudy
from sitefit_worker.worker import Worker

OUT_OF_BUDGET = Objection(
    "budget",
    "",
    "Each analysis gets about as many answers as one fit needs. Ask the stewards to top the "
    "budget up, as is needed after any site's data have changed.",
)
_EXPOSED = Objection(
    "exposure",
    "",
    "The rows are so few that a partner which tampered could work some out from the rounds. Use "
    "fewer analyses or terms, a wider `where`, or more sites.",
)


class Hello(Record, frozen=True, kw_only=True):
    """What a worker tells the others first. The digests are keyed, so they tell only of change."""

    data: str
    rows: str  # of the columns that the analysis reads
    is_fragile: bool  # it has rows, and they would not pass as a study of their own
    likelihood: float  # its limits for the rules on queries
    weight: float


class _History(Record, frozen=True):
    is_repeat: bool  # this very result is out already
    earlier: list[Listed]


@dataclass(frozen=True)
class Admitted:
    summing: Summing
    is_repeat: bool
    hellos: Sequence[Hello]


@dataclass(frozen=True, kw_only=True)
class Admission:
    worker: Worker
    held: HeldStudy
    terms: Terms
    population: Population
    process: ComputeProcess
    name: str
    analysis: Description
    is_follow_up: bool
    extract: str
    sketch: Sketch | None
    past: Sequence[Summing]
    exchange: Exchange  # with all sites if the plan is pooled, and else with this one alone
    run: str  # in the compute process
    charge: Callable[[str, bytes], bool] = lambda step, values: True
    exposure: tuple[int, int] = (0, 0)  # the budgets of this analysis, and of the whole plan
    further: Sequence[Objection] = ()  # of this site's own; they come last, as they tell more

    async def decide(self) -> Admitted:
        """Raises Refused, at every site alike."""
        exchange, key = self.exchange, self.analysis.key

        # 1. Each site says which data it holds, and so all name this result alike.
        alone = await self.process.call(calls.ScreenAlone(analysis=key))
        heard = await exchange.add_up("hello", note=pack(self._hello(alone)))
        hellos = {site: unpack(note, Hello) for site, note in heard.notes.items()}
        result = sha256(canonical([key, *(each.rows for each in hellos.values())]))[:32]

        # 2. The rules on data pass on the total, and without any one site.
        past = [each for each in self.past if each.release.id != result]
        is_out = any(each.release.id == result and each.release.is_out for each in self.past)
        earlier = listed(past, self.population, self.origins)
        earlier += partners.single_studies(self.worker, self.population, self.origins)
        screened, notes = await self._screen(alone, pack(_History(is_out, earlier)))
        histories = [unpack(note, _History) for note in notes]
        release = self._release(result, hellos, screened)
        new = Summing(release, screened.row_sets, self.population, self.sketch)

        # 3. So do the rules on what it adds to earlier results. A repeat adds nothing.
        is_repeat = all(each.is_repeat for each in histories)
        if not is_repeat:
            earlier = merged(each.earlier for each in histories)
            await self._judge_roster(release, past, earlier)
            await self._judge_against(past, earlier, new)
            self._object([*self._exposed(screened), *self.further])

        # 4. No site has an objection left.
        await exchange.add_up("verdict")
        return Admitted(new, is_repeat, list(hellos.values()))

    @property
    def origins(self) -> dict[str, str]:
        return origins_of(self.analysis, self.population)

    def _object(self, objections: Iterable[Objection]) -> None:
        self.exchange.object(each for each in objections if each.rule not in self.terms.waivers)

    def _hello(self, alone: calls.ScreeningStep) -> Hello:
        profile, waived, digests = self.worker.profile, self.terms.waivers, self.population.digests
        read = [need.name for need in self.analysis.needs] + [self.held.study.patient]
        state = [str(self.population.rows), *(digests[name] for name in read if name)]
        assert alone.screened is not None
        return Hello(
            data=self.population.data,
            rows=self.worker.vault.digest(*map(str.encode, [self.analysis.key, *state])),
            is_fragile=bool(alone.screened.patients and profile.objections(alone.facts, waived)),
            likelihood=math.inf if "likelihood" in waived else profile.likelihood.maximum,
            weight=math.inf if "weight" in waived else profile.weight.maximum,
        )

    async def _screen(
        self, alone: calls.ScreeningStep, note: bytes
    ) -> tuple[Screened, list[bytes]]:
        if self.held.study.is_pooled:
            return await self._screen_together(note=note)
        self._object(self.worker.profile.objections(alone.facts, ()))
        await self.exchange.add_up("alone")
        assert alone.screened is not None
        return alone.screened, [note]

    async def _screen_together(
        self, *, with_rows: bool = True, note: bytes = b""
    ) -> tuple[Screened, list[bytes]]:
        """The `note` goes with the first round. Returns every site's."""
        begin = calls.BeginScreening(run=self.run, analysis=self.analysis.key, with_rows=with_rows)
        found, notes = await self.process.call(begin), list[bytes]()
        while True:
            self._object(self.worker.profile.objections(found.facts, ()))
            if found.screened:
                return found.screened, notes
            is_charged = with_rows and found.step == SPREAD and not self.exchange.is_objecting
            if is_charged and not self.charge(found.step, found.values):
                self.exchange.object([OUT_OF_BUDGET])
            values = np.frombuffer(found.values)
            heard = await self.exchange.add_up(found.step, values, b"" if notes else note)
            notes = notes or list(heard.notes.values())
            advance = calls.AdvanceScreening(run=self.run, totals=heard.totals.tobytes())
            found = await self.process.call(advance)

    async def _judge_roster(
        self, new: Release, past: Sequence[Summing], earlier: Sequence[Listed]
    ) -> None:
        releases = (each.release for each in past)
        if partners.left_out(self.held, new.source, new.edition, new.origins, releases):
            self._object([partners.CHANGED])
        if not self.held.study.is_pooled:
            return
        alike = (
            each.sites
            for each in earlier
            if each.is_related and (each.variables or not each.data or not new.origins)
        )
        for group in partners.separable(new.sites, alike):
            if group.intersection(new.fragile):
                await self._screen_group(group)

    async def _screen_group(self, group: set[str]) -> None:
        """Those sites' rows, as a study of their own."""
        instead = [] if "difference" in self.terms.waivers else [partners.CHANGED]
        apart = replace(self, exchange=Reworded(self.exchange, instead))
        await apart._screen_together(with_rows=self.worker.site_id in group)

    async def _judge_against(
        self, past: Sequence[Summing], earlier: Sequence[Listed], new: Summing
    ) -> None:
        profile = self.worker.profile
        linked = await asyncio.to_thread(Linked, self.population, [e.population for e in past])
        minimums = difference.Minimums(profile.difference.minimum, profile.rows.minimum)
        self._object(
            await difference.judge(
                self.exchange, new, past, earlier, linked, minimums, is_follow_up=self.is_follow_up
            )
        )
        self._object(allowance.table_objections(new, past))
        limit = profile.allowance.follow_ups if self.is_follow_up else profile.allowance.planned
        spent = await asyncio.to_thread(list, allowance.objections(new, past, linked, limit))
        self._object(spent)

    def _exposed(self, screened: Screened) -> list[Objection]:
        """Where no steward could be warned: in a follow-up, or before the pooled size was known."""
        rule, study = self.worker.profile.exposure, self.held.study
        if not (rule.refuse if study.is_pooled else self.is_follow_up):
            return []
        own, whole = self.exposure
        patients = screened.others or screened.patients
        room = rule.per_number_held * patients
        is_exposed = bool(self.origins) and own > room * len(self.origins)
        return [_EXPOSED] * (is_exposed or whole > room * max(len(self.population.origins), 1))

    def _release(self, result: str, hellos: dict[str, Hello], screened: Screened) -> Release:
        study, population = self.held.study, self.population
        return Release(
            id=result,
            is_out=False,
            study=study.id,
            master=self.held.master,
            analysis=self.name,
            at=time.time(),
            data=sha256(canonical([each.data for each in hellos.values()]))[:32],
            population=population.id,
            source=population.source,
            edition=population.edition,
            extract=self.extract,
            origins=self.origins,
            sites=tuple(site.id for site in study.sites),
            fragile=tuple(site for site, each in hellos.items() if each.is_fragile),
            table=screened.table,
        )


def origins_of(analysis: Description, population: Population) -> dict[str, str]:
    return {name: population.origins[name].casefold() for name in analysis.summed}
