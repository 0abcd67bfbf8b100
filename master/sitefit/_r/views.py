"""Plans and results in the shapes that the R package shows. A table goes as a list of columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from sitefit._asking_stewards import expiry_warning
from sitefit._counts import Count
from sitefit._curves.plot import plots_of
from sitefit._legend import legend_lines
from sitefit._r.words import error_view, in_r
from sitefit._result import Result
from sitefit._results import Results
from sitefit._shown.snapshots import notes_on
from sitefit._standing import Standing
from sitefit._study import Study
from sitefit_methods.registry import design_of, wording_of
from sitefit_methods.reporting import HIDDEN
from sitefit_methods.wording import Wording
from sitefit_protocol.encoding import printable, to_json
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.outcome import Grid
from sitefit_protocol.study import Task
from sitefit_protocol.text import rows_text


def plan_view(plan: Study, earlier_text: str = "") -> dict[str, Any]:
    """The comments in `earlier_text` are kept, if it differs only in its cards."""
    spec = plan._spec
    analyses = {**spec.analyses, **spec.follow_ups}
    return {
        "text": plan._text_over(earlier_text),
        "id": plan.id,
        "title": spec.title,
        "version": spec.version,
        "digits": "rounded" if spec.is_rounded else "all",
        "reruns": spec.reruns,
        "disclosure": spec.disclosure,
        "subset": spec.where,
        "variables": msgspec.to_builtins(spec.variables),
        "analyses": {
            "name": list(analyses),
            "method": [each.method for each in analyses.values()],
            "formula": [each.formula for each in analyses.values()],
            "subset": [each.where for each in analyses.values()],
        },
        "sites": {
            "name": [site.name for site in spec.sites],
            "fingerprint": [site.fingerprint for site in spec.sites],
        },
    }


def standings_view(standings: Sequence[Standing]) -> dict[str, Any]:
    return {
        "site": [each.site for each in standings],
        "state": [each.state for each in standings],
        "expires": [each.expires for each in standings],
        "follow_ups_left": [each.follow_ups_left for each in standings],
        "note": [in_r(_note_on(each)) for each in standings],
    }


def _note_on(standing: Standing) -> str:
    if standing.error:
        return standing.note
    warning = expiry_warning({standing.site: standing.expires})
    return standing.reason or ". ".join(filter(None, [standing.quota_note, warning]))


def count_view(count: Count) -> dict[str, Any]:
    total: dict[str, Any] = {"patients": count.patients, "missing": count.missing}
    rows = [
        (site, variable, patients)
        for site, own in [(None, total), *count.sites.items()]
        for variable, patients in [(None, own["patients"]), *own["missing"].items()]
    ]
    columns = dict(zip(("site", "variable", "patients"), zip(*rows, strict=True), strict=True))
    text = count.summary().splitlines()
    return {**columns, "margin": count.margin, "counts_left": count.counts_left, "text": text}


def errors_view(errors: Mapping[str, SitefitError | None]) -> dict[str, Any]:
    return {name: error and error_view(error) for name, error in errors.items()}


def results_view(found: Result | Results) -> dict[str, Any]:
    view: dict[str, Any] = {"saved": to_json(found._saved).decode()}
    if isinstance(found, Result):
        return view | {"result": _result_view(found)}
    return view | {
        "title": found._saved.study["title"],
        "results": {name: _result_view(each) for name, each in found.items()},
        "errors": errors_view(found.errors),
        "notes": list(map(in_r, notes_on(found._saved))),
    }


def _result_view(result: Result) -> dict[str, Any]:
    task, outcome = result._saved.task, result._outcome
    return {
        "name": result._saved.title,
        "method": task.method,
        "traits": _traits_view(wording_of(task.method), outcome.values) | _terms_view(task),
        "formula": task.formula,
        "subset": task.where,
        "sites": task.sites,
        "values": outcome.values,
        "tables": {name: _table_view(grid) for name, grid in outcome.tables.items()},
        "charts": msgspec.to_builtins(outcome.charts),  # for an R package that knows no `plots`
        "plots": msgspec.to_builtins(plots_of(task, outcome)),
        "headline": [rows_text(outcome), *map(in_r, outcome.headline)],
        "legend": legend_lines(task),
        "warnings": list(map(in_r, outcome.warnings)),
        "methods_text": outcome.methods_text,
    }


def _traits_view(wording: Wording, values: dict[str, Any]) -> dict[str, Any]:
    """How R's generics treat a result of this method, so that the R package need know no method."""
    types, regression = wording.in_r.predictions, wording.regression
    return {
        "is_frame": wording.in_r.result == "data frame",
        "is_curve": wording.report == "curves",
        "is_hazard_model": bool(regression and regression.is_hazard_model),
        "predictions": dict(types(values) if callable(types) else types),
        "not_in_glance": wording.in_r.not_in_glance,
    }


def _terms_view(task: Task) -> dict[str, Any]:
    """For R's anova(), the names of each term's coefficients."""
    regression = wording_of(task.method).regression
    if regression is None or regression.has_model_for_each_level:
        return {}
    return {"columns_of_terms": {term.label: term.names for term in design_of(task).terms}}


def _table_view(grid: Grid) -> dict[str, Any]:
    """A hidden entry has no value, so that its column stays one of numbers."""
    columns = [[row[at] for row in grid.rows] for at in range(len(grid.columns))]
    return {
        "title": printable(grid.title),
        "names": [grid.index_name or "row", *grid.columns],
        "columns": [
            grid.index,
            *([None if cell in (HIDDEN, "") else cell for cell in column] for column in columns),
        ],
        "hidden": [HIDDEN in row for row in grid.rows],
    }
