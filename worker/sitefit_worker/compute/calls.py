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
    """What a compute process finds when it screens one analysis on this site's rows alone."""

    size: DataFacts
    facts: tuple[RowFact, ...]  # of this site's rows alone
    hides_a_group: bool  # as a table of this site's rows alone would
    is_all_categorical: bool  # and its result is nothing but sums over their table
    sketch: Sketch


class Evaluated(Record, frozen=True, kw_only=True):
    """This site's answer to one query, before it is masked."""

    query: WireQuery
    values: bytes  # float64
    facts: QueryFacts
    is_charged: bool


class Advanced(Record, frozen=True, kw_only=True):
    """Where a fit stands: it has the answer to its next query, or else its outcome."""

    evaluated: Evaluated | None = None
    outcome: Outcome | None = None
    # With the outcome of a rounded plan: for the analyses that use this fit. They never leave.
    exact_coefficients: list[float | None] | None = None
    own_result: OwnResult | None = None  # for this site's steward. It never leaves either


class ExactCount(Record, frozen=True):
    """How many of this site's patients meet one filter, before any noise is added."""

    meaning: bytes  # of its filter, in one spelling
    patients: int


class IsConfined(Call[bool], frozen=True, kw_only=True):
    """Asks the process to try to open a file, and to say whether that was forbidden."""


class Describe(Call[Description], frozen=True, kw_only=True):
    """Gives the process its study, and asks what the study needs and releases."""

    study: StudySpec


class AddFollowUp(Call[Description], frozen=True, kw_only=True):
    """Checks a follow-up and describes it. Later calls may give its key as their `analysis`."""

    name: str
    definition: Analysis
    approved: tuple[str, ...]  # the analyses whose terms it may use
    allows_lighter_rules: bool


class SetEarlierBoundaries(Call[None], frozen=True, kw_only=True):
    """Tells a follow-up's screening where earlier results have divided each variable."""

    analysis: str
    boundaries: dict[str, tuple[UsedBoundary, ...]]


class Load(Call[None], frozen=True, kw_only=True):
    """Gives the process its rows. One frame follows for each column, and one for any row ids."""

    rows: int
    columns: tuple[str, ...]
    has_ids: bool
    place: Place


class CountPatients(Call[list[ExactCount]], frozen=True, kw_only=True):
    """Counts a catalogue's patients under a filter, and then those who lack each variable."""

    request: CountRequest


class Prepare(Call[Prepared], frozen=True, kw_only=True):
    """Screens an analysis on this site's rows alone, and makes the sketch of its extract."""

    analysis: str  # here and below, the key of its description
    thresholds: Thresholds
    sketching: Sketching


class WorkOutCost(Call[Cost], frozen=True, kw_only=True):
    """Asks how many numbers one fit of an analysis is expected to release."""

    analysis: str
    seconds: float  # that its trial fit may take


class Trial(Call[Outcome], frozen=True, kw_only=True):
    """Fits an analysis on this site's rows alone, for the steward."""

    analysis: str


class UseFit(Call[None], frozen=True, kw_only=True):
    """Gives an analysis the result of the earlier one that it needs, for the rest of the run."""

    run: str
    analysis: str
    values: dict[str, Any]


class ScreenAlone(Call[ScreeningStep], frozen=True, kw_only=True):
    """Takes all the steps of a screening, on this site's rows alone."""

    run: str
    analysis: str
    thresholds: Thresholds


class BeginScreening(Call[ScreeningStep], frozen=True, kw_only=True):
    """Starts a screening with the other sites, and asks for its first step."""

    run: str
    analysis: str
    thresholds: Thresholds
    with_rows: bool = True  # or this site takes part as if it had none


class AdvanceScreening(Call[ScreeningStep], frozen=True, kw_only=True):
    """Gives a screening all sites' totals, and asks for its next step."""

    run: str
    totals: bytes


class Begin(Call[Advanced], frozen=True, kw_only=True):
    """Starts a fit, and asks for the answer to its first query."""

    run: str
    analysis: str
    hiding: Hiding


class Withhold(Call[None], frozen=True, kw_only=True):
    """Says what a single study's result withholds, which the sites agree on in its first round."""

    run: str
    withheld: Withheld


class Advance(Call[Advanced], frozen=True, kw_only=True):
    """Gives a fit all sites' totals, and asks for its next answer or its outcome."""

    run: str
    totals: bytes | None  # float64; None after "too far"


class EndEarly(Call[Advanced], frozen=True, kw_only=True):
    """Asks for an outcome from the rounds so far, since the budget is spent. There may be none."""

    run: str


class Forget(Call[None], frozen=True, kw_only=True):
    """Frees all that the process keeps for one analysis of a run."""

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
