"""Plain text for terminals, on both sides. Whatever came from outside is made printable."""

import tomllib
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SetupError, SitefitError, fault_location, lines_of
from sitefit_protocol.outcome import Cell, Grid, Outcome


def cell_text(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() and abs(cell) < 1e12 else f"{cell:.5g}"
    return "NA" if cell is None else str(cell)


def time_text(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M UTC")


def date_text(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d")


def aligned(rows: Iterable[Sequence[object]], *, numbers: bool = False) -> str:
    """Columns padded to line up: to the left, or to the right after the first if `numbers`."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if numbers and index else cell.ljust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )


def grid_text(grid: Grid, most_rows: int = 60) -> str:
    rows = [[name, *map(cell_text, row)] for name, row in zip(grid.index, grid.rows, strict=True)]
    text = aligned([[grid.index_name, *grid.columns], *rows[:most_rows]], numbers=True)
    return text + (
        f"\n... and {len(rows) - most_rows:,} more rows" if len(rows) > most_rows else ""
    )


def outcome_text(outcome: Outcome) -> str:
    blocks = ["\n".join(map(printable, [rows_text(outcome), *outcome.headline]))]
    blocks += [f"{printable(grid.title)}\n{grid_text(grid)}" for grid in outcome.tables.values()]
    blocks += [f"Warning: {printable(warning)}" for warning in outcome.warnings]
    return "\n\n".join(blocks)


def rows_text(outcome: Outcome) -> str:
    used, dropped = outcome.values["n"], outcome.values["n_dropped"]
    patients = outcome.values.get("n_patients", used)
    rows = f"Rows: {used:,} used" + f" (of {patients:,} patients)" * (patients != used)
    if outcome.values["n_dropped_is_exact"]:
        return f"{rows}, {dropped:,} dropped for missing values."
    return f"{rows}, more than {dropped:,} dropped for missing values (a small count is withheld)."


def failure_text(error: Exception) -> str:
    """Why a command stopped. An unforeseen error's own text could quote a patient's value."""
    if isinstance(error, SitefitError):
        return "\n".join(map(printable, lines_of(error)))
    if isinstance(error, OSError) and error.strerror:
        place = f": {error.filename}" if error.filename else ""
        return printable(f"{error.strerror}{place}. Check the path and the disk.")
    return f"sitefit failed ({fault_location(error)}). Please report this."


def assignments(items: Iterable[str], flag: str) -> dict[str, str]:
    """Read repeated NAME=VALUE flags."""
    found = {}
    for item in items:
        name, equals, value = item.partition("=")
        if not (name.strip() and equals):
            raise SetupError(f"{flag} {item!r} is not understood.", f"Write {flag} NAME=VALUE.")
        found[name.strip()] = value
    return found


def settings_from(items: Iterable[str]) -> dict[str, Any]:
    """Read --set flags. A value is TOML if it can be, and otherwise text."""
    return {name: _value(text) for name, text in assignments(items, "--set").items()}


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
