"""Newton's method for a variance, whose best value may be zero.

The fit moves its square root. The likelihood is the same at a root and at minus that root, so zero
is an ordinary optimum and no boundary. The price is that the likelihood need not be concave there.
"""

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.interface import Floats
from sitefit_methods.regression.newton import restricted_inverse

ZERO = 1e-4  # a smaller root is what is left of the way to zero
DRIFTS_WITHIN = 0.5  # standard errors; until then a root grows steadily, as if to infinity

_LEAST_OUTWARD = 0.25  # a step away from zero may always be this long
_LONGEST, _SHORTENED = 1.2, 0.7  # of the roots' size; a step of exactly 1 could land on a saddle
_FLAT = 1e-9  # of the largest curvature, each in its own root's size


def with_safe_steps(information: Floats, score: Floats, roots: Floats) -> Floats:
    """The information, with more curvature where its step for the `roots` would go astray.

    They are the last coefficients. Near an optimum nothing changes.
    """
    fixed = len(score) - len(roots)
    inner, border = information[:fixed, :fixed], information[:fixed, fixed:]
    try:
        pulled = border.T @ restricted_inverse(inner, algebra.independent_columns(inner))
    except np.linalg.LinAlgError:
        return information
    curvatures, directions = np.linalg.eigh(information[fixed:, fixed:] - pulled @ border)
    slopes = (score[fixed:] - pulled @ score[:fixed]) @ directions
    along, nearby = roots @ directions, np.clip(np.linalg.norm(roots), 1e-12, _LEAST_OUTWARD)
    size = np.maximum(np.abs(along), np.where(slopes * along >= 0, _LEAST_OUTWARD, nearby))
    is_safe = np.abs(slopes) < _LONGEST * size * curvatures
    wanted = np.where(is_safe, curvatures, np.abs(slopes) / (_SHORTENED * size))
    wanted = np.maximum(wanted, _FLAT * max(float((wanted * size**2).max()), 1) / (size + 1) ** 2)
    changed = information.copy()
    changed[fixed:, fixed:] += directions * (wanted - curvatures) @ directions.T
    return changed
