"""How much memory the compute process takes, as a multiple of a model's design matrix."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest

from sitefit_methods import registry, rounds
from sitefit_methods.formula import frame
from sitefit_methods.interface import Place, Table
from sitefit_policies.history.sketches.sketches import Sketching
from sitefit_policies.matrices import ColumnStack
from sitefit_policies.scope import Scope
from sitefit_policies.screening import Thresholds
from sitefit_policies.withheld import Hiding
from sitefit_worker.compute.analyses import Analyses
from support import fitting, plans
from support.sites_in_memory import SitesInMemory

ROWS = 80_000
NAMES = [f"x{number}" for number in range(20)]
TERMS = " + ".join(NAMES)
DESIGN_BYTES = ROWS * len(NAMES) * 8
LIMITS = fitting.profile("standard").limits()
THRESHOLDS = Thresholds(LIMITS, LIMITS)


def loaded(spec, terms="numbers"):
    random = np.random.default_rng(0)
    # Rounding gives each term some zeros, whose other rows the screening then counts.
    columns = {name: random.normal(size=ROWS).round(2) for name in NAMES}
    if terms == "yes or no":
        columns = {name: (values > 1.5) * 1.0 for name, values in columns.items()}
    for first, values in enumerate(columns.values() if terms == "with gaps" else ()):
        values[first::997] = np.nan
    columns["time"] = random.integers(1, 500, ROWS) * 1.0
    columns["status"] = random.integers(0, 2, ROWS) * 1.0
    analyses = Analyses(spec.replace(sites=[*map(fitting.card, range(3))]))
    table = Table(ROWS, {need.name: columns[need.name] for need in analyses.description.needs})
    analyses.load(table, None, Place(0, LIMITS.cell, Scope.of_study(spec)))
    return analyses


def approve(analyses, description):
    origins = {need.name: need.name for need in description.needs}
    asked = Sketching(source="", edition="", needs=description.needs, origins=origins, salt="")
    analyses.prepare(description.key, THRESHOLDS, asked)


@contextmanager
def peak_within(designs):
    registry.methods()  # importing them is no part of the work
    tracemalloc.start()
    try:
        with np.errstate(all="ignore"):
            yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak / DESIGN_BYTES < designs


@pytest.fixture
def copying_nothing(monkeypatch):
    """As for a large table, whose used rows are not copied."""
    monkeypatch.setattr(frame, "_MOST_COPIED_BYTES", 0)


@pytest.mark.parametrize(
    ("method", "outcome", "options", "terms"),
    [
        ("cox", "Surv(time, status)", {}, "numbers"),
        ("cox", "Surv(time, status)", {}, "yes or no"),
        ("cox", "Surv(time, status)", {}, "with gaps"),
        ("glm", "status", {"family": "binomial"}, "numbers"),
        ("glm", "time", {"family": "poisson"}, "with gaps"),
    ],
)
def test_approving_a_single_study_holds_the_table_and_one_design(
    method, outcome, options, terms, copying_nothing
):
    spec = fitting.study(method, f"{outcome} ~ {TERMS}", variables={}, **options)
    with peak_within(designs=2.5):
        analyses = loaded(spec, terms)
        approve(analyses, *analyses.description.analyses.values())


@pytest.mark.parametrize("options", [{}, {"impute": 2}])
def test_rows_that_are_not_copied_give_the_same_result(options, monkeypatch):
    rows = fitting.patients(2, 600)
    rows.loc[::9, "marker"] = np.nan
    model = plans.cox("age * sex + log(marker) + stage", "age > 45", **options)
    plan = plans.plan({"model": model}, variables=fitting.LEVELS)

    def result():
        return SitesInMemory(fitting.split(rows, 3)).run(plan)["model"].outcome

    copied = result()
    monkeypatch.setattr(frame, "_MOST_COPIED_BYTES", 0)
    assert result() == copied


def test_a_pooled_plan_holds_the_table_and_one_analysis_at_a_time():
    each = {
        "table": plans.table(" + ".join(NAMES[:6]), by="x7 > 0"),
        "cox": plans.cox(TERMS),
        "glm": plans.analysis("glm", f"status ~ {TERMS}", family="binomial"),
    }
    spec = plans.plan(each, variables={})._spec
    with peak_within(designs=3):
        analyses = loaded(spec)
        for description in analyses.description.analyses.values():
            approve(analyses, description)
        for key in analyses.methods:
            screening = analyses.screening("run", key, THRESHOLDS)  # kept, as a run keeps it
            step = screening.advance()
            while step.end is None:  # as if two other sites had the same rows
                step = screening.advance(3 * np.frombuffer(step.share))
            solver, half = analyses.fit("run", key, Hiding(LIMITS, step.end.hidden))
            while solver.outcome is None:
                rounds.answer_in_memory(solver, [(half, analyses.place)])
            del solver, half


def test_a_stack_of_columns_reads_as_the_matrix_that_they_make():
    columns = [np.array([1.5, 2.5, 3.5]), np.array([True, False, True]), np.array([7.0, 8.0, 9.0])]
    stack, matrix = ColumnStack(columns, 3), np.array(columns, dtype=float)
    for key in (1, np.s_[:, 1:], np.s_[1:, [2, 0]], np.s_[:2, columns[1]], np.s_[:0, :2]):
        np.testing.assert_array_equal(stack[key], matrix[key], strict=True)
    np.testing.assert_array_equal(ColumnStack.joined(stack[2:], matrix[:1]), matrix[[2, 0]])


def test_writing_to_a_stack_leaves_the_tables_columns_as_they_are():
    column = np.array([1.0, 2.0])
    stack = ColumnStack([column, column], 2)
    stack[1:, column > 1] = np.nan
    np.testing.assert_array_equal(stack, [[1, 2], [1, np.nan]])
    assert column.tolist() == [1, 2]
