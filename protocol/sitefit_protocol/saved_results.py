"""A result as it is stored: all that a view, a report or `Result.load` needs.

In a file of version 2, every result comes with the conclusion that the sites signed, and reading
the file checks the one against the other. A file of version 1 has no such evidence, so only its
shape can be checked. Results of open rounds have no conclusion, and are saved as version 1.

A file of version 3 holds a plan's results that were gathered from several runs. They are signed as
in version 2, but may rest on different snapshots, and be from earlier versions of the plan.
"""

from collections.abc import Collection, Mapping
from functools import cached_property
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
GATHERED_VERSION = 3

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
    plan_id: str | UnsetType = UNSET  # a key of `earlier_plans`, if it ran under one of those


class Stopped(Record, frozen=True, kw_only=True, tag=True):
    """An error."""

    kind: str
    cause: str
    next_step: str
    site: str
    code: str


class SavedResults(
    Versioned, frozen=True, kw_only=True, tag_field="kind", tag="results", dict=True
):
    study_id: str
    sitefit_version: str
    study: dict[str, Any]
    analyses: dict[str, Finished | Stopped]
    receipts: list[KeptReceipt]
    # Only in version 3: the versions of the plan that it amends, and how the results were chosen.
    earlier_plans: dict[str, dict[str, Any]] | UnsetType = UNSET
    notes: list[str] | UnsetType = UNSET

    def __post_init__(self) -> None:
        if self.version < GATHERED_VERSION and (self.earlier_plans or self.notes):
            raise ValueError("it has fields of a later version")
        for name, each in self.analyses.items():
            if isinstance(each, Finished):
                if each.plan_id is not UNSET and each.plan_id not in (self.earlier_plans or {}):
                    raise ValueError("it lacks the plan of one of its results")
                if not all(0 <= place < len(self.receipts) for place in each.receipts):
                    raise ValueError("it lacks some of its receipts")
                self.one(name)

    @cached_property
    def spec(self) -> StudySpec:
        return study_from_dict(self.study)

    @cached_property
    def earlier_specs(self) -> dict[str, StudySpec]:
        return {key: study_from_dict(each) for key, each in (self.earlier_plans or {}).items()}

    def spec_of(self, name: str) -> StudySpec:
        """The version of the plan under which that analysis ran."""
        each = self.analyses[name]
        if isinstance(each, Finished) and each.plan_id is not UNSET:
            return self.earlier_specs[each.plan_id]
        return self.spec

    def with_only(self, names: Collection[str]) -> "SavedResults":
        return replace(self, analyses={n: each for n, each in self.analyses.items() if n in names})

    @property
    def is_signed(self) -> bool:
        return self.version >= SIGNED_VERSION

    def one(self, name: str) -> SavedAnalysis:
        each = self.analyses[name]
        assert isinstance(each, Finished)
        plan_id = each.plan_id or self.study_id
        return SavedAnalysis(
            version=min(self.version, SIGNED_VERSION),
            study_id=plan_id,
            run=each.run,
            finished_at=each.finished_at,
            rounds=each.rounds,
            sitefit_version=self.sitefit_version,
            method_revision=each.method_revision,
            study=(self.earlier_plans or {})[plan_id] if each.plan_id else self.study,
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


def plan_behind(saved: Saved | SavedResults, name: str) -> StudySpec:
    """The study as it was when the sites ran that analysis."""
    return saved.spec if isinstance(saved, Saved) else saved.spec_of(name)


class _Kind(msgspec.Struct):
    kind: str = ""


def parse_saved(raw: bytes, path: object) -> Saved | SavedResults:
    """Read a file of results, and make every check that needs nothing but the file."""
    what = "file of results"
    kinds: dict[str, type[Saved | SavedResults]]
    kinds = {"results": SavedResults, "analysis-result": SavedAnalysis}
    kind = kinds.get(from_json(raw, _Kind, what, newest=GATHERED_VERSION).kind, Saved)
    newest = GATHERED_VERSION if kind is SavedResults else SIGNED_VERSION
    saved: Saved | SavedResults = from_json(raw, kind, what, newest=newest)

    # 1. The study is the one that its id names, and it has these analyses.
    study = _study_in(saved, path)

    # 2. Each result is the one that the sites signed, or at least has a result's shape.
    snapshots = set()
    for name, each in finished_in(saved).items():
        where = f"the analysis {name} in {path}" if study.is_plan else str(path)
        if saved.is_signed or each.signed_conclusion:
            snapshots.add(require_as_signed(plan_behind(saved, name), name, each, where))
        elif damage := damage_in(each.outcome):
            cause = f"The result of {where} is damaged: {damage}."
            raise SetupError(cause, _USE_THE_ORIGINAL, code="damaged-result")

    # 3. They all rest on the same rows, so none was pasted in from another run's file.
    #    Gathered results need not, and whatever shows them says which rows each rests on.
    if len(snapshots) > 1 and saved.version < GATHERED_VERSION:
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
        earlier = saved.earlier_specs if isinstance(saved, SavedResults) else {}
    except StudyError as error:
        cause = f"The study in {path} is damaged. {error.cause}"
        raise SetupError(cause, _USE_THE_ORIGINAL, code="damaged-result") from None
    names = {saved.analysis} if isinstance(saved, SavedAnalysis) else set()
    if isinstance(saved, SavedResults):
        names = set(saved.analyses)
    is_known = all(
        name in plan.analyses or name in plan.follow_ups
        for name in names
        for plan in (study, plan_behind(saved, name))
    )
    are_named_rightly = all(
        each.id == key for key, each in [(saved.study_id, study), *earlier.items()]
    )
    if not (are_named_rightly and is_known) or study.is_plan != bool(names):
        cause = f"The study in {path} is not the one that its id names."
        raise SetupError(cause, _USE_THE_ORIGINAL, code="edited-result")
    return study
