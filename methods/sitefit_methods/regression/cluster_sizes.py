"""For a model that weighs each cluster by its number of rows, as mixed models and GEE do."""

import numpy as np

from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Frame
from sitefit_policies.declaration import Division

_LONGEST = 255  # rows; longer clusters count as one size
_UNEVEN = (
    "The result weighs patients by their number of rows, and only one or two have another number "
    "than the rest. Use a plain glm with cluster(), or a `where` that leaves all with the same "
    "visits."
)


def by_size(frame: Frame, cluster: Expression) -> Division:
    """Among a declaration's `exceptions`, since the few clusters of an unusual size stand out."""
    codes = frame.groups([cluster])
    sizes = np.minimum(np.bincount(codes)[codes], _LONGEST)
    return Division(
        f"the number of rows by {cluster.label}",
        sizes,
        _LONGEST + 1,
        lambda row: f"Groups of {sizes[row]} rows",
        _UNEVEN,
    )
