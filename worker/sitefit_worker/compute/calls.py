"""All that the worker may ask of a compute process."""

from typing import Any

from sitefit_methods.interface import Place
from sitefit_methods.screening.steps import Screened
from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Cost, DataFacts, Description, Hiding, Limits, QueryFacts
from sitefit_protocol.messages import WireQuery
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Analysis, StudySpec
from sitefit_runtime.calls import Call
from sitefit_worker.differencing.sketches import Sketch, Sketching


class Confinement(Record, frozen=True, kw_only=True):
    """The first frame, which holds nothing from outside."""

    memory_bytes: int
    threads: int
    sandboxed: bool


class Prepared(Record, frozen=True, kw_only=True):
    facts: DataFacts
    sketch: Sketch | None = None


class Evaluated(Record, frozen=True, kw_only=True):
    query: WireQuery
    values: bytes  # float64
    facts: QueryFacts
    is_charged: bool


class Advanced(Record, frozen=True, kw_only=True):
    """One of the two."""

    evaluated: Evaluated | None = None
    outcome: Outcome | None = None


class ScreeningStep(Record, frozen=True, kw_only=True):
    """The facts so far, and then either a share to add up or the end."""

    facts: tuple[DataFacts, ...]
    step: str = ""
    values: bytes = b""
    screened: Screened | None = None


class IsConfined(Call[bool], frozen=True, kw_only=True):
    pass


class Describe(Call[Description], frozen=True, kw_only=True):
    study: StudySpec


class AddFollowUp(Call[Description], frozen=True, kw_only=True):
    """From then on, later calls may give its key as their `analysis`."""

    name: str
    definition: Analysis
    approved: tuple[str, ...]  # the analyses whose terms it may use


class Load(Call[None], frozen=True, kw_only=True):
    """Followed by one frame for each column, and one for any row ids."""

    rows: int
    columns: tuple[str, ...]
    has_ids: bool
    place: Place


class Prepare(Call[Prepared], frozen=True, kw_only=True):
    analysis: str  # here and below, the key of its description
    sketching: Sketching | None = None


class WorkOutCost(Call[Cost], frozen=True, kw_only=True):
    analysis: str
    seconds: float  # that its trial fit may take


class Trial(Call[Outcome], frozen=True, kw_only=True):
    analysis: str


class UseFit(Call[None], frozen=True, kw_only=True):
    """For the rest of the run, the analysis has the fit of the earlier one that it names."""

    run: str
    analysis: str
    values: dict[str, Any]


class ScreenAlone(Call[ScreeningStep], frozen=True, kw_only=True):
    """All the steps, on this site's rows alone."""

    run: str
    analysis: str
    limits: Limits


class BeginScreening(Call[ScreeningStep], frozen=True, kw_only=True):
    run: str
    analysis: str
    limits: Limits
    with_rows: bool = True  # or this site takes part as if it had none


class AdvanceScreening(Call[ScreeningStep], frozen=True, kw_only=True):
    run: str
    totals: bytes


class Begin(Call[Advanced], frozen=True, kw_only=True):
    run: str
    analysis: str
    hiding: Hiding


class Advance(Call[Advanced], frozen=True, kw_only=True):
    run: str
    totals: bytes | None  # float64; None after "too far"


class EndEarly(Call[Advanced], frozen=True, kw_only=True):
    run: str


class Forget(Call[None], frozen=True, kw_only=True):
    run: str


ComputeCall = (
    IsConfined
    | Describe
    | AddFollowUp
    | Load
    | Prepare
    | WorkOutCost
    | Trial
    | UseFit
    | ScreenAlone
    | BeginScreening
    | AdvanceScreening
    | Begin
    | Advance
    | EndEarly
    | Forget
)
