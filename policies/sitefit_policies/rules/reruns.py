"""The rule `reruns`: when a rounded plan runs again on refreshed rows with no steward's act.

Threat. Each run is rounded anew, so many runs on nearly the same rows average the rounding away.
    And a month adds only a patient or two to many of a table's counts.
Example. Twelve runs that are four patients apart leave 0.12 of a patient's spread. If stage IV has
    18 patients in March and 19 in April, subtraction gives a count of one.
Check. A plan says how many `reruns` it wants, and its steward approves that number. An analysis's
    first run has the usual steps, and so has one final run. Any other run on changed rows is
    **interim**:

    - At least ten of its patients must have come, gone or changed since it last ran.
    - Its steps are twice as coarse, and it has no main estimate.
    - Its counts are rounded to fives, apart from the rows that it used and the missing values.
      So only its rows as a whole are compared with other results, and not its levels or events.

Remedy. Wait for the next refresh. When the reruns are spent, ask for more by an amendment.
No steward can waive this.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sitefit_policies import arrays
from sitefit_policies.arrays import Flags, Floats
from sitefit_policies.history import earlier
from sitefit_policies.history.earlier import ScreenedAnalysis
from sitefit_policies.history.linking import LinkedRows
from sitefit_policies.withheld import INTERIM
from sitefit_protocol.sealed.messages import Objection

CODE = "reruns"
FEWEST_CHANGED = 10  # patients

_TOO_FEW_CHANGES = Objection(
    CODE,
    "",
    f"Fewer than {FEWEST_CHANGED} of its patients have come, gone or changed since it last ran. Its "
    "last result still stands. Run it again after a later refresh.",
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


class EarlierRuns(NamedTuple):
    """Of one analysis, under this plan or one that it amends. They are newest first."""

    new: ScreenedAnalysis
    runs: Sequence[ScreenedAnalysis]
    reruns: int

    @classmethod
    def among(
        cls, past: Sequence[ScreenedAnalysis], new: ScreenedAnalysis, reruns: int
    ) -> "EarlierRuns":
        asked = new.release.lineage, new.release.key
        own = (e for e in past if e.release.is_out and (e.release.lineage, e.release.key) == asked)
        return cls(new, [*own] if reruns else [], reruns)

    @property
    def make_it_interim(self) -> bool:
        """On the very rows of a run with the usual steps, it is that result again."""
        ids = {each.release.id for each in self.runs}
        return bool(ids) and not (self.new.release.is_final or self.new.release.id in ids)

    def changes(self, linked: LinkedRows) -> Floats:
        """This site's part of several counts. None of them is above the patients who have changed.

        The first is of those who have come or gone, and the others of each variable's values.
        """
        new = self.new
        if not self.runs:  # this site has lost its record, which the others have
            return np.zeros(1 + len(new.release.origins))
        last = self.runs[0]
        now, then = (_rows_used(each, linked) for each in (new, last))
        moved = [_patients(now & ~then, linked), _patients(then & ~now, linked)]
        # Without record ids, a patient whose values have changed has both gone and come.
        come_or_gone = sum(moved) if new.population.has_ids else max(moved)
        patients_per_row = _patients(now, linked) / max(np.count_nonzero(now), 1)
        values = (earlier.changed_values(new, last, name) for name in new.release.origins)
        return np.array([come_or_gone, *(each * patients_per_row for each in values)], dtype=float)

    def objections_to_interim(self, changes: Floats) -> Iterator[Objection]:
        """`changes` are those of all the sites that are judged together."""
        approved_now = (e.release for e in self.runs if e.release.study == self.new.release.study)
        if sum(each.withheld.is_interim for each in approved_now) >= self.reruns:
            yield _SPENT
        elif changes.max() < FEWEST_CHANGED - 1e-6:
            yield _TOO_FEW_CHANGES

    def objections_to_final(self) -> Iterator[Objection]:
        new = self.new.release
        others = (each.release for each in self.runs if each.release.id != new.id)
        if new.is_final and any(each.is_final and each.study == new.study for each in others):
            yield _FINAL_IS_SPENT


def as_interim(new: ScreenedAnalysis) -> ScreenedAnalysis:
    """It has an id of its own, since the final run may follow on the same rows."""
    if new.release.withheld.is_interim:
        return new
    release = replace(new.release, id=earlier.digest([new.release.id, CODE], 32), withheld=INTERIM)
    wholes = tuple(each for each in new.row_sets.sets if not each.cell)
    row_sets = replace(new.row_sets, sets=wholes, totalled=())
    return ScreenedAnalysis(release, row_sets, new.population, new.sketch)


def _rows_used(result: ScreenedAnalysis, linked: LinkedRows) -> Flags:
    by_class = np.frombuffer(b"\0" + result.row_sets.sets[0].used, dtype=bool)
    return by_class[linked.classes_in(result.population, result.classes)]


def _patients(rows: Flags, linked: LinkedRows) -> int:
    if linked.patients is None:
        return int(np.count_nonzero(rows))
    return len(arrays.distinct(linked.patients[rows]))
