"""What reading any source gives, and what a survey of one is asked."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sitefit_protocol.advice import Text
from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Need
from sitefit_protocol.study import Variable
from sitefit_sources.places import Places


@dataclass(frozen=True)
class Extract:
    rows: int
    columns: dict[str, NDArray[np.float64]]  # one per Need, under the study's name for it
    # The rest lets the difference rule compare two extracts of one source.
    origins: dict[str, str]  # per variable, the local column or columns behind it
    row_ids: NDArray[np.uint64] | None  # a stable hash of each row's record id, if there is one
    edition: str  # equal only if the source had the same rows in the same order; "" if unknown
    identifiers: tuple[str, ...] = ()  # variables drawn from fields marked as identifiers
    notes: tuple[Text, ...] = ()  # for the steward: what was detected or assumed
    places: Places = field(default_factory=Places)


class Wanted(Record, frozen=True):
    need: Need
    declared: Variable
    is_outcome: bool  # a number that must be 0 or 1
