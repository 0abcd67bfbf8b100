"""A result as it is stored: all that a view, a report or `Result.load` needs."""

from collections.abc import Collection
from typing import Any

import msgspec

from sitefit_protocol.encoding import Record, Versioned, from_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.receipts import KeptReceipt
from sitefit_protocol.study import StudySpec, Task, study_from_dict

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

    @property
    def task(self) -> Task:
        return self.spec.task()

    @property
    def title(self) -> str:
        return str(self.study["title"])


class SavedAnalysis(Saved, frozen=True, kw_only=True, tag="analysis-result"):
    """The result of one analysis of a plan."""

    analysis: str

    @property
    def task(self) -> Task:
        return self.spec.task(self.analysis)

    @property
    def title(self) -> str:
        return self.analysis


class Finished(Record, frozen=True, kw_only=True, tag=True):
    run: str
    finished_at: float
    rounds: int
    method_revision: int
    outcome: Outcome
    receipts: list[int]  # their places in the plan's list


class Stopped(Record, frozen=True, kw_only=True, tag=True):
    """An error."""

    kind: str
    cause: str
    next_step: str
    site: str
    code: str


class SavedResults(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="results"):
    study_id: str
    sitefit_version: str
    study: dict[str, Any]
    analyses: dict[str, Finished | Stopped]
    receipts: list[KeptReceipt]

    def __post_init__(self) -> None:
        for name, each in self.analyses.items():
            if isinstance(each, Finished):
                if not all(0 <= place < len(self.receipts) for place in each.receipts):
                    raise ValueError("it lacks some of its receipts")
                self.one(name)

    @property
    def spec(self) -> StudySpec:
        return study_from_dict(self.study)

    def one(self, name: str) -> SavedAnalysis:
        each = self.analyses[name]
        assert isinstance(each, Finished)
        return SavedAnalysis(
            study_id=self.study_id,
            run=each.run,
            finished_at=each.finished_at,
            rounds=each.rounds,
            sitefit_version=self.sitefit_version,
            method_revision=each.method_revision,
            study=self.study,
            outcome=each.outcome,
            receipts=[self.receipts[place] for place in each.receipts],
            analysis=name,
        )


def require_as_saved(saved: Saved | SavedResults, analyses: Collection[str], path: object) -> None:
    """`analyses` are those of a plan that the file has results of."""
    study = saved.spec
    known = {*study.analyses, *study.follow_ups}
    if study.id != saved.study_id or study.is_plan != bool(analyses) or set(analyses) - known:
        raise SetupError(
            f"The study in {path} is not the one that its id names.",
            "Use the file exactly as sitefit wrote it.",
        )


def kind_of(raw: bytes, what: str) -> str:
    return from_json(raw, _Kind, what).kind


class _Kind(msgspec.Struct):
    kind: str = ""
