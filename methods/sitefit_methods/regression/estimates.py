"""A fitted regression's coefficients, as values, tables, a chart and warnings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from scipy import special

from sitefit_methods.formula.design import Design
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Floats
from sitefit_methods.regression import centring
from sitefit_methods.regression.newton import restricted_inverse
from sitefit_methods.regression.references import Replaced
from sitefit_methods.reporting import Z_95, grid, plain
from sitefit_protocol.outcome import Cell, Chart, Grid, Series

INTERCEPT = "(Intercept)"
Test = dict[str, Cell]


@dataclass(frozen=True)
class Estimates:
    terms: list[str]
    coefficients: Floats
    covariance: Floats
    kept: Flags
    diverging: Flags
    converged: bool
    df_resid: int | None = None  # None where the reference distribution is normal
    ratio: str = ""  # what exp(coefficient) is called, if anything
    replaced: Sequence[Replaced] = ()
    df: Floats | None = None  # of each term, if they differ
    unsettled: Sequence[str] = ()  # the terms that were still moving, if it did not converge

    def _columns(self) -> dict[str, Floats]:
        coef = np.where(self.kept, self.coefficients, np.nan)
        se = np.where(self.kept, np.sqrt(np.diag(self.covariance)), np.nan)
        statistic = coef / se
        df = self.df_resid if self.df is None else self.df
        if df is None:
            tail, quantile = special.ndtr(-np.abs(statistic)), Z_95
        else:
            tail, quantile = special.stdtr(df, -np.abs(statistic)), special.stdtrit(df, 0.975)
        shown = np.exp if self.ratio else np.positive
        return {
            "coef": coef,
            **({self.ratio: np.exp(coef)} if self.ratio else {}),
            "lower 95%": shown(coef - quantile * se),
            "upper 95%": shown(coef + quantile * se),
            "se": se,
            self._statistic: statistic,
            "p": 2 * tail,
        }

    @property
    def _statistic(self) -> str:
        return "z" if self.df_resid is None and self.df is None else "t"

    def values(self) -> dict[str, Any]:
        columns = self._columns()
        return {
            "terms": self.terms,
            "coef": plain(columns["coef"]),
            "se": plain(columns["se"]),
            "statistic": plain(columns[self._statistic]),
            "p": plain(columns["p"]),
            "cov": plain(np.where(np.outer(self.kept, self.kept), self.covariance, np.nan)),
            "df_resid": self.df_resid,
            "aliased": list(compress(self.terms, ~self.kept)),
            "diverging": list(compress(self.terms, self.diverging)),
            "converged": self.converged,
        } | ({"reference": {e.term: e.level for e in self.replaced}} if self.replaced else {})

    def table(self, title: str) -> Grid:
        columns = {name: plain(values) for name, values in self._columns().items()}
        return grid(title, "term", self.terms, columns)

    def forest(self, title: str, among: Flags | bool = True) -> Chart:
        columns = self._columns()
        shown = self.kept & ~self.diverging & (np.array(self.terms) != INTERCEPT) & among
        series = Series(
            x=list(compress(self.terms, shown)),
            y=plain(columns[self.ratio or "coef"][shown]),
            low=plain(columns["lower 95%"][shown]),
            high=plain(columns["upper 95%"][shown]),
        )
        return Chart(
            kind="forest",
            title=title,
            x_label=f"{self.ratio or 'coefficient'} (95% interval)",
            log_axis=bool(self.ratio),
            reference=1.0 if self.ratio else 0.0,
            series=[series],
        )

    def warnings(self, design: Design) -> list[str]:
        found = [each.warning for each in self.replaced]
        references = {each.column for each in self.replaced}
        lost = (
            t for t in compress(self.terms, ~self.kept) if references.isdisjoint([t, *t.split(":")])
        )
        if aliased := ", ".join(lost):
            found.append(
                f"Not estimated: {aliased}. Each is constant, or a mix of the columns before it."
            )
            # The design's columns come last, after any intercepts.
            found += centring.advice(design, self.kept[len(self.kept) - len(design.names) :])
        if diverging := ", ".join(compress(self.terms, self.diverging)):
            found.append(
                f"The estimate may be infinite for: {diverging}. The likelihood levels off while "
                "it keeps growing (separation), so its value, interval and p mean nothing. "
                "Merge levels, drop the term, or use the lasso."
            )
        elif not self.converged:
            moving = f"Still moving: {', '.join(self.unsettled)}. " * bool(self.unsettled)
            found.append(
                f"The fit did not converge, so these are not the estimates. {moving}"
                "Raise max_iterations, or simplify the model."
            )
        return found

    def wald_test(self, tested: Flags) -> Test:
        """That all those coefficients are zero."""
        tested = tested & self.kept
        return chi_square(
            quadratic_form(self.coefficients, self.covariance, tested), int(tested.sum())
        )


def chi_square(statistic: float, df: int) -> Test:
    statistic = max(statistic, 0.0) if df else np.nan
    return {"statistic": plain(statistic), "df": df, "p": plain(special.chdtrc(df, statistic))}


def quadratic_form(vector: Floats, matrix: Floats, kept: Flags) -> float:
    """vectorᵀ·matrix⁻¹·vector over the kept columns; NaN if the matrix is singular."""
    try:
        return float(vector @ restricted_inverse(matrix, kept) @ vector)
    except np.linalg.LinAlgError:
        return np.nan


def tests_table(title: str, index_name: str, tests: Mapping[str, Test]) -> Grid:
    columns = {key: [test[key] for test in tests.values()] for key in ("statistic", "df", "p")}
    return grid(title, index_name, list(tests), columns)
