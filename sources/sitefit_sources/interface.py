"""What reading any source gives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sitefit_protocol.advice import Text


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
