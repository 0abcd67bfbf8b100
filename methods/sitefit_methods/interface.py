"""What a method's two halves exchange: a site half sees rows, and a solver sees only sums."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sitefit_policies.result_kinds import Values
from sitefit_policies.scope import Scope
from sitefit_policies.withheld import Hiding
from sitefit_protocol.facts import QueryFacts

Floats = NDArray[np.float64]
Arrays = dict[str, Floats]


@dataclass(frozen=True)
class Table:
    """A site's columns, one per `Need`. A site half may empty `columns` to save memory."""

    rows: int
    columns: Arrays
    position: int = 0  # of the site among the study's, which is the value of site()

    def copy(self) -> "Table":
        """With the same arrays, so that a site half can empty it."""
        return Table(self.rows, dict(self.columns), self.position)


@dataclass(frozen=True)
class Place:
    """Where a site half runs."""

    position: int  # among the study's sites
    smallest_cell: int  # the site's rule, below which its count of dropped rows is hidden
    scope: Scope


@dataclass(frozen=True)
class Query:
    step: str
    shapes: Mapping[str, tuple[int, ...]]  # of the arrays that each site must release
    arrays: Arrays = field(default_factory=dict)
    is_charged: bool = True  # not if it is part of a whole that the steward agreed to share
    # The result stands without this answer, so a spent budget costs only the part that needs it.
    is_optional: bool = False


@dataclass(frozen=True)
class Answer:
    arrays: Arrays
    facts: QueryFacts = field(default_factory=QueryFacts)


@dataclass(frozen=True)
class Effort:
    """The numbers that a fit asks of each site. A site answers for one fit, and no more."""

    once: int  # in the rounds that every fit has, apart from its steps
    optional: int = 0  # in the rounds that only some data call for
    step: int = 0  # in one step, if the solver iterates
    step_names: tuple[str, ...] = ()  # of the queries that are such steps
    usual_steps: int = 0  # that a short fit takes
    spare_steps: int = 3  # that the pooled fit may take beyond a fit to one site's rows
    most_steps: int = 0  # of a long fit, where the two above would not cover it


# Yields queries. Is sent each one's sums over all sites, or None if a site said "too far".
# The first sums that it is sent also hold "n", the pooled number of rows used.
# Returns the numbers that it found, as plain values. They have yet to pass `release`.
Solving = Generator[Query, Arrays | None, Values]


class SiteHalf(ABC):
    """One site's rows, ready to answer. The same query always gets the same answer."""

    used: NDArray[np.bool_]  # which of the table's rows are behind the answers
    dropped: int  # rows that meet `where`, but lack a value
    patients: int = 0  # that those rows belong to, if a patient may have several
    clusters: int = 0  # that those rows are in, if the formula has any

    @property
    def rows_used(self) -> int:
        return int(np.count_nonzero(self.used))

    def under(self, hiding: Hiding) -> "SiteHalf":
        """For one run. Only a method that hides entries has anything to change."""
        return self

    @abstractmethod
    def answer(self, query: Query) -> Answer: ...
