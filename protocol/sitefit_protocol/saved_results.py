"""A result as it is stored: all that a view, a report or `Result.load` needs.

In a file of version 2, every result comes with the conclusion that the sites signed, and reading
the file checks the one against the other. A file of version 1 has no such evidence, so only its
shape can be checked. Results of open rounds have no conclusion, and are saved as version 1.
"""

from collections.abc import Mapping
from typing import Annotated, Any

import msgspec
from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from sitefit_protocol.encoding import Record, Versioned, from_json
from sitefit_protocol.errors import ProtocolError, SetupError, StudyError
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.receipts import KeptReceipt
from sitefit_protocol.result_shapes import damage_in
from sitefit_protocol.sealed.evidence import SignedConclusion
from sitefit_protocol.study import StudySpec, Task, study_from_dict

SIGNED_VERSION = 2

_ROW_COUNTS = {"n": int, "n_dropped": int, "n_dropped_is_exact": bool}
_USE_THE_ORIGINAL = "Use the file exactly as sitefit wrote it, or run the study again."

_Time = Annotated[float, msgspec.Meta(ge=0, le=3e10)]  # seconds since 1970


class Saved(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="result"):
    study_id: str
    run: str
    finished_at: _Time
    rounds: int
    sitefit_version: str
    method_revision: int
    study: dict[str, Any]
    outcome: Outcome
    receipts: list[KeptReceipt]
    signed_conclusion: SignedConclusion | UnsetType = UNSET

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
    def is_signed(self) -> bool:
        return self.version >= SIGNED_VERSION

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
    finished_at: _Time
    rounds: int
    method_revision: int
    outcome: Outcome
    receipts: list[int]  # their places in the plan's list
    signed_conclusion: SignedConclusion | UnsetType = UNSET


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

    @property
    def is_signed(self) -> bool:
        return self.version >= SIGNED_VERSION

    def one(self, name: str) -> SavedAnalysis:
        each = self.analyses[name]
        assert isinstance(each, Finished)
        return SavedAnalysis(
            version=self.version,
            study_id=self.study_id,
            run=each.run,
            finished_at=each.finished_at,
            rounds=each.rounds,
            sitefit_version=self.sitefit_version,
            method_revision=each.method_revision,
            study=self.study,
            outcome=each.outcome,
            receipts=[self.receipts[place] for place in each.receipts],
            signed_conclusion=each.signed_conclusion,
            analysis=name,
        )


def with_format_version(saved: SavedResults) -> SavedResults:
    """Version 2, unless a result was taken up from an interrupted run that kept no evidence."""
    finished = {name: e for name, e in saved.analyses.items() if isinstance(e, Finished)}
    if all(each.signed_conclusion for each in finished.values()):
        return replace(saved, version=SIGNED_VERSION)
    unsigned = {name: replace(each, signed_conclusion=UNSET) for name, each in finished.items()}
    return replace(saved, version=1, analyses=saved.analyses | unsigned)


def finished_in(saved: Saved | SavedResults) -> Mapping[str, Saved | Finished]:
    """The file's results, by the names of their analyses."""
    if isinstance(saved, Saved):
        return {saved.task.name: saved}
    return {name: each for name, each in saved.analyses.items() if isinstance(each, Finished)}


class _Kind(msgspec.Struct):
    kind: str = ""


def parse_saved(raw: bytes, path: object) -> Saved | SavedResults:
    """Read a file of results, and make every check that needs nothing but the file."""
    what = "file of results"
    kinds: dict[str, type[Saved | SavedResults]]
    kinds = {"results": SavedResults, "analysis-result": SavedAnalysis}
    kind = kinds.get(from_json(raw, _Kind, what, newest=SIGNED_VERSION).kind, Saved)
    saved: Saved | SavedResults = from_json(raw, kind, what, newest=SIGNED_VERSION)

    # 1. The study is the one that its id names, and it has these analyses.
    study = _study_in(saved, path)

    # 2. Each result is the one that the sites signed, or at least has a result's shape.
    snapshots = set()
    for name, each in finished_in(saved).items():
        where = f"the analysis {name} in {path}" if study.is_plan else str(path)
        if saved.is_signed or each.signed_conclusion:
            snapshots.add(require_as_signed(study, name, each, where))
        elif damage := damage_in(each.outcome):
            cause = f"The result of {where} is damaged: {damage}."
            raise SetupError(cause, _USE_THE_ORIGINAL, code="damaged-result")

    # 3. They all rest on the same rows, so none was pasted in from another run's file.
    if len(snapshots) > 1:
        cause = f"The results in {path} are from before and after a site's rows changed."
        raise SetupError(cause, _USE_THE_ORIGINAL, code="edited-result")
    return saved


def require_as_signed(study: StudySpec, name: str, result: Saved | Finished, where: str) -> str:
    """Returns the digest of the snapshots that the result rests on."""

    def edited(what: str) -> SetupError:
        cause = f"The result of {where} is not as the sites signed it: {what}."
        return SetupError(cause, _USE_THE_ORIGINAL, code="edited-result")

    if not result.signed_conclusion:
        raise edited("its signed conclusion is missing")
    try:
        request, revision, conclusion = result.signed_conclusion.open(study, result.run)
    except ProtocolError:
        raise edited("its signed conclusion is damaged, or is from another run") from None
    if (request.analysis, request.follow_up) != (name, study.follow_ups.get(name)):
        raise edited("they ran another analysis than the one that the file states")
    if (revision, conclusion.rounds) != (result.method_revision, result.rounds):
        raise edited("the method's revision or the number of rounds differs")
    # Both go through JSON, which has no tuples and need not tell 1.0 from 1.
    stated, signed = (
        msgspec.json.decode(msgspec.json.encode(each or {}))
        for each in (result.outcome, conclusion.outcome)
    )
    if differing := [part for part in stated if stated[part] != signed.get(part)]:
        raise edited(f"there is a change in its {' and '.join(differing)}")
    return conclusion.snapshots


def _study_in(saved: Saved | SavedResults, path: object) -> StudySpec:
    try:
        study = saved.spec
    except StudyError as error:
        cause = f"The study in {path} is damaged. {error.cause}"
        raise SetupError(cause, _USE_THE_ORIGINAL, code="damaged-result") from None
    names = {saved.analysis} if isinstance(saved, SavedAnalysis) else set()
    if isinstance(saved, SavedResults):
        names = set(saved.analyses)
    known = {*study.analyses, *study.follow_ups}
    if study.id != saved.study_id or study.is_plan != bool(names) or names - known:
        cause = f"The study in {path} is not the one that its id names."
        raise SetupError(cause, _USE_THE_ORIGINAL, code="edited-result")
    return study
