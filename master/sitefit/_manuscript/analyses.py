"""A finished analysis, with what its study says of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

from sitefit._manuscript import numbers
from sitefit._manuscript.labels import Labels
from sitefit._manuscript.restrictions import Restriction, own_conditions, restriction_of
from sitefit._shown.precision import bounds_of_test, step_at
from sitefit._shown.snapshots import Snapshots
from sitefit_methods.declaring import Formula
from sitefit_methods.method import Method
from sitefit_methods.registry import method_for, wording_of
from sitefit_methods.wording import Wording
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

_MOST_NAMES = 3  # of analyses, in one title


@dataclass(frozen=True)
class Analysis:
    task: Task
    outcome: Outcome
    labels: Labels
    follow_up_times: frozenset[str] = frozenset()  # the study's variables that end a follow-up
    snapshots: Snapshots = field(default_factory=Snapshots)

    @property
    def name(self) -> str:
        return self.task.name

    @property
    def title(self) -> str:
        return "" if self.task.is_single else self.labels.analysis(self.name)

    @property
    def values(self) -> dict[str, Any]:
        return self.outcome.values

    @property
    def wording(self) -> Wording:
        return wording_of(self.task.method)

    @cached_property
    def method(self) -> Method:
        return method_for(self.task)

    @cached_property
    def formula(self) -> Formula:
        return self.method.formula

    @property
    def subgroup(self) -> str:
        """How its rows are chosen from the cohort, in words. It is empty if all are."""
        return "landmark: " * (self.restriction == "landmark") + self._conditions

    @cached_property
    def restriction(self) -> Restriction:
        return restriction_of(self.task, self.follow_up_times)

    @property
    def _conditions(self) -> str:
        return ", and ".join(map(self.labels.condition, own_conditions(self.task)))

    @property
    def has_repeated_rows(self) -> bool:
        """Whether the result shows that some patients have several."""
        return bool(self.values.get("n_patients", self.values["n"]) < self.values["n"])

    @property
    def knows_its_patients(self) -> bool:
        """Each row is taken for a patient, unless cluster() says that rows belong together."""
        design = self.formula.design
        return "n_patients" in self.values or not (design and design.cluster)

    @property
    def size(self) -> str:
        rows, patients = self.values["n"], self.values.get("n_patients")
        if not self.knows_its_patients:
            return f"{rows:,} rows"
        return (
            f"{rows:,} patients"
            if patients in (None, rows)
            else f"{patients:,} patients ({rows:,} rows)"
        )

    @property
    def events(self) -> int | None:
        """None if it has no such outcome. What a propensity model counts is the treated."""
        return None if "n_treated" in self.values else self.values.get("n_events")

    @property
    def events_text(self) -> str:
        """A total of counts, such as of admissions, is rounded, and then reads "about 1,240"."""
        return numbers.count(self.events, step_at(self.values, "n_events"))

    @property
    def is_interim(self) -> bool:
        return bool(self.values.get("interim"))

    def group_count(self, count: int | None) -> str:
        """Of some of its patients or events. An interim result's is rounded, as in "about 35"."""
        return "about " * bool(self.is_interim and count) + numbers.count(count)

    def p_phrase(self, *path: str) -> str:
        """For the test at that path of its values, as in "p = 0.03". Empty if it has no result."""
        test = self.values
        for key in path:
            test = test.get(key) or {}
        if test.get("p") is None:
            return ""
        return numbers.p_phrase(test["p"], bounds_of_test(self.values, *path))

    @property
    def groups(self) -> tuple[str, list[str]]:
        """What its rows are grouped by, and each group's name."""
        by = self.formula.by
        names = [", ".join(parts) for parts in product(*map(self.labels.levels, by))]
        return ", ".join(map(self.labels.title, by)), names if by else ["All patients"]

    def heading(self, usual: str) -> str:
        """For its main table or figure, whose title a file of labels can give outright."""
        return self.title if self.labels.is_titled(self.name) else self.named(usual)

    def named(self, words: str) -> str:
        """With its name before them and its choice of rows after, so that no two read alike."""
        return with_names([self], words)

    def about_rows(self) -> str:
        """The sentences that end its methods."""
        subset = "these rows" if self.task.patient else "this subgroup"
        chosen = {
            "none": "",
            "subgroup": f" The analysis was restricted to {subset}: {self._conditions}.",
            "landmark": " It is a landmark analysis, of the patients who were still followed and "
            f"free of the event at the landmark: {self._conditions}.",
            "outcome": " The analysis was restricted by the follow-up time or the outcome, and not "
            f"to a subgroup that was known at the start: {self._conditions}.",
        }[self.restriction]
        dropped, left_out = self.values["n_dropped"], ""
        if not self.values["n_dropped_is_exact"]:
            left_out = " Rows with a missing value were left out."
        elif dropped:
            rows = "row" if "n_patients" in self.values or "rows" in self.size else "patient"
            were = "s with a missing value were" if dropped > 1 else " with a missing value was"
            left_out = f" Of those eligible, {numbers.count(dropped)} {rows}{were} left out."
        return chosen + left_out + if_added_afterwards(self.task)


def if_added_afterwards(task: Task) -> str:
    """The sentence that ends the methods of an analysis which was not planned from the start."""
    if task.was_follow_up:
        return (
            " It was not in the original plan. It was added afterwards as a follow-up, and then "
            "taken into the plan by an amendment."
        )
    return " It was not in the approved plan, and was added afterwards." * task.is_follow_up


def with_names(analyses: Sequence[Analysis], words: str) -> str:
    """As in "Primary — Died: odds ratios (Age > 60)", for analyses that choose the same rows."""
    titles = [*dict.fromkeys(each.title for each in analyses if each.title)]
    if len(titles) > _MOST_NAMES:
        titles[_MOST_NAMES - 1 :] = [f"{len(titles) - _MOST_NAMES + 1} others"]
    name, subgroup = numbers.listed(titles), analyses[0].subgroup
    return f"{name} — " * bool(name) + words + f" ({subgroup})" * bool(subgroup)
