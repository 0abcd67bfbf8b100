"""All that the worker may ask of a compute process."""

from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Cost, DataFacts, Description, QueryFacts
from sitefit_protocol.messages import WireQuery
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import StudySpec
from sitefit_runtime.calls import Call
from sitefit_worker.differencing.terms import TermsSketch


class Confinement(Record, frozen=True, kw_only=True):
    """The first frame, which holds nothing from outside."""

    memory_bytes: int
    threads: int
    sandboxed: bool


class Loaded(Record, frozen=True, kw_only=True):
    facts: DataFacts
    used: bytes  # one bit for each row
    terms: TermsSketch | None = None


class Evaluated(Record, frozen=True, kw_only=True):
    query: WireQuery
    values: bytes  # float64
    facts: QueryFacts


class IsConfined(Call[bool], frozen=True, kw_only=True):
    pass


class Describe(Call[Description], frozen=True, kw_only=True):
    study: StudySpec


class Sketching(Record, frozen=True, kw_only=True):
    origins: dict[str, str]
    salt: str
    has_ids: bool


class Load(Call[Loaded], frozen=True, kw_only=True):
    """Followed by one frame for each column, and one for any row ids."""

    rows: int
    columns: tuple[str, ...]
    position: int
    smallest_cell: int
    fewest_events: int
    sketching: Sketching | None = None


class WorkOutCost(Call[Cost], frozen=True, kw_only=True):
    seconds: float  # that its trial fit may take


class Trial(Call[Outcome], frozen=True, kw_only=True):
    pass


class Begin(Call[Evaluated], frozen=True, kw_only=True):
    run: str


class Advance(Call[Evaluated], frozen=True, kw_only=True):
    run: str
    totals: bytes | None  # float64; None after "too far"


class Forget(Call[None], frozen=True, kw_only=True):
    run: str


ComputeCall = IsConfined | Describe | Load | WorkOutCost | Trial | Begin | Advance | Forget
