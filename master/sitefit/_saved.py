"""A result as it is stored: all that a view, a report or `Result.load` needs."""

from typing import Any

from sitefit_protocol.encoding import Versioned
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.receipts import KeptReceipt
from sitefit_protocol.study import StudySpec, study_from_dict

_ROW_COUNTS = {"n": int, "n_dropped": int, "n_dropped_is_exact": bool}


class Saved(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="result"):
    study_id: str
    run: str
    finished_at: float
    rounds: int
    sitefit_version: str
    method_revision: int
    study: dict[str, Any]
    outcome: Outcome
    receipts: list[KeptReceipt]

    def __post_init__(self) -> None:
        if not all(type(self.outcome.values.get(k)) is kind for k, kind in _ROW_COUNTS.items()):
            raise ValueError("it lacks its row counts")
        for grid in self.outcome.tables.values():
            if [len(row) for row in grid.rows] != [len(grid.columns)] * len(grid.index):
                raise ValueError("a table does not match its labels")

    @property
    def spec(self) -> StudySpec:
        return study_from_dict(self.study)
