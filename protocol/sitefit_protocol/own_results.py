"""What an analysis shows one site's steward about that site's own patients.

It is kept in the worker's sealed state, and is read only through the admin socket. No message to a
master, a partner or a hub has a field that could hold it.
"""

from sitefit_protocol.encoding import Record
from sitefit_protocol.outcome import Grid

# A site that truly does as expected lies beyond these many standard errors, on either side, once in
# twenty times and once in five hundred.
INNER_LIMIT, OUTER_LIMIT = 1.96, 3.09


class FunnelPoint(Record, frozen=True, kw_only=True):
    observed: int  # events
    expected: float
    variance: float  # of the number of events, if each patient has the predicted risk

    @property
    def z(self) -> float:
        return float((self.observed - self.expected) / self.variance**0.5)


class OwnResult(Record, frozen=True, kw_only=True):
    table: Grid
    remarks: tuple[str, ...] = ()
    point: FunnelPoint | None = None
    at: float = 0.0  # when the analysis ended, which the worker fills in
