"""An analysis's screening, from the first round to the verdict."""

import asyncio
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from sitefit_methods.screening.blocks import SPREAD
from sitefit_methods.screening.steps import Screened
from sitefit_policies.profile import Profile
from sitefit_protocol.encoding import Record, canonical, pack, sha256, unpack
from sitefit_protocol.facts import Description
from sitefit_protocol.sealed.messages import Objection
from sitefit_worker.admission import allowance, difference, hidden, partners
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
_SHARES_TIMES = Objection(
    "exposure",
    "",
    "A partner that tampered could read each event's time from an exact curve's rounds, or each "
    "risk score from a validation's, and a site's profile does not allow that. Use a curve on a "
    "grid of times, or leave the validation out.",
)


class Hello(Record, frozen=True, kw_only=True):
    """What a worker tells the others first. The digests are keyed, so they tell only of change."""

    data: str
    rows: str  # of the columns that the analysis reads
    is_fragile: bool  # it has rows, and they would not pass as a study of their own
    limits: dict[str, float]


class _History(Record, frozen=True):
    is_repeat: bool  # this very result is out already
    earlier: list[Listed]
    awaited: tuple[str, ...]  # those of them, or this very one, that have no verdict here yet


class Exposure(NamedTuple):
    """What workers may exchange, against what the rows hold."""

    own: int = 0  # this analysis's budget
    whole: int = 0  # that of the plan, with its follow-ups
    unknowns: int = 0  # the numbers that the plan's rows hold here
    is_accepted: bool = False  # a steward was warned that it is too much


_UNSPENT = Exposure()


@dataclass(frozen=True)
class Passed:
    """The rules on data, that is, unless an objection has yet to be heard."""

    admission: "Admission"  # with the strictest site's limits
    summing: Summing
    screened: Screened
    unknowns: float  # the numbers that all sites' rows hold


@dataclass(frozen=True, kw_only=True)
class Admission:
    worker: Worker
    held: HeldStudy
    profile: Profile
    waived: Collection[str]
    population: Population
    process: ComputeProcess
    name: str
    analysis: Description
    is_follow_up: bool
    extract: str
    sketch: Sketch | None
    exchange: Exchange  # with all sites if the plan is pooled, and else with this one alone
    run: str  # in the compute process
    charge: Callable[[str, bytes], bool] = lambda step, values: True
    exposure: Exposure = _UNSPENT
    further: Sequence[Objection] = ()  # of this site's own; they come last, as they tell more

    async def screen(self) -> Passed:
        """This and `judge` raise Refused, at every site alike."""
        # 1. Each site says which data it holds, so all name this result alike; and its limits.
        limits = self.profile.limits(self.waived)
        alone = await self.process.call(
            calls.ScreenAlone(run=self.run, analysis=self.analysis.key, limits=limits)
        )
        unknowns = np.array([self.exposure.unknowns], dtype=float)
        heard = await self.exchange.add_up("hello", unknowns, pack(self._hello(alone)))
        hellos = {site: unpack(note, Hello) for site, note in heard.notes.items()}
        profile, waived = self.profile.among([h.limits for h in hellos.values()], self.waived)
        jointly = replace(self, profile=profile, waived=waived)

        # 2. The rules on data pass on the total, and without any one site.
        screened = await jointly._screen(alone)
        result = sha256(canonical([self.analysis.key, *(h.rows for h in hellos.values())]))[:32]
        release = self._release(result, hellos, screened)
        new = Summing(release, screened.row_sets, self.population, self.sketch)
        return Passed(jointly, new, screened, float(heard.totals[0]))

    async def judge(
        self, passed: Passed, past: Sequence[Summing], awaited: Collection[str] = ()
    ) -> Literal["new", "repeat", "again"]:
        """The `awaited` are taken as admitted. If some site lacks one, it says "again"."""
        # 3. The sites agree on the earlier results.
        new, result = passed.summing, passed.summing.release.id
        is_out = any(each.release.id == result and each.release.is_out for each in past)
        past = [each for each in past if each.release.id != result]
        earlier = listed(past, self.population, self.origins, self.reads)
        earlier += partners.single_studies(self.worker, self.population, self.origins)
        own = _History(is_out or result in awaited, earlier, tuple(awaited))
        notes = (await self.exchange.add_up("history", note=pack(own))).notes.values()
        histories = [unpack(note, _History) for note in dict.fromkeys(notes)]
        assumed = {key for each in histories for key in each.awaited}
        for each in histories:
            if assumed - {entry.id for entry in each.earlier} - {result if each.is_repeat else ""}:
                return "again"

        # 4. The rules on what it adds to them pass. A repeat adds nothing.
        is_repeat = all(each.is_repeat for each in histories)
        if not is_repeat:
            earlier = merged(each.earlier for each in histories)
            await self._judge_roster(new.release, past, earlier)
            await self._judge_against(past, earlier, new)
            self._object([*self._exposed(passed.screened, passed.unknowns), *self.further])

        # 5. No site has an objection left.
        await self.exchange.add_up("verdict")
        return "repeat" if is_repeat else "new"

    @property
    def origins(self) -> dict[str, str]:
        return origins_of(self.analysis, self.population)

    @property
    def reads(self) -> dict[str, str]:
        """The origins of all its variables, also of those that only choose rows."""
        return {n.name: self.population.origins[n.name].casefold() for n in self.analysis.needs}

    def _object(self, objections: Iterable[Objection]) -> None:
        self.exchange.object(each for each in objections if each.rule not in self.waived)

    def _hello(self, alone: calls.ScreeningStep) -> Hello:
        profile, waived, digests = self.profile, self.waived, self.population.digests
        read = [need.name for need in self.analysis.needs] + [self.held.study.patient]
        state = [str(self.population.rows), *(digests[name] for name in read if name)]
        assert alone.screened is not None
        # A pooled table can show entries that this site's own would hide.
        hides = alone.screened.hides and self.held.study.is_pooled
        is_weak = hides or profile.objections(alone.facts, waived)
        return Hello(
            data=self.population.data,
            rows=self.worker.vault.digest(*map(str.encode, [self.analysis.key, *state])),
            is_fragile=bool(alone.screened.patients and is_weak),
            limits=profile.shared_limits(waived),
        )

    async def _screen(self, alone: calls.ScreeningStep) -> Screened:
        if self.held.study.is_pooled:
            return await self._screen_together()
        self._object(self.profile.objections(alone.facts, ()))
        await self.exchange.add_up("alone")
        assert alone.screened is not None
        return alone.screened

    async def _screen_together(self, *, with_rows: bool = True) -> Screened:
        begin = calls.BeginScreening(
            run=self.run,
            analysis=self.analysis.key,
            limits=self.profile.limits(self.waived),
            with_rows=with_rows,
        )
        found = await self.process.call(begin)
        while True:
            self._object(self.profile.objections(found.facts, ()))
            if found.screened:
                return found.screened
            is_charged = with_rows and found.step == SPREAD and not self.exchange.is_objecting
            if is_charged and not self.charge(found.step, found.values):
                self.exchange.object([OUT_OF_BUDGET])
            values = np.frombuffer(found.values)
            heard = await self.exchange.add_up(found.step, values)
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
        instead = [] if "difference" in self.waived else [partners.CHANGED]
        apart = replace(self, exchange=Reworded(self.exchange, instead))
        screened = await apart._screen_together(with_rows=self.worker.site_id in group)
        if screened.hides:  # subtraction would show what their own table hides
            self._object([partners.CHANGED])

    async def _judge_against(
        self, past: Sequence[Summing], earlier: Sequence[Listed], new: Summing
    ) -> None:
        profile = self.profile
        linked = await asyncio.to_thread(Linked, self.population, [e.population for e in past])
        minimums = difference.Minimums(profile.difference.minimum, profile.rows.minimum)
        hidden_below = profile.limits(self.waived).cell
        found = await difference.judge(
            self.exchange, new, past, earlier, linked, minimums, is_follow_up=self.is_follow_up
        )
        found += await hidden.judge(self.exchange, new, past, earlier, linked, hidden_below)
        # All at the end, or the number of rounds would tell of a verdict that is then dropped.
        self._object(found)
        releases, is_strict = [each.release for each in past], profile.exposure.refuse
        self._object(allowance.table_objections(new.release, releases, is_strict=is_strict))
        limit = profile.allowance.follow_ups if self.is_follow_up else profile.allowance.planned
        spent = await asyncio.to_thread(list, allowance.objections(new, past, linked, limit))
        self._object(spent)

    def _exposed(self, screened: Screened, unknowns: float) -> list[Objection]:
        """Where no steward could be warned: in a follow-up, or before the pooled size was known."""
        rule, study = self.profile.exposure, self.held.study
        own, whole, here, is_accepted = self.exposure
        if rule.refuse and self.analysis.shares_times:
            return [_SHARES_TIMES]
        if not (rule.refuse if study.is_pooled else self.is_follow_up and not is_accepted):
            return []
        room = rule.per_number_held * (screened.others or screened.patients) * len(self.origins)
        is_exposed = bool(self.origins) and own > room
        return [_EXPOSED] * (is_exposed or whole > rule.per_number_held * (unknowns - here or here))

    def _release(self, result: str, hellos: dict[str, Hello], screened: Screened) -> Release:
        study, population, table = self.held.study, self.population, screened.table
        crossed = table.covariates if table else ()
        if self.is_follow_up:
            crossed = tuple(need.name for need in self.analysis.needs)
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
            reads=self.reads,
            sites=tuple(site.id for site in study.sites),
            fragile=tuple(site for site, each in hellos.items() if each.is_fragile),
            table=table,
            equations=table.equations if table else self.analysis.numbers,
            crosses={name: population.origins[name].casefold() for name in crossed},
        )


def origins_of(analysis: Description, population: Population) -> dict[str, str]:
    return {name: population.origins[name].casefold() for name in analysis.summed}
