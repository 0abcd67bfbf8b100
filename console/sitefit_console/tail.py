"""Finds the log's latest entries for a terminal, without the console's index."""

from sitefit_console.pairing import Event, events
from sitefit_console.runs import Run, belongs_to_a_run
from sitefit_gateway.audit.log import AuditLog

_RUNS_AT_ONCE = 5000  # a database takes only so many values in one query


def latest_entries(log: AuditLog, count: int) -> tuple[list[Event], dict[tuple[str, str], Run]]:
    """The last `count` requests, acts and runs, oldest first. A run is given by its last row.

    Also returns those runs, by their study's id and their own.
    """
    # A run may have thousands of rows, so this reads further back until it has enough. An act has
    # two rows, and one entry more than was asked for keeps the oldest act whole.
    rows_to_read = 2 * count + 2
    while True:
        rows = log.tail(rows_to_read)
        last_of_run = {(row.study, row.run): row for row in rows if belongs_to_a_run(row)}
        last_rows = {row.seq for row in last_of_run.values()}
        found = events([row for row in rows if row.seq in last_rows or not belongs_to_a_run(row)])
        if len(found) > count or len(rows) < rows_to_read:
            break
        rows_to_read *= 4
    found = found[-count:]

    runs: dict[tuple[str, str], Run] = {}
    ids = sorted({each.row.run for each in found if belongs_to_a_run(each.row)})
    for start in range(0, len(ids), _RUNS_AT_ONCE):
        for row in filter(belongs_to_a_run, log.rows_of_runs(ids[start : start + _RUNS_AT_ONCE])):
            runs.setdefault((row.study, row.run), Run.starting_with(row)).add(row)
    return found, runs
