"""What a method tells a plan's screening, which judges rows that no one site can see whole."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sitefit_methods.formula.design import Design
from sitefit_methods.formula.expressions import SITE, Expression
from sitefit_methods.formula.frame import Flags, Frame, Indices, Selection
from sitefit_methods.formula.syntax import Call, Node, names_in
from sitefit_methods.interface import Arrays, Floats, Method, Place


@dataclass(frozen=True)
class Outline:
    """An analysis's shape. It is drawn from the study alone, so it is the same at every site."""

    selection: Selection
    design: Design | None
    columns: int  # for the rule `columns`
    numbers: int  # in the result, leaving out those that follow from the others
    others: tuple[Expression, ...] = ()  # that are summed too: the outcome, offsets and weights
    by: tuple[Expression, ...] = ()  # whose groups each have sums of their own
    has_products: bool = True  # of every two columns
    gives_table: bool = False  # with categorical terms alone, it sums over their table's cells
    shows_events: bool = False  # of each level, even beside terms that are measured
    has_idle_rows: bool = False  # see `Plannable.with_idle_rows`
    apart: tuple[Expression, ...] = ()  # like `by`, where the fit itself hides the small cells

    @property
    def terms(self) -> list[tuple[Expression, ...]]:
        terms = self.design.terms if self.design else ()
        return [tuple(part.variable for part in term.parts) for term in terms]

    @property
    def covariates(self) -> list[Expression]:
        return self.design.variables if self.design else []

    @property
    def status_variables(self) -> tuple[str, ...]:
        """Those that say whether a row has the event."""
        status = status_of(self.design.response) if self.design else None
        return tuple(names_in(status)) if status else ()

    @property
    def summed(self) -> list[Expression]:
        return list({e.label: e for e in (*self.covariates, *self.others, *self.by)}.values())

    @property
    def variables(self) -> tuple[str, ...]:
        """Those that are summed, and not only used to choose or group rows."""
        names = (name for each in self.summed for name in each.inputs if name != SITE)
        return tuple(dict.fromkeys(names))


def status_of(response: Node | None) -> Node | None:
    """The status in a plain Surv(), or else the whole of a formula's left side."""
    if isinstance(response, Call) and response.function == "Surv":
        return response.arguments[-1]
    return response


class Split(NamedTuple):
    """A division of rows into `size` cells, whether or not this site has a row in each."""

    label: str  # the master may be shown it, so it names no level: that could be a site
    codes: Indices
    size: int
    remedy: str = ""
    known: Flags | None = None  # the rows that are in any cell, if some lack a value


class OwnSums(NamedTuple):
    """The result is not a function of totals alone, so few sites' own sums could be solved for."""

    term: str
    enough_sites: int  # with fewer, each site's rows must be a cell of their own
    counts: bool  # this site has sums of that kind
    by: tuple[Expression, ...] = ()  # whose levels then divide that cell


class Block(NamedTuple):
    """Columns whose products are summed."""

    labels: Sequence[str]  # of each column's term
    matrix: Floats  # a row for each column; NaN stands for the column's pooled mean
    weights: Floats | None = None
    groups: Indices | None = None  # within the site, each with an intercept of its own
    outcomes: int = 0  # how many of the last columns are not terms
    own: str = ""  # the option that releases the site's own means, if one does
    is_separate: bool = False  # only each column's own squares are summed
    is_part: bool = False  # of the rows used, which may have no more than a cell's worth

    def within(self, rows: Flags) -> "Block":
        return self._replace(weights=np.where(rows, self.weights_or_ones, 0.0))

    @property
    def weights_or_ones(self) -> Floats:
        return np.ones(self.matrix.shape[1]) if self.weights is None else self.weights


class Plannable(Method):
    """A method that a plan may hold. The frames that it is given may have no rows."""

    needs_review = ""  # what it has that no follow-up may have
    precedent = ""  # what it has that a follow-up may have only if a planned analysis does

    @abstractmethod
    def outline(self) -> Outline: ...

    def events(self, frame: Frame) -> dict[str, Flags]:
        """The rows that the rule `events` counts."""
        return {}

    def parts(self, frame: Frame, place: Place) -> list[Split]:
        """Groups with sums of their own that the study does not declare, such as folds."""
        return []

    def cells(self, frame: Frame) -> list[Split]:
        """Released counts other than the terms' levels."""
        return []

    def exceptions(self, frame: Frame) -> list[Split]:
        """Divisions by missing values. The patients outside the largest cell are one cell."""
        return []

    def own_sums(self, frame: Frame) -> OwnSums | None:
        return None

    def with_idle_rows(self, columns: Arrays) -> Arrays:
        """The columns, changed so that a filter keeps any rows which would add nothing to the fit.

        Leaving those out changes only the number of rows, so levels are compared with them in. That
        holds if each level has rows with no event, since the events' totals may be plain ones.
        """
        return columns

    def blocks(self, frame: Frame, place: Place) -> list[Block]:
        """For the rule `leverage`."""
        return []
