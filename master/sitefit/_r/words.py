"""Errors and notes are written for the command and for Python. This puts R's names in them."""

import re
from typing import Any

from sitefit._results import as_stopped
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SitefitError, lines_of, mistakes_in

_IN_R = {
    "`sitefit add-site --consortium NAME`": "sitefit_add_sites(consortium = )",
    "`sitefit add-site`": "sitefit_add_sites()",
    "on files with `sitefit dry-run`": "on data frames with sitefit_dry_run()",
    "`sitefit init --name NAME`": "sitefit_init()",
    "`sitefit propose`": "sitefit_propose()",
    "`sitefit count`": "sitefit_count()",
    "`sitefit run`": "sitefit_run()",
    "`sitefit status`": "sitefit_status()",
    "`--fingerprint` or in the workbench": "`fingerprint`",
    "with --consortium": "with `consortium`",
    "Correct the study file.": "Correct the plan.",
    'under [variables], as in stage = { levels = ["I", "II"] }': (
        "in the plan: make it a factor in `data`, or give variables = list(stage = list(levels = "
        'c("I", "II")))'
    ),
    "under [variables]": "in the plan's `variables`",
    "`where`": "`subset`",
    "DataFrame, index": "data frame, row",
    "DataFrame": "data frame",
}
# Only whole words are replaced, so that a variable named DataFrameID keeps its name.
_ANY = re.compile(rf"(?<![\w.])(?:{'|'.join(map(re.escape, _IN_R))})(?!\w|\.\w)")


def in_r(text: str) -> str:
    return printable(_ANY.sub(lambda found: _IN_R[found[0]], text))


def error_view(error: SitefitError) -> dict[str, Any]:
    is_list = len(mistakes_in(error)) > 1  # whose lines have their own next steps
    lines = lines_of(error) if is_list else [error.cause]
    return {
        "kind": as_stopped(error).kind,
        "cause": "\n".join(map(in_r, lines)),
        "next_step": "" if is_list else in_r(error.next_step),
        "site": printable(error.site),
        "code": error.code,
    }
