"""A regression's result, read term by term."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from sitefit._manuscript import numbers
from sitefit._manuscript.analyses import Analysis
from sitefit_methods.formula.design import Design, Part, Term
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.syntax import Call, spell
from sitefit_methods.interface import Floats
from sitefit_methods.regression.estimates import quadratic_form

_SHORT = {
    "hazard ratio": "HR",
    "subdistribution hazard ratio": "SHR",
    "odds ratio": "OR",
    "risk ratio": "RR",
    "rate ratio": "IRR",
}

Interval = tuple[float, float, float]


class Level(NamedTuple):
    words: str
    column: str | None  # None for the reference level, which has none


@dataclass(frozen=True)
class Model:
    analysis: Analysis
    level: str = ""  # of a multinomial model's outcome, which has a model for each

    @classmethod
    def each_of(cls, analysis: Analysis) -> list["Model"]:
        if (words := analysis.wording.regression) is None:
            return []
        if words.has_model_for_each_level:
            return [cls(analysis, level) for level in analysis.values["levels"][1:]]
        return [cls(analysis)] * ({"terms", "coef", "se"} <= analysis.values.keys())

    @property
    def name(self) -> str:
        """Among models that stand side by side."""
        if not self.level:
            return self.analysis.title
        outcome = self.analysis.formula.others[0]
        words = dict(zip(outcome.levels, self.analysis.labels.levels(outcome), strict=True))
        return f"{words[self.level]} against {words[self.analysis.values['levels'][0]]}"

    @property
    def design(self) -> Design:
        assert self.analysis.formula.design is not None
        return self.analysis.formula.design

    @property
    def is_ratio(self) -> bool:
        return self.analysis.outcome.tables["coefficients"].columns[1] != "lower 95%"

    @property
    def measure(self) -> str:
        """What its estimates are called."""
        values = self.analysis.values
        if "family" in values and not (self.design.intercept and self.design.terms):
            # Then some estimates are a level's own mean, rate or odds, and compare nothing.
            return "exponentiated " * self.is_ratio + "coefficient"
        if not self.is_ratio:
            return "difference" if values.get("link") == "identity" else "coefficient"
        name = self.analysis.outcome.tables["coefficients"].columns[1]
        is_yes_no = self.analysis.labels.is_discrete(self.analysis.formula.others[0])
        return (
            "risk ratio" if name == "rate ratio" and is_yes_no and not self.design.offsets else name
        )

    @property
    def short(self) -> str:
        return _SHORT.get(self.measure, self.measure.capitalize())

    @property
    def outcome(self) -> str:
        labels, response = self.analysis.labels, self.design.response
        assert response is not None
        if isinstance(response, Call) and response.function == "Surv":
            cause = self.analysis.values.get("cause")
            return labels.event(self.status) if cause is None else labels.code(self.status, cause)
        first = self.analysis.formula.others[0]
        if labels.event_level(first):
            return labels.event(first)
        is_yes_no = first.kind == "factor" and "levels" not in self.analysis.values
        if is_yes_no and (event := labels.levels(first)[-1]) != "Yes":
            return f"{labels.title(first)}: {event}"
        return labels.title(first)

    @property
    def spans(self) -> int:
        """How many times its Surv() has."""
        response = self.design.response
        return len(response.arguments + response.named) - 1 if isinstance(response, Call) else 0

    @property
    def status(self) -> Expression:
        return self.analysis.formula.others[self.spans]

    @property
    def kind(self) -> tuple[object, ...]:
        """Equal for models whose estimates can stand side by side."""
        assert self.design.response is not None
        values = self.analysis.values
        return (
            self.analysis.task.method,
            spell(self.design.response),
            *map(values.get, ("family", "distribution", "cause")),
            self.analysis.name * bool(self.level),
            self.measure,
        )

    @property
    def size(self) -> str:
        analysis, treated = self.analysis, self.analysis.values.get("n_treated")
        if treated is not None:
            rows = " rows" * analysis.has_repeated_rows
            return f"{analysis.size}, {treated:,}{rows} in the group “{self.outcome}”"
        return analysis.size + ("" if analysis.events is None else f", {analysis.events:,} events")

    def title(self, term: Term) -> str:
        return " × ".join(self.analysis.labels.title(part.variable) for part in term.parts)

    def levels(self, term: Term) -> list[Level]:
        """A row for each column; and for a term of one factor, for its reference level."""
        own = [list(self._levels(part)) for part in term.parts]
        if len(own) == 1:
            return own[0]
        coded = ([level for level in levels if level.column] for levels in reversed(own))
        crossed = (picked[::-1] for picked in product(*coded))
        return [
            Level(
                " × ".join(filter(None, (e.words for e in each))),
                ":".join(e.column or "" for e in each),
            )
            for each in crossed
        ]

    def _levels(self, part: Part) -> Iterator[Level]:
        labels, variable = self.analysis.labels, part.variable
        if labels.is_discrete(variable):
            columns = [None] * (part.first_level or not variable.is_categorical) + [*part.names]
            yield from map(Level, labels.levels(variable), columns)
        elif len(part.names) == 1:
            yield Level("", part.names[0])
        else:
            yield from (Level(f"Basis term {n}", name) for n, name in enumerate(part.names, 1))

    def reference(self, term: Term) -> Level | None:
        """Of a term of one factor. It is the first level, unless that has no rows."""
        levels, replaced = (
            self.levels(term),
            self.analysis.values.get("reference", {}).get(term.label),
        )
        column = None if replaced is None else term.label + replaced
        return next((level for level in levels if level.column == column), None)

    def cells(self, term: Term, level: Level) -> tuple[str, str]:
        """The estimate with its interval, and p."""
        if level == self.reference(term):
            return "Reference", ""
        if level.column is None:
            return "No patients", ""
        if (interval := self.interval([level.column])) is None:
            return "Not estimable", ""
        p = self.analysis.values["p"][self._places[level.column]]
        return numbers.estimate(interval, is_ratio=self.is_ratio), numbers.p_value(p)

    def why_not_estimable(self, column: str) -> str:
        """For a column that has no `interval`."""
        values = self.analysis.values
        term = values["terms"][self._places[column]]
        if term in values["aliased"]:
            return "it has no patients, does not vary, or follows from the terms before it"
        if term in values["diverging"]:
            return "the estimate may be infinite, as when a group has no events"
        if not (values["converged"] or values["diverging"]):
            return "the fit did not converge"
        return "its interval is too wide to be computed"

    def lacks_covariance_for(self, columns: list[str]) -> bool:
        """A sum or a joint test of several coefficients needs the matrix, which can be withheld."""
        return len(columns) > 1 and "cov" not in self.analysis.values

    def interval(self, columns: list[str]) -> Interval | None:
        """Of the sum of these columns' coefficients, unless the fit gives none."""
        if (found := self._block(columns)) is None:
            return None
        total, se = found[0].sum(), np.sqrt(found[1].sum())
        df = self._df(columns)
        margin = se * (special.ndtri(0.975) if df is None else special.stdtrit(df, 0.975))
        with np.errstate(over="ignore"):
            values = np.array([total, total - margin, total + margin])
            one, low, high = (np.exp(values) if self.is_ratio else values).tolist()
        return (one, low, high) if np.isfinite([one, low, high]).all() else None

    def joint_p(self, columns: list[str]) -> float | None:
        """Wald's test that all these coefficients are zero."""
        if (found := self._block(columns)) is None:
            return None
        size, df = len(columns), self._df(columns)
        statistic = quadratic_form(*found, np.ones(size, dtype=bool))
        p = (
            special.chdtrc(size, statistic)
            if df is None
            else special.fdtrc(size, df, statistic / size)
        )
        return float(p) if np.isfinite(p) else None

    def _df(self, columns: list[str]) -> float | None:
        """After imputation each column has its own, and the least serves for several."""
        values = self.analysis.values
        if "df" not in values:
            return None if values["df_resid"] is None else float(values["df_resid"])
        return float(min(values["df"][self._places[name]] for name in columns))

    def _block(self, columns: list[str]) -> tuple[Floats, Floats] | None:
        values, places = self.analysis.values, [self._places[name] for name in columns]
        if {values["terms"][at] for at in places} & set(values["diverging"]) or not (
            values["converged"] or values["diverging"]
        ):
            return None
        coefficients = np.array([values["coef"][at] for at in places], dtype=float)
        if "cov" in values:
            block = [[values["cov"][i][j] for j in places] for i in places]
            covariance = np.array(block, dtype=float)
        elif len(places) == 1:
            covariance = np.array([[values["se"][places[0]]]], dtype=float) ** 2
        else:
            return None
        return (coefficients, covariance) if np.isfinite(covariance).all() else None

    @cached_property
    def _places(self) -> dict[str, int]:
        start, terms = f"{self.level}:" * bool(self.level), enumerate(self.analysis.values["terms"])
        return {name.removeprefix(start): at for at, name in terms if name.startswith(start)}
