"""A site's rows as a centred matrix, for the methods that have no outcome."""

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.formula.design import PLACE, Design
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.interface import Floats


def require_terms_only(design: Design) -> None:
    if design.response is not None or not design.names:
        refuse(PLACE, "this method takes terms and no outcome", "Write it as ~ a + b.")


class Columns:
    """Kept about their own centre, so that a large mean costs no digits."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix
        self.rows = matrix.shape[1]
        self.centres = algebra.centre_in_place(matrix)
        self._residues = matrix.sum(axis=1)
        self._squares = algebra.squares(matrix)

    def sums(self) -> Floats:
        return np.asarray(self._residues + self.rows * self.centres)

    def squares(self, centre: Floats) -> Floats:
        shift = self.centres - centre
        return np.asarray(self._squares + shift * (2 * self._residues + self.rows * shift))
