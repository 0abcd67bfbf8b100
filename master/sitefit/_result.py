"""A finished fit. pandas, matplotlib and Jinja load only when a view needs them."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

from sitefit import _files
from sitefit._curves.plot import plots_of
from sitefit._legend import legend_lines
from sitefit._reported import Reported
from sitefit._saved import Saved, SavedResults, explaining_damage
from sitefit._shown import shown_result
from sitefit_methods.registry import method_for
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SetupError
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.saved_results import parse_saved
from sitefit_protocol.text import outcome_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Summary(str):
    """Text that shows as it prints: bare at a prompt, and as tables in a notebook."""

    _of: "Saved | SavedResults"

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        from sitefit._documents.reports import notebook_html

        return notebook_html(self._of)


class Result(Reported):
    """A finished fit, as `run` and `dry_run` return it. It never changes.

    Start with `summary()`. Names such as `params`, `bse` and `conf_int` are as in statsmodels.
    Not every method has every view: a count has no coefficients, and a lasso no standard errors.
    Asking for one that is absent raises a SetupError, which lists what there is.
    """

    _saved: Saved

    def __init__(self) -> None:
        raise SetupError("A Result comes from a fit.", "Use `run`, `dry_run` or `Result.load`.")

    @classmethod
    def _of(cls, saved: Saved) -> Self:
        result = cls.__new__(cls)
        result._saved = saved
        return result

    @classmethod
    def load(cls, path: _files.StrPath) -> Self:
        """Read a result that `save` wrote, with this or any earlier version of sitefit.

        Raises:
            SetupError: If the file cannot be read, is not a saved result, or is not as the sites
                signed it.
        """
        saved = parse_saved(_files.read(path), path)
        if isinstance(saved, SavedResults):
            raise SetupError(f"{path} holds a whole plan's results.", "Use `Results.load`.")
        return cls._of(saved)

    @cached_property
    def _outcome(self) -> Outcome:
        return shown_result(self._saved)

    @property
    def n(self) -> int:
        """Rows used, over all sites."""
        return int(self._saved.outcome.values["n"])

    @property
    def rounds(self) -> int:
        """How many rounds of sums the fit took. A plan's screening is not counted."""
        return self._saved.rounds

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is doubtful about the fit, such as an aliased term or no convergence."""
        return tuple(self._outcome.warnings)

    def to_dict(self) -> dict[str, Any]:
        """A copy of the released numbers as plain Python, as `--json` prints them.

        Every result has `n`, `rounds`, `study_id` and `warnings`. Other keys depend on the method.
        If some statistic has no value, `why_missing` gives the reason under that statistic's key.
        If the sites withheld or rounded a part, `withheld` says which, and why. In a rounded
        result, `rounding` has the same shape as the result, with the step of each rounded number.
        A plan of version 3 gives `snapshot_dates`, by site. A plan with `reruns` also gives
        `interim` or `final`, each only where it is true.
        """
        return copy.deepcopy(self._outcome.values) | {
            "rounds": self.rounds,
            "study_id": self.study_id,
            "warnings": list(self.warnings),
        }

    def summary(self) -> str:
        """The tables and warnings, to print or to show in a notebook."""
        heading = "\n".join(map(printable, [self._saved.title, self._saved.task.formula])).strip()
        lines = legend_lines(self._saved.task)
        below = "\n".join(["\n", *lines]) if lines else ""
        summary = Summary(f"{heading}\n{outcome_text(self._outcome)}{below}")
        summary._of = self._saved
        return summary

    @property
    def params(self) -> "pd.Series[float]":
        """The coefficients by term, on the scale of the linear predictor. An aliased one is NaN."""
        return self._by_term("coef", "coefficients")

    @property
    def bse(self) -> "pd.Series[float]":
        """Standard errors by term."""
        return self._by_term("se", "standard errors")

    @property
    def tvalues(self) -> "pd.Series[float]":
        """Wald statistics (z or t) by term."""
        return self._by_term("statistic", "test statistics")

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided p-values by term."""
        return self._by_term("p", "p-values")

    def conf_int(self, alpha: float = 0.05) -> "pd.DataFrame":
        """Wald intervals for the coefficients. They use Student's t where the p-values do.

        Args:
            alpha: One less the coverage: 0.05 gives 95% intervals.

        Returns:
            A row for each term, with the columns `lower` and `upper`. If the estimates are rounded,
            the limits are worked out from them, and have no digit that is finer than theirs.

        Raises:
            SetupError: If `alpha` is not between 0 and 1, or there are no standard errors.
        """
        from sitefit._frames import wald_intervals

        se = self._by_term("se", "confidence intervals for coefficients")
        values = self._saved.outcome.values
        df = values.get("df", values.get("df_resid"))
        with explaining_damage(self._saved):
            steps = values.get("rounding", {})
            return wald_intervals(self.params, se, df, alpha, steps)

    def cov_params(self) -> "pd.DataFrame":
        """The covariance matrix of the coefficients.

        Raises:
            SetupError: If the method has none, if the plan is rounded, or if the sites withheld it.
                The error says why, and what to ask for in its place.
        """
        from sitefit._frames import term_matrix

        with explaining_damage(self._saved):
            return term_matrix(*self._with_terms("cov", "covariance matrix of coefficients"))

    @property
    def tables(self) -> Mapping[str, "pd.DataFrame"]:
        """Every table of the summary by name, as it was released. The first is the main one."""
        from sitefit._frames import grid_frame

        grids = self._outcome.tables
        return MappingProxyType({name: grid_frame(grid) for name, grid in grids.items()})

    @property
    def history(self) -> "pd.DataFrame":
        """A row for each iteration; empty for a method that does not iterate."""
        from sitefit._frames import history_frame

        return history_frame(self._saved.outcome.history)

    def predict(
        self, rows: "pd.DataFrame", kind: str | None = None, *, times: Sequence[float] | None = None
    ) -> "pd.Series[float] | pd.DataFrame":
        """Apply the fit to your own rows, on this machine. No site is asked.

        Args:
            rows: A column for each predictor. Values are read as a site reads them.
            kind: For Cox, "linear" (the default) or "risk". For a GLM, "response" (the default) or
                "linear". A lasso takes those of its family. A Fine-Gray model takes Cox's, and
                mixed, propensity, ordinal and multinomial models a GLM's. For a parametric survival
                model, "risk" (the default), "median" or "linear".
            times: For a parametric survival model, the times by which to give the risk. By
                default they are those of its option `times`.

        Returns:
            A Series with the index of `rows`, which is NaN where a value is missing. With
            several components, levels or times, it is a DataFrame with a column for each.

        Raises:
            DataError: If a column is absent, or holds an undeclared level or text for a number.
            StudyError: If the method makes no predictions of this kind.
        """
        from sitefit._frames import at_times, predictions

        task = self._saved.task if times is None else at_times(self._saved.task, times)
        with explaining_damage(self._saved):
            return predictions(method_for(task), self._saved.outcome.values, rows, kind)

    @property
    def plots(self) -> tuple[str, ...]:
        """The names that `plot` takes. The first is the main one."""
        return tuple(self._saved.outcome.charts)

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a plot with matplotlib.

        A rounded plan's whole or weighted curve is drawn as steps, with its band. Any other
        survival curve or cumulative incidence is drawn as its released points, which are not
        joined. Groups that share too few times then get a panel each, inside the Axes. If too few
        points were released for a figure, the Axes hold a table of them and the reason.

        Args:
            name: One of `plots`. By default it is the first.
            ax: The Axes to draw on. By default a new figure is made.

        Returns:
            The Axes that were drawn on.

        Raises:
            SetupError: If the result has no such plot.
        """
        from sitefit._plots import draw

        charts = plots_of(self._saved.task, self._outcome)
        chart = charts.get(name) if name else next(iter(charts.values()), None)
        if chart is None:
            raise self._lacks(f"plot {name!r}" if name else "plot")
        return draw(chart, ax)

    def __repr__(self) -> str:
        saved = self._saved
        return f"<Result {saved.title!r}: {saved.task.method}, {self.n:,} rows; see summary()>"

    def _by_term(self, key: str, what: str) -> "pd.Series[float]":
        from sitefit._frames import term_series

        with explaining_damage(self._saved):
            return term_series(*self._with_terms(key, what), name=key)

    def _with_terms(self, key: str, what: str) -> tuple[list[str], Any]:
        values = self._saved.outcome.values
        if "se" in values and (reason := values.get("withheld", {}).get(key)):
            raise NotInResult(reason, "`bse`, `conf_int` and `predict` work without it.")
        if values.get("terms") is None or values.get(key) is None:
            raise self._lacks(what)
        return values["terms"], values[key]

    def _lacks(self, what: str) -> "NotInResult":
        outcome = self._outcome
        has = {"tables": [*outcome.tables], "plots": self.plots, "to_dict()": [*outcome.values]}
        listed = "; ".join(f"{view}: {', '.join(names)}" for view, names in has.items() if names)
        return NotInResult(
            f"This {self._saved.task.method} result has no {what}.", f"It has {listed}."
        )


class NotInResult(SetupError, AttributeError):
    """Also an AttributeError, so that `hasattr`, debuggers and completion work on any result."""
