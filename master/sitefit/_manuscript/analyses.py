"""A finished analysis, with what its study says of it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

from sitefit._manuscript import numbers
from sitefit._manuscript.labels import Labels
from sitefit_methods.interface import Method
from sitefit_methods.outline import Outline, Plannable
from sitefit_methods.registry import method_for
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task


@dataclass(frozen=True)
class Analysis:
    task: Task
    outcome: Outcome
    labels: Labels

    @property
    def name(self) -> str:
        return self.task.name

    @property
    def title(self) -> str:
        return "" if self.task.is_single else self.labels.analysis(self.name)

    @property
    def values(self) -> dict[str, Any]:
        return self.outcome.values

    @cached_property
    def method(self) -> Method:
        return method_for(self.task)

    @cached_property
    def outline(self) -> Outline:
        assert isinstance(self.method, Plannable)
        return self.method.outline()

    @property
    def subgroup(self) -> str:
        """A weighted analysis also has that of its propensity model."""
        own = self.task.filters[bool(self.task.cohort.strip()) :]
        return ", and ".join(map(self.labels.condition, own))

    @property
    def size(self) -> str:
        """Its rows are patients, unless the study says otherwise."""
        rows, patients = self.values["n"], self.values.get("n_patients")
        design = self.outline.design if isinstance(self.method, Plannable) else None
        if patients is None and design and design.cluster:
            return f"{rows:,} rows"
        return (
            f"{rows:,} patients"
            if patients in (None, rows)
            else f"{patients:,} patients ({rows:,} rows)"
        )

    @property
    def groups(self) -> tuple[str, list[str]]:
        """What its rows are grouped by, and each group's name."""
        by = self.outline.by
        names = [", ".join(parts) for parts in product(*map(self.labels.levels, by))]
        return ", ".join(map(self.labels.title, by)), names if by else ["All patients"]

    def heading(self, usual: str) -> str:
        """For a table or figure of this analysis alone."""
        if self.labels.is_titled(self.name):
            return self.title
        return f"{usual} ({self.subgroup})" if self.subgroup else usual

    def about_rows(self) -> str:
        """The sentences that end its methods."""
        chosen = f" The analysis was restricted to this subgroup: {self.subgroup}." * bool(
            self.subgroup
        )
        dropped, left_out = self.values["n_dropped"], ""
        if not self.values["n_dropped_is_exact"]:
            left_out = " Rows with a missing value were left out."
        elif dropped:
            rows = "row" if "n_patients" in self.values or "rows" in self.size else "patient"
            were = "s with a missing value were" if dropped > 1 else " with a missing value was"
            left_out = f" Of those eligible, {numbers.count(dropped)} {rows}{were} left out."
        later = " It was not in the approved plan, and was added afterwards."
        return chosen + left_out + later * self.task.is_follow_up
