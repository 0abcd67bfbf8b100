"""The patients and events in each arm of each subgroup, for a forest plot.

The arms are the levels of a model's first term. The subgroups are the levels of the one term that
it interacts with, or else the analysis's own `where`. These counts are given only under the lighter
rules. If one of them is small, or would give a small count away, the rules withhold them all.
"""

import math
from dataclasses import replace

import numpy as np
from msgspec import structs

from sitefit_methods.addition import Addition
from sitefit_methods.formula.expressions import SITE, Expression
from sitefit_methods.formula.frame import Frame
from sitefit_methods.interface import Answer, Query
from sitefit_methods.queries import SolverSteps
from sitefit_methods.regression.model import Model
from sitefit_methods.regression.without_covariance import may_have_groups
from sitefit_methods.reporting import HIDDEN, grid
from sitefit_policies.declaration import EVERYONE, Declaration, Sums
from sitefit_policies.result_kinds import Declared, Kind, Values
from sitefit_policies.scope import Scope
from sitefit_policies.sum_routes import Route
from sitefit_policies.withheld import Hiding
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

STEP = "subgroup-counts"
_MOST_CELLS = 40


class SubgroupCounts(Addition):
    key = "subgroup_counts"

    def __init__(self, model: Model, factors: list[Expression], *, counts_events: bool) -> None:
        """`factors` are the arms, and then any subgroups."""
        self._model, self._factors, self._counts_events = model, factors, counts_events
        self._levels = [each.levels or ("0", "1") for each in factors]
        self._shape = (
            1 + counts_events,
            math.prod(map(len, self._levels[1:])),
            len(self._levels[0]),
        )
        self.numbers_asked = 1 + math.prod(self._shape)

    @classmethod
    def for_model(cls, model: Model, task: Task, *, counts_events: bool) -> "SubgroupCounts | None":
        """None unless the model shows an effect within subgroups, and each row is one patient."""
        design = model.design
        has_one_row_each = not (task.patient or design.cluster or task.options.get("weights"))
        if not (task.is_rounded and task.is_pooled and has_one_row_each and design.terms):
            return None
        arms = design.terms[0].parts[0].variable
        crossed = [t for t in design.terms if t.parts[1:] and arms.label in t.label.split(":")]
        factors = [part.variable for part in (crossed[0] if crossed else design.terms[0]).parts]
        is_plain = len(crossed) < 2 and len(factors) < 3 and factors[0].label == arms.label
        has_groups = all(may_have_groups(e, task) and SITE not in e.inputs for e in factors)
        is_small = math.prod(len(each.levels) or 2 for each in factors) <= _MOST_CELLS
        if not (is_plain and has_groups and is_small and (crossed or task.subgroup.strip())):
            return None
        return cls(model, factors, counts_events=counts_events)

    @property
    def kinds(self) -> Declared:
        return {
            **dict.fromkeys(("arms", "subgroups"), Kind.SETTING),
            "n": Kind.COUNT,
            "n_events": Kind.COUNT,
        }

    def releases(self) -> tuple[str, ...]:
        within = "".join(f", within each level of {each.label}" for each in self._factors[1:])
        return (
            f"Once: the numbers of patients{' and of events' * self._counts_events} in each level "
            f"of {self._factors[0].label}{within}, unless one of those numbers is small.",
        )

    def added_to_declaration(self, declared: Declaration) -> Declaration:
        cells = [tuple(map(self._model.formula.variable, self._factors))]
        counted = (
            [EVERYONE, *[(declared.events[0],)] * self._counts_events]
            if declared.events
            else [EVERYONE]
        )
        sums = Sums(counted, cells, Route.OPTIONAL, is_optional_count=True)
        return super().added_to_declaration(replace(declared, sums=[*declared.sums, sums]))

    def site_answer(self, frame: Frame) -> Answer:
        """It is worked out before the design matrix uses the frame up."""
        arms, *subgroups = (frame[each] for each in self._factors)
        numbers = (frame[each] for each in self._factors if not each.is_categorical)
        counts = np.zeros(self._shape)
        not_yes_no = not all(((each == 0) | (each == 1)).all() for each in numbers)
        if not not_yes_no:
            cells = (arms + sum(subgroups) * self._shape[2]).astype(np.intp)
            events = self._model.events(frame)[: self._counts_events]
            for own, counted in zip(
                counts, [cells, *(cells[e.flags] for e in events)], strict=True
            ):
                own[:] = np.bincount(counted, minlength=own.size).reshape(own.shape)
        return Answer({"counts": counts, "not_yes_no": np.array(1.0 * not_yes_no)})

    def count(self, scope: Scope, hiding: Hiding) -> SolverSteps[Values]:
        """For `solve` to add to its values. What the rules withhold is never asked for."""
        withheld = set(hiding.withheld.by_group)
        inputs = {name for each in self._factors for name in each.inputs}
        if withheld & inputs or not scope.under(hiding.limits).has_lighter_rules:
            return {}
        shows_events = self._counts_events and withheld.isdisjoint(self._model.outcome[-1].inputs)
        shape = (1 + shows_events, *self._shape[1:])
        sums = yield Query(STEP, {"counts": shape, "not_yes_no": ()}, is_optional=True)
        if sums is None or sums["not_yes_no"]:
            return {}
        counts = dict(
            zip(("n", "n_events"), np.rint(sums["counts"]).astype(int).tolist(), strict=False)
        )
        names = {"arms": list(self._levels[0]), "subgroups": [*sum(self._levels[1:], ())]}
        return {self.key: names | counts}

    def completed(self, fit: Values) -> Values:
        return fit

    def added_to(self, outcome: Outcome) -> Outcome:
        if not (found := outcome.values.get(self.key)):
            return outcome
        groups = [f"{self._factors[-1].label} = {each}" for each in found["subgroups"]] or ["all"]
        columns = {
            self._factors[0].label: found["arms"] * len(groups),
            "patients": [count for row in found["n"] for count in row],
        }
        if self._counts_events:
            hidden = [[HIDDEN] * len(found["arms"])] * len(groups)
            columns["events"] = [count for row in found.get("n_events", hidden) for count in row]
        index = [group for group in groups for _ in found["arms"]]
        table = grid("Patients in each arm", "subgroup", index, columns)
        return structs.replace(outcome, tables=outcome.tables | {self.key: table})


def only_as_asked(answer: Answer, query: Query) -> Answer:
    """Without the events, if the rules withhold those."""
    return Answer(answer.arrays | {"counts": answer.arrays["counts"][: query.shapes["counts"][0]]})
