"""What an analysis hands in for a round, and what it hears back."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from sitefit_methods.interface import Floats
from sitefit_policies.judge import Refused
from sitefit_protocol import fixedpoint
from sitefit_protocol.messages import WireQuery
from sitefit_protocol.sealed.messages import Objection
from sitefit_worker.state.ledger import Charge

OVERFLOW = Objection("overflow", "", "A sum is too large to carry. Rescale the largest variables.")


@dataclass(kw_only=True)
class OwnTurn:
    """This site's part in a round, for one analysis. It is not yet masked."""

    query: WireQuery
    values: Floats
    note: bytes = b""  # for the other sites' workers
    too_far: str = ""  # the rule that refuses this one step of a fit
    objections: tuple[Objection, ...] = ()  # these end the analysis
    charge: Charge | None = None  # what the budget must cover before the values leave

    def __post_init__(self) -> None:
        if not (self.too_far or fixedpoint.fits(self.values)):
            self.objections = (*self.objections, OVERFLOW)

    @property
    def has_share(self) -> bool:
        """Whether the values may leave. With a refusal of either kind, they stay at this site."""
        return not (self.too_far or self.objections)


class Totals(NamedTuple):
    """What a round gave for one analysis, when no site objected."""

    values: Floats | None  # None if a site said "too far"
    too_far: tuple[str, str]  # its rule, and its name unless the plan is pooled
    notes: dict[str, bytes]  # by site id


RoundResult: TypeAlias = Totals | Refused
