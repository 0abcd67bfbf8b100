"""All that the worker may ask of a compute process."""

from typing import Any

from sitefit_methods.interface import Place
from sitefit_policies.boundaries import UsedBoundary
from sitefit_policies.facts.records import RowFact
from sitefit_policies.history.sketches.sketches import Sketch, Sketching
from sitefit_policies.screening import ScreeningStep, Thresholds
from sitefit_policies.withheld import Hiding, Withheld
from sitefit_protocol.counts import CountRequest
from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Cost, DataFacts, Description, QueryFacts
from sitefit_protocol.messages import WireQuery
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.own_results import OwnResult
from sitefit_protocol.study import Analysis, StudySpec
from sitefit_runtime.calls import Call


class Confinement(Record, frozen=True, kw_only=True):
    """The first frame, which holds nothing from outside."""

    memory_bytes: int
    threads: int
    sandboxed: bool


class Prepared(Record, frozen=True, kw_only=True):
    size: DataFacts
    facts: tuple[RowFact, ...]  # of this site's rows alone
    hides_a_group: bool  # as a table of this site's rows alone would
    is_all_categorical: bool  # and its result is nothing but sums over their table
    sketch: Sketch


class Evaluated(Record, frozen=True, kw_only=True):
    query: WireQuery
    values: bytes  # float64
    facts: QueryFacts
    is_charged: bool


class Advanced(Record, frozen=True, kw_only=True):
    """One of the two."""

    evaluated: Evaluated | None = None
    outcome: Outcome | None = None
    # With the outcome of a rounded plan: for the analyses that use this fit. They never leave.
    exact_coefficients: list[float | None] | None = None
    own_result: OwnResult | None = None  # for this site's steward. It never leaves either


class ExactCount(Record, frozen=True):
    meaning: bytes  # of its filter, in one spelling
    patients: int


class IsConfined(Call[bool], frozen=True, kw_only=True):
    pass


class Describe(Call[Description], frozen=True, kw_only=True):
    study: StudySpec


class AddFollowUp(Call[Description], frozen=True, kw_only=True):
    """From then on, later calls may give its key as their `analysis`."""

    name: str
    definition: Analysis
    approved: tuple[str, ...]  # the analyses whose terms it may use
    allows_lighter_rules: bool


class SetEarlierBoundaries(Call[None], frozen=True, kw_only=True):
    """Before a follow-up is screened: where earlier results have divided each variable."""

    analysis: str
    boundaries: dict[str, tuple[UsedBoundary, ...]]


class Load(Call[None], frozen=True, kw_only=True):
    """Followed by one frame for each column, and one for any row ids."""

    rows: int
    columns: tuple[str, ...]
    has_ids: bool
    place: Place


class CountPatients(Call[list[ExactCount]], frozen=True, kw_only=True):
    """Of a catalogue: its patients under the filter, and then those who lack each variable."""

    request: CountRequest


class Prepare(Call[Prepared], frozen=True, kw_only=True):
    analysis: str  # here and below, the key of its description
    thresholds: Thresholds
    sketching: Sketching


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
    thresholds: Thresholds


class BeginScreening(Call[ScreeningStep], frozen=True, kw_only=True):
    run: str
    analysis: str
    thresholds: Thresholds
    with_rows: bool = True  # or this site takes part as if it had none


class AdvanceScreening(Call[ScreeningStep], frozen=True, kw_only=True):
    run: str
    totals: bytes


class Begin(Call[Advanced], frozen=True, kw_only=True):
    run: str
    analysis: str
    hiding: Hiding


class Withhold(Call[None], frozen=True, kw_only=True):
    """What a single study's result withholds, which the sites agree on in its first round."""

    run: str
    withheld: Withheld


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
    | SetEarlierBoundaries
    | Load
    | CountPatients
    | Prepare
    | WorkOutCost
    | Trial
    | UseFit
    | ScreenAlone
    | BeginScreening
    | AdvanceScreening
    | Begin
    | Withhold
    | Advance
    | EndEarly
    | Forget
)
