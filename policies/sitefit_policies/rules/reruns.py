"""The rule `reruns`: when a rounded plan runs again on refreshed rows with no steward's act.

Threat. Each run is rounded anew, so many runs on nearly the same rows average the rounding away.
    And a month adds only a patient or two to many of a table's counts.
Example. If two runs are one patient apart, their difference is about that patient alone. If stage
    IV has 18 patients in March and 19 in April, subtraction gives a count of one.
Check. A plan says how many `reruns` it wants, and its steward approves that number. An analysis's
    first run has the usual steps, and so has one final run. Any other run on changed rows is
    **interim**:

    - At least ten of its patients must have come, gone or changed since it last ran.
    - Its numbers are rounded four times as coarsely as `steps` otherwise does, and a model's first
      term gets no finer digits than the others.
    - Its counts are rounded to fives, apart from the rows that it used and the missing values.
      So under the lighter rules, `difference` compares only its rows as a whole with other
      results, and not its levels or events.

Remedy. Wait for the next refresh. When the reruns are spent, ask for more by an amendment.
    No steward can waive this.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from sitefit_policies import arrays
from sitefit_policies.arrays import Flags, Floats
from sitefit_policies.history import earlier
from sitefit_policies.history.earlier import ScreenedAnalysis
from sitefit_policies.history.linking import LinkedRows
from sitefit_policies.history.releases import Release
from sitefit_policies.scope import Scope
from sitefit_policies.withheld import INTERIM
from sitefit_protocol.sealed.messages import Objection

CODE = "reruns"
FEWEST_CHANGED = 10  # patients

_ROUNDING = 1e-6
_TOO_FEW_CHANGES = Objection(
    CODE,
    "",
    f"Fewer than {FEWEST_CHANGED} of its patients have come, gone or changed since it last ran. "
    "Its last result still stands. Run it again after a later refresh.",
)
_SPENT = Objection(
    CODE,
    "",
    "It has had all the interim runs that the plan asked for. Make the final run if you have not, "
    "or ask for more by an amendment.",
)
_FINAL_IS_SPENT = Objection(
    CODE,
    "",
    "It has had its final run, and the rows have changed since. Run it without asking for the "
    "final run, or ask for another by an amendment.",
)


def runs_allowed(reruns: int) -> int:
    """The first, the interim ones and the final one."""
    return reruns + 2 if reruns else 1


class EarlierRuns:
    """This site's record of one analysis, under its plan or under one that the plan amends."""

    def __init__(self, new: ScreenedAnalysis, past: Sequence[ScreenedAnalysis]) -> None:
        """`past` is newest first."""
        release, self._new = new.release, new
        asked, same = (release.lineage, release.key), (release.id, _interim_id(release))
        runs = [e for e in past if e.release.is_out and (e.release.lineage, e.release.key) == asked]
        # On the very rows of a run that had the usual steps, it is simply that result again.
        self._is_out_already = any(each.release.id == release.id for each in runs)
        self._has_run = bool(runs)
        self._others = [each for each in runs if each.release.id not in same]
        self._under_this_plan = [
            e.release for e in self._others if e.release.study == release.study
        ]

    def share(self) -> Floats:
        """This site's vote that the run is interim, and then its part of some counts of changes.

        The first count is of the patients who have come or gone, and the others are of each
        variable's values. None of them is above the number of patients who have changed.
        """
        new = self._new
        if not self._has_run or self._is_out_already or new.release.is_final:
            return np.zeros(2 + len(new.release.origins))
        if not self._others:  # the other sites recorded the run before this one, and count alone
            return np.array([1.0] + [0.0] * (1 + len(new.release.origins)))
        last = self._others[0]
        linked = LinkedRows(new.population, [last.population])
        now, then = (_rows_used(each, linked) for each in (new, last))
        moved = [_patients(now & ~then, linked), _patients(then & ~now, linked)]
        # Without record ids, a patient whose values have changed has both gone and come.
        come_or_gone = sum(moved) if new.population.has_ids else max(moved)
        patients_per_row = _patients(now, linked) / max(int(now.sum()), 1)
        values = (earlier.changed_values(new, last, name) for name in new.release.origins)
        return np.array([1, come_or_gone, *(each * patients_per_row for each in values)], float)

    def objections(self, total: Floats, reruns: int) -> Iterator[Objection]:
        """`total` is of the shares of all the sites that are judged together."""
        if is_interim(total):
            if sum(each.withheld.is_interim for each in self._under_this_plan) >= reruns:
                yield _SPENT
            elif total[1:].max() < FEWEST_CHANGED - _ROUNDING:
                yield _TOO_FEW_CHANGES
        elif not self._is_out_already and any(each.is_final for each in self._under_this_plan):
            yield _FINAL_IS_SPENT


def is_interim(total: Floats) -> bool:
    """One site's vote is enough, since another may have stopped before it recorded a run."""
    return bool(total[0] > _ROUNDING)


def as_interim(new: ScreenedAnalysis, scope: Scope) -> ScreenedAnalysis:
    release = replace(new.release, id=_interim_id(new.release), withheld=INTERIM)
    row_sets = new.row_sets
    if scope.has_lighter_rules:
        wholes = tuple(each for each in row_sets.sets if not each.cell)
        row_sets = replace(row_sets, sets=wholes, totalled=())
    return ScreenedAnalysis(release, row_sets, new.population, new.sketch)


def _interim_id(release: Release) -> str:
    """An interim result has an id of its own, since the final run may follow on the same rows."""
    return earlier.digest([release.id, CODE], 32)


def _rows_used(result: ScreenedAnalysis, linked: LinkedRows) -> Flags:
    by_class = np.frombuffer(b"\0" + result.row_sets.sets[0].used, dtype=bool)
    return by_class[linked.classes_in(result.population, result.classes)]


def _patients(rows: Flags, linked: LinkedRows) -> int:
    if linked.patients is None:
        return int(np.count_nonzero(rows))
    return len(arrays.distinct(linked.patients[rows]))
