"""The audit log: filtered and paged, one row, one run, and exports."""

import json
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import chain, islice
from operator import itemgetter
from typing import Any

from aiohttp import web

from sitefit_console import vocabulary
from sitefit_console.names import names_at
from sitefit_console.page_request import PageRequest
from sitefit_console.runs import plan_round_in
from sitefit_console.spreadsheet import spreadsheet_lines
from sitefit_console.watch import search
from sitefit_console.watch.index import DAY
from sitefit_console.watch.totals import Period, find_runs
from sitefit_gateway.audit.export import csv_lines, json_lines
from sitefit_gateway.audit.rows import Row
from sitefit_protocol.errors import SetupError
from sitefit_web.log_words import SIGN_IN_REASONS, Fact, facts, read_details
from sitefit_web.signed_in.page_request import Download, not_found

_PAGE_ROWS = 50
_TIMELINE_ROWS = 100  # on one page. Each may list the steps of 200 analyses
_NUMBERS_SHOWN = 8
_CHUNK_LINES = 1000
_STRANGERS = "-"  # as `actor`: nobody proved who they were
_FAMILIES = {"requests": True, "acts": False}  # as `action`


def show(request: PageRequest) -> web.Response:
    console, wanted = request.console, _filter(request)
    before, after = _seq(request, "before"), _seq(request, "after")
    may_fold_runs = not _asks_for_particular_rows(wanted)
    view = {"view": "rows"} if may_fold_runs and request.query.get("view") == "rows" else {}
    each_run_once = may_fold_runs and not view
    rows = search.search(
        console.log,
        console.index,
        wanted,
        _PAGE_ROWS + 1,
        before=before or search.LAST_SEQ,
        after=after,
        each_run_once=each_run_once,
    )
    has_more = len(rows) > _PAGE_ROWS
    rows = (rows[-_PAGE_ROWS:] if after is None else rows[:_PAGE_ROWS])[::-1]
    actors = {master.id: master.name for master in request.steward.masters()}
    actors |= {user.name: user.name for user in console.accounts.all()}
    return request.page(
        "log",
        rows=rows,
        filters=_asked(request),
        view=view,
        may_fold_runs=may_fold_runs,
        each_run_once=each_run_once,
        has_newer=bool(before) if after is None else has_more,
        has_older=has_more or after is not None,
        actors={_STRANGERS: "Strangers", **actors},
        actions={"requests": "Any request", "acts": "Any act by staff"}
        | {name: each.label for name, each in (vocabulary.REQUESTS | vocabulary.ACTS).items()},
        decisions={each: vocabulary.decision_text(each) for each in vocabulary.DECISIONS},
        reasons=dict(sorted((vocabulary.REASONS | SIGN_IN_REASONS).items(), key=itemgetter(1))),
    )


def row(request: PageRequest) -> web.Response:
    """Either row of an act leads to the same page, which has both."""
    for line in request.lines(search.fetch(request.console.log, [int(request.parts["seq"])])):
        rows = [line.requested, line.row] if line.requested else [line.row]
        return request.page(
            "row",
            line=line,
            rows=rows,
            altered=[each.seq for each in rows if each.computed_hash() != each.row_hash],
            query=_whole_query(line.row),
            plan_round=plan_round_in(line.row),
        )
    raise SetupError("The log has no such row.", "It may have been archived.", code="not-found")


def run(request: PageRequest) -> web.Response:
    """The run's analyses with their conclusions, and then one page of its rows."""
    console, which = request.console, {"study": request.parts["study"], "run": request.parts["run"]}
    ids = which["study"], which["run"]
    found = find_runs(console.index, [ids]).get(ids)
    if found is None:
        raise not_found("run")
    after = _seq(request, "after")
    wanted, start = search.Filter(which), max(after or 0, found.first_seq - 1)
    rows = search.search(console.log, console.index, wanted, _TIMELINE_ROWS + 1, after=start)
    lines = request.lines(rows[:_TIMELINE_ROWS])
    concluded = search.fetch(console.log, [each.seq for each in found.analyses if each.round])
    return request.page(
        "run",
        run=found,
        conclusions={line.row.seq: line for line in request.lines(concluded)},
        steps=[(line, _query(line.row), plan_round_in(line.row)) for line in lines],
        is_paging=after is not None,
        has_earlier=start >= found.first_seq,
        has_later=len(rows) > _TIMELINE_ROWS,
    )


def export(request: PageRequest) -> Download:
    form = request.form["format"]
    if form not in ("spreadsheet", "csv", "jsonl"):
        raise SetupError(f"There is no format {form!r}.", "Use one of the page's buttons.")
    wanted = _filter(request)
    request.steward.note("audit.export", format=form, filter=_asked(request))
    rows = chain.from_iterable(search.every_match(request.console.log, wanted))
    name = f"audit-{datetime.now(UTC):%Y%m%d-%H%M%S}"
    if form == "jsonl":
        return Download(f"{name}.jsonl", "application/jsonl", _chunks(json_lines(rows)))
    names = names_at(request.steward, request.titles)
    lines = csv_lines(rows) if form == "csv" else spreadsheet_lines(rows, names)
    # Without the byte-order mark, Excel garbles every accented name.
    return Download(f"{name}.csv", "text/csv", _chunks(chain(["\ufeff"], lines)))


def period_asked(request: PageRequest) -> tuple[int | None, int | None]:
    """`from` and `to`, in seconds. A `to` that is a day includes that day."""
    since, until = (request.query.get(name, "") for name in ("from", "to"))
    whole_day = DAY if len(until) <= len("2026-01-31") else 0
    return _seconds(since) if since else None, _seconds(until) + whole_day if until else None


def period_query(period: Period) -> dict[str, str]:
    """The other way round."""
    if period.grain == DAY:
        ends, style = (period.since, period.until - DAY), "%Y-%m-%d"
    else:
        ends, style = (period.since, period.until), "%Y-%m-%dT%H:%M"
    since, until = (datetime.fromtimestamp(end, UTC).strftime(style) for end in ends)
    return {"from": since, "to": until}


def _seconds(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text)
        if not 1970 <= moment.year <= 2999:
            raise ValueError
    except ValueError:
        raise SetupError(f"{text[:40]!r} is not a date.", "Write it like 2026-01-31.") from None
    return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())


def _asked(request: PageRequest) -> dict[str, str]:
    names = (*search.COLUMNS, "from", "to")
    return {name: request.query[name] for name in names if request.query.get(name)}


def _filter(request: PageRequest) -> search.Filter:
    equal = {name: value for name, value in _asked(request).items() if name in search.COLUMNS}
    if equal.get("actor") == _STRANGERS:
        equal["actor"] = ""
    requests = _FAMILIES[equal.pop("action")] if equal.get("action") in _FAMILIES else None
    return search.Filter(equal, *period_asked(request), requests=requests)


def _asks_for_particular_rows(wanted: search.Filter) -> bool:
    """A run's entry would not show which of its rows matched. Its opening stands for all of it."""
    is_narrow = bool(wanted.equal.keys() & {"decision", "reason", "run"})
    return is_narrow or wanted.equal.get("action", "open") != "open"


def _seq(request: PageRequest, name: str) -> int | None:
    text = request.query.get(name, "")
    return int(text) if text.isdecimal() and len(text) < 16 else None


def _query(row: Row) -> dict[str, str]:
    """What a round evaluated, in a line for each array."""
    try:
        asked = json.loads(row.query)
        arrays = {name: _array_text(array) for name, array in asked.get("arrays", {}).items()}
        return {"step": str(asked["step"]), **arrays}
    except (ValueError, TypeError, KeyError, AttributeError):
        return {"query": row.query[:200]} if row.query else {}


def _whole_query(row: Row) -> list[Fact]:
    """A plan's round is left out, since the page has a table of its steps."""
    asked = {} if plan_round_in(row) else read_details(row.query)
    if isinstance(asked.get("arrays"), dict):
        asked |= asked.pop("arrays")
    return facts(asked, {})


def _array_text(array: Any) -> str:
    if isinstance(array, dict):
        return f"{' × '.join(map(str, array['shape']))} numbers, recorded by their hash"
    shown = [f"{n:.4g}" if isinstance(n, float) else str(n) for n in array[:_NUMBERS_SHOWN]]
    rest = len(array) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest else "")


def _chunks(lines: Iterator[str]) -> Iterator[bytes]:
    while chunk := "".join(islice(lines, _CHUNK_LINES)):
        yield chunk.encode()
