"""A main estimate keeps its finer step only if no few patients set it apart from earlier ones.

Threat. A rounded plan gives each model's first term to a hundredth of its standard error. That is
    much finer than what one patient moves it by, so two such estimates can still be subtracted. The
    lighter rules let their rows differ through missing values.

Example. One patient lacks a BMI. A plan has `sbp ~ treated`, and the same model of the patients who
    have a BMI. The two estimates differ by that patient's blood pressure.

Check. Take the rows behind every earlier model of this outcome that has finer steps, or every
    digit. If adding and subtracting those and the new model's rows leaves one or two patients, the
    new result loses its finer steps. This is judged on all sites' rows together.

Not protected. Two rounded models are not compared if their outcome is an event or a level, and one
    of them lacks patients because it adjusts for a variable that those patients lack. Papers nearly
    always have such a crude and an adjusted model. The adjustment then moves the estimate too, and
    a reader cannot tell the two changes apart unless that variable hardly matters.

Remedy. Narrow the plan's `where` to the patients who have every variable.
"""

from collections.abc import Iterator

from sitefit_policies.history.earlier import SetKind, SetName
from sitefit_policies.history.overlaps import Comparison, OverlapTable, comparison_of
from sitefit_policies.rules.difference.subject import NewAndEarlier
from sitefit_policies.sum_routes import Route
from sitefit_policies.withheld import ROUNDED, Withheld
from sitefit_protocol.sealed.messages import Objection


class MainEstimateCheck:
    def __init__(self, subject: NewAndEarlier, *, minimum: int) -> None:
        self._subject, self._most_left = subject, minimum - 1
        self.comparisons = [each for each in self._every_comparison() if each.new and each.old]

    def judge(self, table: OverlapTable, withheld: Withheld) -> tuple[Withheld, list[Objection]]:
        """It never objects, since coarser steps are always enough."""
        view = self._subject.views[0]
        if any(table.few_left(each, view, self._most_left) for each in self.comparisons):
            return withheld.together_with(ROUNDED), []
        return withheld, []

    def would_fail_alone(self, table: OverlapTable, withheld: Withheld) -> bool:
        """Like every difference through missing values, it is not judged site by site."""
        return False

    def _every_comparison(self) -> Iterator[Comparison]:
        new = self._subject.new
        own = [name for name in new.sets if name.kind is SetKind.MAIN_ESTIMATE]

        def is_comparable(name: SetName) -> bool:
            if name.kind is SetKind.MAIN_ESTIMATE:
                return name.gaps == own[0].gaps
            return (
                name.kind is SetKind.TOTALLED and name.is_whole and name.route is not Route.OPTIONAL
            )

        for variable in sorted(new.sets[own[0]].about or ()) if own else ():
            earlier = (each for each in self._subject.earlier if variable in each.summed)
            theirs = [(each, each.sets_about(variable)) for each in earlier]
            yield comparison_of(new, own, theirs, is_comparable)
