"""A table for a spreadsheet, and a script that repeats a run. In both, users' text stays text."""

import csv
import io

from sitefit._documents.rendering import study_text
from sitefit_protocol.encoding import printable, spreadsheet_text
from sitefit_protocol.outcome import Cell, Grid
from sitefit_protocol.study import StudySpec

_SCRIPT = """\
\"\"\"Repeats a sitefit run, with your key in SITEFIT_HOME, while the sites' approvals last.\"\"\"

import tempfile
from pathlib import Path

import sitefit

# Study {id}
STUDY = '''\\
{text}'''

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "study.toml")
    path.write_text(STUDY, encoding="utf-8")
    study = sitefit.Study.load(path)

fit = sitefit.run(study)
print(fit.summary())
"""


def table_csv(grid: Grid) -> bytes:
    """Numbers are as released. The byte-order mark tells Excel that this is UTF-8."""
    rows: list[list[Cell]] = [[grid.index_name, *grid.columns]]
    rows += [[name, *row] for name, row in zip(grid.index, grid.rows, strict=True)]
    text = io.StringIO()
    # Text is always quoted, for spreadsheets that also split at semicolons.
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return text.getvalue().encode("utf-8-sig")


def script(study: StudySpec) -> str:
    escaped = study_text(study).replace("\\", "\\\\").replace("'", "\\'")
    return _SCRIPT.format(id=study.id, text="\n".join(map(printable, escaped.split("\n"))))
