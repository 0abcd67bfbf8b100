"""The requests of the R package. A plan travels as its file's text, and so do results."""

from typing import Any, Literal, TypeAlias

import msgspec
from msgspec import field

from sitefit_protocol.encoding import Record
from sitefit_protocol.errors import SetupError
from sitefit_protocol.limits import ROUND_SECONDS

# From version 2 of the requests, a new plan's results are rounded unless it says otherwise. The R
# package asks in version 1 for all else, so that it also works with an older command. Version
# 3 added catalogues and `Promote`.
VERSION = 3


class Column(Record, frozen=True, kw_only=True):
    """Of a data frame. An example's has no `content`."""

    name: str
    kind: Literal["number", "logical", "factor", "text", "date", "unusable"]
    content: str = ""  # base64 of little-endian doubles: the numbers, or places in `levels` from 1
    levels: list[str | float] = field(default_factory=list)  # of an example's number, its values
    recorded: int = 0  # an example's values that are not missing
    distinct: int = 0  # among those
    label: str = ""
    unit: str = ""  # of a difftime
    problem: str = ""  # why it is unusable
    has_contrasts: bool = False  # other than R's default for an unordered factor


class Frame(Record, frozen=True, kw_only=True):
    row_names: Column
    columns: list[Column]


class _Request(Record, frozen=True, kw_only=True, tag_field="call", tag=str.lower):
    version: int


class Init(_Request, frozen=True, kw_only=True):
    name: str


class Plan(_Request, frozen=True, kw_only=True):
    definition: dict[str, Any]  # the arguments of `Study`
    example: list[Column] | None = None
    amends: str | None = None  # a plan


class Read(_Request, frozen=True, kw_only=True):
    path: str


class _OfPlan(_Request, frozen=True, kw_only=True):
    plan: str


class WritePlan(_OfPlan, frozen=True, kw_only=True):
    path: str


class AddSites(_OfPlan, frozen=True, kw_only=True):
    cards: list[str] = field(default_factory=list)
    consortium: str | None = None
    fingerprint: str = ""


class Propose(_OfPlan, frozen=True, kw_only=True):
    pass


class Status(_OfPlan, frozen=True, kw_only=True):
    pass


class _AtSites(_OfPlan, frozen=True, kw_only=True):
    only: list[str] | None = None
    timeout: float = ROUND_SECONDS


class Check(_AtSites, frozen=True, kw_only=True):
    pass


class Run(_AtSites, frozen=True, kw_only=True):
    final: bool = False


class KeptResults(_OfPlan, frozen=True, kw_only=True):
    latest: bool = False


class FollowUp(_OfPlan, frozen=True, kw_only=True):
    analysis: dict[str, Any]
    name: str = ""
    timeout: float = ROUND_SECONDS


class Count(_OfPlan, frozen=True, kw_only=True):
    where: str = ""
    missing: bool | list[str] = False
    timeout: float = ROUND_SECONDS


class StartPlan(_OfPlan, frozen=True, kw_only=True):
    title: str
    analyses: dict[str, Any]
    where: str = ""
    description: str = ""


class OnOwnRows(_OfPlan, frozen=True, kw_only=True):
    sources: list[tuple[str, Frame | str]]
    policy: str = "standard"
    waive: list[str] = field(default_factory=list)
    read_settings: dict[str, Any] | None = None
    mapping: dict[str, Any] | str | None = None


class DryRun(OnOwnRows, frozen=True, kw_only=True):
    only: list[str] | None = None


class LocalSites(OnOwnRows, frozen=True, kw_only=True):
    pass


class OfResults(_Request, frozen=True, kw_only=True):
    saved: str
    analysis: str = ""  # to mean just this one of them


class WriteResults(OfResults, frozen=True, kw_only=True):
    path: str


class Promote(OfResults, frozen=True, kw_only=True):
    """Of the follow-up whose result is `saved`, or else of the plan's follow-up `name`."""

    plan: str
    saved: str = ""
    name: str = ""


class Report(OfResults, frozen=True, kw_only=True):
    path: str
    labels: dict[str, Any] | str | None = None
    only: list[str] | None = None
    with_refused: bool = False


class Predict(OfResults, frozen=True, kw_only=True):
    rows: Frame
    kind: str | None = None
    times: list[float] | None = None


Request: TypeAlias = (
    Init
    | Plan
    | Read
    | WritePlan
    | AddSites
    | Propose
    | Status
    | Check
    | Run
    | KeptResults
    | FollowUp
    | Count
    | StartPlan
    | Promote
    | DryRun
    | LocalSites
    | WriteResults
    | Report
    | Predict
)


class _Version(msgspec.Struct):
    version: int


def parse_request(line: bytes) -> Request:
    try:
        if msgspec.json.decode(line, type=_Version).version > VERSION:
            raise SetupError("The command is older than the R package.", code="too-old")
        request: Request = msgspec.json.decode(line, type=Request)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        detail = str(error).replace("`$.", "`")
        raise SetupError(
            f"An argument is not valid: {detail}.", "See the function's help page."
        ) from None
    return request
