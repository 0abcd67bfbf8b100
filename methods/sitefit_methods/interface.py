"""What every method provides: a site half that sees rows and a solver half that sees sums."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sitefit_policies.release import Kinds, Values
from sitefit_protocol.errors import StudyError
from sitefit_protocol.facts import DataFacts, Hiding, Need, QueryFacts
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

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
    smallest_cell: int  # the site's rule: what to look for, and for advice on how to pass it
    fewest_events: int
    is_pooled: bool = False  # the rules judge all sites' rows together
    is_judged: bool = False  # these rows have been, so of its facts a half needs only their number


@dataclass(frozen=True)
class Query:
    step: str
    shapes: Mapping[str, tuple[int, ...]]  # of the arrays that each site must release
    arrays: Arrays = field(default_factory=dict)
    is_charged: bool = True  # not if it is part of a whole that the steward agreed to share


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


class Column(NamedTuple):
    label: str
    inputs: tuple[str, ...]  # the variables that it is made from
    values: Floats  # one for each row used


@dataclass(frozen=True)
class Summed:
    """What a site's answers add up. The difference rule compares it between studies."""

    used: NDArray[np.bool_]
    columns: Iterable[Column] = ()
    groups: NDArray[np.intp] | None = None  # of the rows used, if each group has its own sums
    subsets: Iterable[NDArray[np.bool_]] = ()  # of the rows used, over which some column is summed


# Yields queries. Is sent each one's sums over all sites, or None if a site said "too far".
# The first sums that it is sent also hold "n", the pooled number of rows used.
# Returns the numbers that it found, as plain values. They have yet to pass `release`.
Solving = Generator[Query, Arrays | None, Values]


class SiteHalf(ABC):
    """One site's rows, ready to answer. The same query always gets the same answer."""

    facts: DataFacts
    used: NDArray[np.bool_]  # which of the table's rows are behind the answers
    patients: int = 0  # that those rows belong to, if a patient may have several

    def under(self, hiding: Hiding) -> "SiteHalf":
        """For one run. Only a method that hides entries has anything to change."""
        return self

    @abstractmethod
    def answer(self, query: Query) -> Answer: ...


class Method(ABC):
    """One analysis's computation. Building it checks the task and raises StudyError."""

    name: ClassVar[str]
    revision: ClassVar[int]  # raised whenever either half would give other numbers
    about: ClassVar[str]
    example: ClassVar[str]  # a commented study file
    may_end_early: ClassVar[bool] = False  # its last rounds add to an outcome that stands without
    shares_times: ClassVar[bool] = False  # or risk scores: among the workers, for each patient

    needs: tuple[Need, ...]
    columns: tuple[str, ...] = ()  # names for what the shares are about, which all parties compare

    def __init__(self, task: Task) -> None:
        self.task = task

    @classmethod
    def of(cls, task: Task) -> "Method":
        """A method whose options choose between two computations builds the other one here."""
        return cls(task)

    def under(self, hiding: Hiding) -> "Method":
        """For one run. Only a solver that hides entries has anything to change."""
        return self

    @abstractmethod
    def releases(self) -> tuple[str, ...]:
        """Exactly what leaves a site, in words for its steward."""

    def cautions(self) -> tuple[str, ...]:
        """What this study reveals beyond totals over all sites."""
        return ()

    @abstractmethod
    def effort(self) -> Effort: ...

    @abstractmethod
    def summed(self, table: Table) -> Summed:
        """Leaves `table` as it is. Raise DataError if the rows cannot be used."""

    @abstractmethod
    def site(self, table: Table, place: Place) -> SiteHalf:
        """Raise DataError if the rows cannot be used."""

    @abstractmethod
    def solve(self) -> Solving:
        """Raise FitError if the sums allow no answer. Every party runs this on the same sums."""

    @abstractmethod
    def result_kinds(self) -> Kinds:
        """The kind of each key that `solve` may return. A key with no kind does not leave."""

    @abstractmethod
    def present(self, values: Values) -> Outcome:
        """Build the tables, charts and sentences from the released values alone.

        `values` is what `release` let through of what `solve` returned, with the counts of rows.
        Numbers that follow from those, such as a p-value or an interval, are worked out here.
        """

    def predict(self, values: Mapping[str, Any], table: Table, kind: str | None) -> Arrays:
        """Apply a finished fit to the investigator's own rows; NaN where a value is missing."""
        raise StudyError(f"The method {self.name} makes no predictions.")

    def predictors(self) -> tuple[Need, ...]:
        """The columns that `predict` needs."""
        return ()
