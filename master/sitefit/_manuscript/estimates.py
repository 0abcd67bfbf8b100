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
from sitefit._shown import precision
from sitefit_methods.formula.design import Design, Term, VariableOfTerm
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


class _Coefficient(NamedTuple):
    """Or a sum of coefficients. A step is 0 unless the sites rounded that number."""

    value: float
    se: float
    step: float = 0
    step_of_se: float = 0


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
            *map(values.get, ("family", "distribution", "cause", "firth")),
            self.analysis.name * bool(self.level),
            self.measure,
        )

    @property
    def size(self) -> str:
        analysis, treated = self.analysis, self.analysis.values.get("n_treated")
        if treated is not None:
            rows = " rows" * analysis.has_repeated_rows
            count = analysis.group_count(treated)
            return f"{analysis.size}, {count}{rows} in the group “{self.outcome}”"
        return analysis.size + (
            "" if analysis.events is None else f", {analysis.events_text} events"
        )

    def title(self, term: Term) -> str:
        return " × ".join(self.analysis.labels.title(part.variable) for part in term.parts)

    def is_curve(self, term: Term) -> bool:
        """Whether it has a spline or a polynomial, whose coefficients mean nothing one by one."""
        return any(part.variable.kind == "basis" and part.names[1:] for part in term.parts)

    def levels(self, term: Term) -> list[Level]:
        """A row for each column; and for a term of one factor, for its reference level."""
        if self.is_curve(term):
            return [Level("", term.names[0])]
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

    def _levels(self, part: VariableOfTerm) -> Iterator[Level]:
        labels, variable = self.analysis.labels, part.variable
        if labels.is_discrete(variable):
            columns = [None] * (part.first_level or not variable.is_categorical) + [*part.names]
            yield from map(Level, labels.levels(variable), columns)
        else:
            yield Level("", part.names[0])

    def reference(self, term: Term) -> Level | None:
        """Of a term of one factor. It is the first level, unless that has no rows."""
        levels = self.levels(term)
        replaced = self.analysis.values.get("reference", {}).get(term.label)
        column = None if replaced is None else term.label + replaced
        return next((level for level in levels if level.column == column), None)

    def cells(self, term: Term, level: Level) -> tuple[str, str]:
        """The estimate with its interval, and p."""
        if self.is_curve(term):
            return "As a curve", self.joint_p_text(term)
        if level == self.reference(term):
            return "Reference", ""
        if level.column is None:
            return "No patients", ""
        if not (text := self.estimate_text([level.column])):
            return "Not estimable", ""
        return text, self._p_text(level.column)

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
        """A sum of several coefficients needs the matrix, unless the sites worked that sum out."""
        has_matrix = "cov" in self.analysis.values
        return len(columns) > 1 and not has_matrix and self._subgroup_place(columns) is None

    def interval(self, columns: list[str]) -> Interval | None:
        """Of the sum of these columns' coefficients, unless the fit gives none."""
        if (found := self._sum(columns)) is None:
            return None
        margin = found.se * self._quantile(columns)
        with np.errstate(over="ignore"):
            values = found.value + np.array([0, -margin, margin])
            one, low, high = (np.exp(values) if self.is_ratio else values).tolist()
        return (one, low, high) if np.isfinite([one, low, high]).all() else None

    def estimate_text(self, columns: list[str]) -> str:
        """That `interval` as a journal prints it. It is empty if there is none."""
        if (found := self._sum(columns)) is None or (interval := self.interval(columns)) is None:
            return ""
        of_limits = max(found.step, self._quantile(columns) * found.step_of_se)
        precisions = [found.step, of_limits, of_limits]
        if self.is_ratio:  # which keeps two digits however coarse it is, as in the sites' table
            precisions = [min(p, 0.1) * each for p, each in zip(precisions, interval, strict=True)]
        return numbers.estimate(interval, is_ratio=self.is_ratio, precisions=precisions)

    def joint_p_text(self, term: Term) -> str:
        """Of Wald's test that all the term's coefficients are zero. Empty if there is none."""
        columns, values = term.names, self.analysis.values
        if not self._has_estimates(columns):
            return ""
        size, df = len(columns), self._df(columns)
        if size == 1:
            return self._p_text(columns[0])
        if "cov" in values:
            statistic = quadratic_form(*self._block(columns), np.ones(size, dtype=bool))
            p = (
                special.chdtrc(size, statistic)
                if df is None
                else special.fdtrc(size, df, statistic / size)
            )
            return numbers.p_value(float(p) if np.isfinite(p) else None)
        if (p := values.get("term_tests", {}).get(term.label, {}).get("p")) is None:
            return ""
        bounds = precision.bounds_of_test(values, "term_tests", term.label, residual_df=df)
        return numbers.p_value(p, bounds)

    def _p_text(self, column: str) -> str:
        found, bounds = self._sum([column]), None
        if found and found.se:
            distance = found.value / found.se
            of_distance = (found.step + abs(distance) * found.step_of_se) / found.se
            bounds = precision.bounds_of_wald_test(distance, of_distance, 1, self._df([column]))
        return numbers.p_value(self.analysis.values["p"][self._places[column]], bounds)

    def _quantile(self, columns: list[str]) -> float:
        df = self._df(columns)
        return float(special.ndtri(0.975) if df is None else special.stdtrit(df, 0.975))

    def _df(self, columns: list[str]) -> float | None:
        """After imputation each column has its own, and the least serves for several."""
        values = self.analysis.values
        if "df" not in values:
            return None if values["df_resid"] is None else float(values["df_resid"])
        return float(min(values["df"][self._places[name]] for name in columns))

    def _has_estimates(self, columns: list[str]) -> bool:
        values, places = self.analysis.values, [self._places[name] for name in columns]
        is_usable = (
            values["terms"][at] not in values["diverging"] and values["se"][at] is not None
            for at in places
        )
        return bool(values["converged"] or values["diverging"]) and all(is_usable)

    def _sum(self, columns: list[str]) -> _Coefficient | None:
        values = self.analysis.values
        if not self._has_estimates(columns) or self.lacks_covariance_for(columns):
            return None
        if len(columns) == 1:
            record, at, keys = values, self._places[columns[0]], ("coef", "se")
            steps = [precision.step_at(values, key, at) for key in keys]
        elif (place := self._subgroup_place(columns)) is not None:
            record, at, keys = values["subgroup_effects"], place, ("estimate", "se")
            steps = [precision.step_at(values, "subgroup_effects", key, at) for key in keys]
        else:
            coefficients, covariance = self._block(columns)
            return _Coefficient(coefficients.sum(), np.sqrt(covariance.sum()))
        value, se = (record[key][at] for key in keys)
        return None if None in (value, se) else _Coefficient(value, se, *steps)

    def _subgroup_place(self, columns: list[str]) -> int | None:
        """Where "subgroup_effects" has the sum of a first term's column and its interaction."""
        values = self.analysis.values
        crossed = values["terms"][self._places[columns[-1]]]
        terms = values.get("subgroup_effects", {}).get("terms", [])
        return terms.index(crossed) if crossed in terms else None

    def _block(self, columns: list[str]) -> tuple[Floats, Floats]:
        values, places = self.analysis.values, [self._places[name] for name in columns]
        coefficients = np.array([values["coef"][at] for at in places], dtype=float)
        block = [[values["cov"][i][j] for j in places] for i in places]
        return coefficients, np.array(block, dtype=float)

    @cached_property
    def _places(self) -> dict[str, int]:
        start, terms = f"{self.level}:" * bool(self.level), enumerate(self.analysis.values["terms"])
        return {name.removeprefix(start): at for at, name in terms if name.startswith(start)}
