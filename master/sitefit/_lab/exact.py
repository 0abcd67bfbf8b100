"""The exact numbers of a dry run, to set beside the rounded ones that its sites released.

A site has no way to give them. They are worked out here, in the investigator's own process, by
reading the investigator's own rows once more and fitting each released analysis with no rules.
"""

import copy
import html
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from sitefit._result import Result, Summary
from sitefit._results import Results
from sitefit._shown import shown_outcome
from sitefit._study import Study
from sitefit_methods import rounds
from sitefit_methods.interface import Place, Table
from sitefit_policies.outbound import Outbound
from sitefit_policies.scope import Scope
from sitefit_policies.withheld import Hiding
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SetupError
from sitefit_protocol.outcome import Cell, Grid, Outcome
from sitefit_protocol.sources import ColumnRule, Source
from sitefit_protocol.study import Analysis, StudySpec, Variable
from sitefit_protocol.text import aligned, cell_text
from sitefit_sources import reading
from sitefit_sources.mapping import in_study_unit
from sitefit_worker.compute.analyses import Analyses

_HEADING = (
    "== Exact numbers, from your own rows\n"
    "Each line that rounding or hiding changed is repeated here, with the exact line under it. "
    "Hospitals release only the upper one."
)
_MOST_ROWS = 60  # of one table, as in the summary


def require_plan(study: Study) -> None:
    if not study.analyses:
        raise SetupError(
            "Only a plan's results are rounded, so a single study has no exact ones to add.",
            "Leave `exact` out.",
        )


class _Preformatted(Summary):
    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


class ResultsWithExact(Results):
    """Only `summary` and `to_dict` have the exact numbers. Files and reports hold what left."""

    _exact: dict[str, Outcome]

    def to_dict(self) -> dict[str, Any]:
        """As for any plan, and under `exact` each finished analysis's unrounded values."""
        exact = {name: each.values for name, each in self._exact.items()}
        return super().to_dict() | {"exact": copy.deepcopy(exact)}

    def summary(self) -> str:
        """As for any plan, and then each rounded line of its tables above the exact one."""
        blocks = [
            f"{name}: {printable(grid.title)}\n{text}"
            for name, exact in self._exact.items()
            for key, grid in self[name]._outcome.tables.items()
            if key in exact.tables and (text := _compared(grid, exact.tables[key]))
        ]
        parts = [super().summary(), _HEADING, *(blocks or ["No line was changed."])]
        return _Preformatted("\n\n".join(parts))

    def _repr_html_(self) -> str:
        return _Preformatted(self.summary())._repr_html_()


def with_exact(
    results: Results, sources: Mapping[str, Source], mapping: Mapping[str, ColumnRule]
) -> Results:
    """`sources` and `mapping` are those that the dry run's sites were given."""
    found = ResultsWithExact._of(results._saved)
    found._exact, found._standings = {}, results._standings
    if results:
        plan = _with_every_digit(results)
        fitted = _fit_all(plan, [*_own_rows(plan, sources, mapping)])
        found._exact = {name: shown_outcome(fitted[name], plan.task(name)) for name in results}
    return found


def _with_every_digit(results: Results) -> StudySpec:
    """A plan of just the released analyses, each after any whose fit it uses."""
    plan = results._saved.spec
    defined, analyses = plan.analyses | plan.follow_ups, dict[str, Analysis]()
    for name, result in results.items():
        analyses |= {each.name: defined[each.name] for each in plan.task(name).chain}
        analyses[name] = _at_tabled_times(defined[name], result)
    return plan.replace(version=3, digits="all", analyses=analyses, follow_ups={})


def _at_tabled_times(analysis: Analysis, released: Result) -> Analysis:
    """A whole curve is read at the times of the released table, so that the two can be compared."""
    values = released._saved.outcome.values
    if "events_per_step" not in values or analysis.options.get("times"):
        return analysis
    return replace(analysis, options=analysis.options | {"times": values["risk_table"]["time"]})


def _own_rows(
    plan: StudySpec, sources: Mapping[str, Source], mapping: Mapping[str, ColumnRule]
) -> Iterator[Analyses]:
    """For each site, its rows as its worker read them."""
    for position, card in enumerate(plan.sites):
        site = Analyses(plan)
        used = {need.name for each in site.description.analyses.values() for need in each.needs}
        needs = [each for each in site.description.needs if each.name in {*used, plan.patient}]
        rules = {
            name: in_study_unit(name, rule, plan.variables.get(name, Variable()).unit)
            for name, rule in mapping.items()
            if name in {*used, plan.patient}
        }
        read = reading.extract(sources[card.name], needs, rules, Outbound())
        place = Place(position, smallest_cell=1, scope=Scope.of_study(plan))
        site.load(Table(read.rows, read.columns, position), None, place)
        yield site


def _fit_all(plan: StudySpec, sites: list[Analyses]) -> dict[str, Outcome]:
    fitted: dict[str, Outcome] = {}
    for name, described in sites[0].description.analyses.items():
        halves = []
        with np.errstate(all="ignore"):
            for site in sites:
                if earlier := plan.task(name).earlier:
                    site.use_fit(name, described.key, fitted[earlier.name].values)
                solver, half = site.fit(name, described.key, Hiding())
                halves.append((half, site.place))
        while solver.outcome is None:
            rounds.answer_in_memory(solver, halves)
        fitted[name] = solver.outcome
    return fitted


def _compared(released: Grid, exact: Grid) -> str:
    """Each row that differs, above the exact row of the same name; or "" if none does."""
    exact_rows, lines = dict(_rows_by_name(exact)), []
    for name, cells in _rows_by_name(released):
        if exact_cells := exact_rows.get(name):
            ours = [cell_text(cells[column]) for column in released.columns]
            theirs = [cell_text(exact_cells.get(column, "")) for column in released.columns]
            lines += [[name[0], *ours], ["  exact", *theirs]] * (ours != theirs)
    if not lines:
        return ""
    text = aligned(
        [[released.index_name, *released.columns], *lines[: 2 * _MOST_ROWS]], numbers=True
    )
    more = len(lines) // 2 - _MOST_ROWS
    return text + f"\n... and {more:,} more rows" * (more > 0)


def _rows_by_name(grid: Grid) -> Iterator[tuple[tuple[str, Cell, int], dict[str, Cell]]]:
    """A row's name is its label, its time if it has one, and how often those two came before."""
    earlier = Counter[tuple[str, Cell]]()
    for label, row in zip(grid.index, grid.rows, strict=True):
        cells = dict(zip(grid.columns, row, strict=True))
        place = label, cells.get("time")
        yield (*place, earlier[place]), cells
        earlier[place] += 1
