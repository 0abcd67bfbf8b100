"""A result's numbers as labelled pandas objects."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from sitefit_methods.interface import Table
from sitefit_methods.method import Method
from sitefit_methods.registry import wording_of
from sitefit_methods.reporting import floats, to_precision
from sitefit_protocol.errors import SetupError
from sitefit_protocol.outcome import Cell, Grid
from sitefit_protocol.study import Task
from sitefit_sources.data_frame import read_predictors


def term_series(terms: list[str], numbers: list[float | None], name: str) -> "pd.Series[float]":
    return pd.Series(np.array(numbers, dtype=float), index=pd.Index(terms, name="term"), name=name)


def term_matrix(terms: list[str], rows: list[list[float | None]]) -> pd.DataFrame:
    numbers = np.array(rows, dtype=float).reshape(len(terms), len(terms))
    return pd.DataFrame(numbers, index=pd.Index(terms, name="term"), columns=terms)


def wald_intervals(
    coef: "pd.Series[float]",
    se: "pd.Series[float]",
    df: list[float | None] | float | None,
    alpha: float,
    steps: Mapping[str, Any],
) -> pd.DataFrame:
    """`steps` has those of "coef" and "se", if the limits are to lose their meaningless digits."""
    from scipy.special import ndtri, stdtrit

    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise SetupError("alpha must lie between 0 and 1.", "Give 0.05 for 95% intervals.")
    quantile = -(ndtri(alpha / 2) if df is None else stdtrit(np.array(df, dtype=float), alpha / 2))
    precisions = np.fmax(floats(steps.get("coef")), quantile * floats(steps.get("se")))
    limits = {"lower": coef - quantile * se, "upper": coef + quantile * se}
    cut = {name: to_precision(each, precisions) for name, each in limits.items()}
    return pd.DataFrame(cut, index=coef.index)


def grid_frame(grid: Grid) -> pd.DataFrame:
    rows = [[np.nan if cell is None else cell for cell in row] for row in grid.rows]
    index = pd.Index(grid.index, name=grid.index_name or None)
    return pd.DataFrame(rows, index=index, columns=grid.columns)


def history_frame(history: Sequence[Mapping[str, Cell]]) -> pd.DataFrame:
    return pd.DataFrame(
        [{key: np.nan if cell is None else cell for key, cell in row.items()} for row in history]
    )


def predictions(
    method: Method, values: Mapping[str, Any], rows: pd.DataFrame, kind: str | None
) -> "pd.Series[float] | pd.DataFrame":
    if not isinstance(rows, pd.DataFrame):
        raise SetupError("predict needs a pandas DataFrame.", "Pass your rows as one.")
    table = Table(len(rows), read_predictors(rows, method.predictors()))
    with np.errstate(all="ignore"):
        predicted = pd.DataFrame(method.predict(values, table, kind), index=rows.index)
    return predicted.iloc[:, 0] if len(predicted.columns) == 1 else predicted


def at_times(task: Task, times: Sequence[float]) -> Task:
    if not wording_of(task.method).predicts_by_time:
        raise SetupError(f"A {task.method} result predicts nothing by time.", "Leave `times` out.")
    try:
        listed = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        listed = np.zeros(0)
    if listed.ndim > 1 or not listed.size or not (np.isfinite(listed) & (listed >= 0)).all():
        raise SetupError("`times` are not numbers of 0 or more.", "Pass them as in [365, 1825].")
    return replace(task, options=task.options | {"times": np.unique(listed).tolist()})
