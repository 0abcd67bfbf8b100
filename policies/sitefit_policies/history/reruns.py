"""Which of a plan's older runs a rerun need not be compared with.

A plan that is run every month leaves more sets of rows each time. Comparing them all would make
each run cost more than the last. But a registry mostly gains patients, and then the last run alone
shows whatever the older ones could.

The terms. The *base* is an earlier run of the plan, usually the last. The *later* results are those
since the base, with the new one. A row is *old* if the base or anything before it had that row, and
otherwise it is *fresh*. "A few" means at most `minimum` - 1, and includes none.

The test. Each site checks on its own rows, with no round:

1. Every later set has a counterpart in the base: the same set of the same analysis, as it was then.
2. If a combination of later sets leaves only a few fresh rows, then it agrees on all old rows with
   the same combination of their counterparts. That is plainly so if no old row has joined or left a
   set. It is also so if enough fresh rows are like those that have. See `_has_only_harmless_moves`.
3. No older run has nearly the new one's values, unless the base has too. See `_is_no_nearer`.

Why that is enough. Take any combination of results, from any runs, that leaves a few patients. Call
its later sets L, and their counterparts B. Only L has fresh rows, so L leaves a few of those. By 2,
L - B is then exactly those fresh rows, and it is made of the base and later results alone.

- If those fresh rows do not follow from earlier results, the comparison with the base finds them.
- If they do, or if there are none, then L follows from earlier results, since B is one. So the
  combination tells nothing that was not out before, and the full comparison would pass it too.

This holds site by site, and so also without any one site. It assumes nothing about the runs before
the base. For example, suppose that the third month removes all but one of the patients whom the
second added. If it adds nobody, old rows have left with no fresh ones like them. So 2 fails, and
all runs are compared. If it adds many, those are in every difference from the first month.

A hidden count is a combination that leaves nobody, so the same argument holds. An old count follows
only if it did before. A later one that follows with the help of older runs has a counterpart that
followed from those. That counterpart is no larger, by `_keeps_hidden_rows`. So either it is empty,
and the older runs are not needed, or it is small and the rule has already kept it from following.

Not protected. Where a steward's waiver has let a count or a difference out already, a rerun that
only repeats that difference is not refused for it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sitefit_policies import arrays
from sitefit_policies.arrays import Flags, Floats
from sitefit_policies.facts import spread
from sitefit_policies.history import earlier
from sitefit_policies.history.earlier import NamedSet, ScreenedAnalysis, SetKind, SetName
from sitefit_policies.history.linking import LinkedRows
from sitefit_policies.history.releases import Release
from sitefit_policies.history.sketches import buckets

_MOST_BASES = 3  # that are tried, as when an analysis was refused in the last run
_SLACK = 1e-6


class ShortHistory(NamedTuple):
    results: list[ScreenedAnalysis]  # those that must still be compared, newest first
    # A digest of the base and the later results. The proof needs it to be the same at all sites.
    premise: str


class _Rerun(NamedTuple):
    later: ScreenedAnalysis
    base: ScreenedAnalysis
    sets: list[tuple[SetName, NamedSet, NamedSet]]  # each later set, and its counterpart


def shortened(
    new: ScreenedAnalysis, past: Sequence[ScreenedAnalysis], linked: LinkedRows, minimum: int
) -> ShortHistory | None:
    """None if nothing can be left out of `past`, which is newest first."""
    own_runs = [each for each in past if _is_run_of(new.release, each.release)]
    for own_base in own_runs[:_MOST_BASES]:
        data = own_base.release.data
        position = [each is own_base for each in past].index(True)
        base = [each for each in past if each.release.data == data]
        later = [each for each in past[:position] if each.release.data != data]
        older = [each for each in past[position:] if each.release.data != data]
        # The base must stand in for them in the rule on rosters, which looks at their sites.
        left_out = [e for e in older if any(_is_run_of(e.release, b.release) for b in base)]
        if not left_out:
            return None
        found = [_with_counterparts(each, base) for each in (new, *later)]
        if not all(found):
            continue

        reruns = [*filter(None, found)]
        is_old = linked.is_in_any(each.population for each in (*base, *older))
        rows = _OldAndFreshRows(reruns, is_old, linked)
        if not rows.passes(minimum):
            return None
        fresh = 0 if rows.has_moves else _fresh_rows_used(new, is_old)
        if not _is_no_nearer(new, own_base, left_out, linked, fresh, minimum):
            return None
        ids = {each.release.id for each in left_out}
        premise = earlier.digest([data, sorted(each.release.id for each in later)], 32)
        return ShortHistory([each for each in past if each.release.id not in ids], premise)
    return None


def _is_run_of(one: Release, other: Release) -> bool:
    """Whether the `other` is a released run of the same analysis, on other data."""

    def asked(each: Release) -> object:
        columns = each.source, each.origins, each.reads
        return each.lineage, each.analysis, each.is_single_study, each.sites, columns

    return other.is_out and one.data != other.data and asked(one) == asked(other)


def _with_counterparts(later: ScreenedAnalysis, base: Sequence[ScreenedAnalysis]) -> _Rerun | None:
    """Test 1. A counterpart must be about the same variables, to be in the same comparisons."""
    result = next((each for each in base if _is_run_of(later.release, each.release)), None)
    if result is None:
        return None
    sets, data = [], result.release.data[: earlier.DATA_DIGITS]
    for name, own in later.sets.items():
        theirs = result.sets.get(replace(name, data=data))
        if theirs is None:
            return None
        if theirs.about is not None and (own.about is None or not own.about <= theirs.about):
            return None
        sets.append((name, own, theirs))
    return _Rerun(later, result, sets)


class _OldAndFreshRows:
    """For test 2. A matrix has a line for each later set, and a column for each class of rows."""

    def __init__(self, reruns: Sequence[_Rerun], is_old: Flags, linked: LinkedRows) -> None:
        results = [result for each in reruns for result in (each.later, each.base)]
        classes = {id(e): linked.classes_in(e.population, e.classes) for e in results}
        codes, first = arrays.classes_of([is_old, *classes.values()], linked.size)

        def members(result: ScreenedAnalysis, named: NamedSet) -> Flags:
            return np.frombuffer(b"\0" + named.members, dtype=bool)[classes[id(result)][first]]

        pairs = [(each, *of_set) for each in reruns for of_set in each.sets]
        now = np.array([members(e.later, own) for e, _, own, _ in pairs], dtype=float)
        then = np.array([members(e.base, theirs) for e, _, _, theirs in pairs], dtype=float)
        self._is_hidden = np.array([name.kind is SetKind.HIDDEN for _, name, _, _ in pairs])
        self._fresh, self._copies = now[:, ~is_old[first]], np.bincount(codes)[~is_old[first]]
        self._moves = (now - then)[:, is_old[first]]  # 1 where old rows have joined, -1 left
        self.has_moves = bool(self._moves.any())
        self._patients, self._is_old = linked.patients, is_old

    def passes(self, minimum: int) -> bool:
        if self._patients is not None:
            # The rules then count patients, so each patient must be wholly old or wholly fresh.
            old, fresh = self._patients[self._is_old], self._patients[~self._is_old]
            return not (self.has_moves or np.isin(fresh, old).any())
        return not self.has_moves or (
            self._keeps_hidden_rows() and self._has_only_harmless_moves(minimum)
        )

    def _keeps_hidden_rows(self) -> bool:
        return not (self._moves[self._is_hidden] < 0).any()

    def _has_only_harmless_moves(self, minimum: int) -> bool:
        """Whether each old row's move is a sum of multiples of fresh rows that hide one another.

        If a combination leaves from 1 to k rows, one of them has a leverage of at least 1/k. So
        once no such row remains, a combination that leaves a few fresh rows leaves none of the
        remaining ones. It then also cancels any move that is a sum of their multiples.
        """
        fresh, copies = self._fresh, self._copies
        while True:
            basis = spread.Basis((fresh * copies) @ fresh.T)
            leverages = np.sum((basis.into @ fresh) ** 2, axis=0)
            is_hidden = leverages * (minimum - 1) < 1 - _SLACK
            if is_hidden.all():
                break
            fresh, copies = fresh[:, is_hidden], copies[is_hidden]
        unexplained: Floats = self._moves - basis.back @ (basis.into @ self._moves)
        return bool(np.abs(unexplained).max() < _SLACK)


def _fresh_rows_used(new: ScreenedAnalysis, is_old: Flags) -> int:
    is_used = np.frombuffer(new.row_sets.sets[0].used, dtype=bool)[new.classes]
    return int(np.count_nonzero(is_used & ~is_old[: len(is_used)]))


def _is_no_nearer(
    new: ScreenedAnalysis,
    own_base: ScreenedAnalysis,
    left_out: Sequence[ScreenedAnalysis],
    linked: LinkedRows,
    fresh: int,
    minimum: int,
) -> bool:
    """Test 3, for the count of changed values in `filters`, which needs no record ids.

    An older result may differ from the new one in fewer values than the base does, as when a
    correction is undone. If it does so at no site, then it differs in only a few values over all
    sites only if the base does too. That is refused, unless the base has the very same values, and
    then their difference from the older result is out already.

    Two yes/no columns of different patients often have nearly the same counts by chance. So where
    all the older result's rows are still here, the `fresh` rows count as differing values there.
    """
    if not (new.sketch and own_base.sketch):
        return False
    for variable, origin in new.release.origins.items():
        needed = min(earlier.changed_values(new, own_base, variable), minimum)
        for old in left_out:
            if variable not in earlier.shared_variables({variable: origin}, old.release.origins):
                continue
            changed = earlier.changed_values(new, old, variable)
            if changed < needed and (
                fresh < needed
                or linked.share_still_here(old.population) < 1
                or buckets.is_no_coincidence((new.sketch.columns[origin], changed))
            ):
                return False
    return True
