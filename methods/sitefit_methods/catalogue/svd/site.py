"""The SVD's site half. Every answer is a function of the columns' totals and cross-products."""

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.formula.design import Design
from sitefit_methods.formula.frame import Frame
from sitefit_methods.interface import Answer, Floats, Query, SiteHalf
from sitefit_methods.moments import Columns
from sitefit_protocol.facts import Load, QueryFacts


class SvdSiteHalf(SiteHalf):
    def __init__(self, design: Design, frame: Frame) -> None:
        self._columns = Columns(frame.checked_matrix(design))
        self.used, self.dropped = frame.used, frame.dropped

    def answer(self, query: Query) -> Answer:
        columns = self._columns
        if query.step == "totals":
            return Answer({"sums": columns.sums()})
        centre = query.arrays["centre"]
        if query.step == "squares":
            return Answer({"squares": columns.squares(centre)})
        shift = columns.centres - centre
        if query.step == "products":
            return Answer({"products": algebra.pack(algebra.products_about(columns.matrix, shift))})
        directions = query.arrays["directions"]
        if query.step == "multiply":
            return self._multiply(directions, shift)
        products = np.zeros((len(directions),) * 2)
        for block in algebra.blocks(columns.matrix):
            products += algebra.gram(directions @ (columns.matrix[:, block] + shift[:, None]))
        return Answer({"products": algebra.pack(products)})

    def _multiply(self, directions: Floats, shift: Floats) -> Answer:
        matrix = self._columns.matrix
        scores = directions @ matrix
        # A direction on which one row alone stands out would return that row.
        shares = np.abs(scores).max(axis=1) ** 2 / np.maximum(algebra.squares(scores), 1e-300)
        scores += (directions @ shift)[:, None]
        squares = scores**2
        load = Load(float(squares.max()), float(squares.sum(axis=1).mean()))
        images = scores @ matrix.T + np.outer(scores.sum(axis=1), shift)
        return Answer({"images": images}, QueryFacts(top_weight=float(shares.max()), loads=(load,)))
