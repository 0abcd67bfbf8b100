"""What a method says about its rows. Sources and rules act on these without knowing the method.

Facts stay inside a site: only the steward ever sees them.
"""

from typing import Literal

import msgspec

from sitefit_protocol.encoding import Record, canonical, sha256

LOADS = 2


class Need(Record, frozen=True):
    """A column that a study needs. It arrives as float64, with NaN for missing.

    number: the value, true and false being 1 and 0. factor: the index into `levels`.
    group: any code that is equal where the source's values are equal.
    """

    name: str
    kind: Literal["number", "factor", "group"]
    levels: tuple[str, ...] = ()
    is_event: bool = False  # a factor of two levels, which a source may also write as 0 and 1


class DataFacts(Record, frozen=True, kw_only=True):
    """How much of a site's data an analysis uses."""

    rows: int  # used, after `where` and missing values
    dropped: int = 0  # met `where` but had a missing value
    held: int = 0  # numbers behind the shares: rows times model and outcome columns
    variables: int = 0  # that those columns are made from; 0 if each column is one

    @property
    def unknowns(self) -> int:
        """What someone who solves for the rows must find. Ten spline columns are one age."""
        return min(self.held, self.rows * self.variables or self.held)


class Load(Record, frozen=True):
    top: float  # the heaviest row's weight
    total: float

    @property
    def share(self) -> float:
        return self.top / self.total if self.total else 0.0


class QueryFacts(Record, frozen=True, kw_only=True):
    likelihood_drop: float = 0.0  # below the site's null model, per event or row
    top_weight: float = 0.0  # the heaviest row's part of the total weight
    # The same two as sums, for when they are judged on all sites' rows together.
    loss: float = 0.0  # the log-likelihood's fall below the null model's
    basis: float = 0.0  # what that is measured against: events, rows, or the null deviance
    loads: tuple[Load, ...] = ()  # one for each way of weighing rows, and at most LOADS


class Limits(Record, frozen=True, kw_only=True):
    """Of the rules that a table or curve meets by hiding entries. The defaults hide nothing."""

    cell: int = 1
    events: int = 1
    leverage: float = 1.0
    allows_lighter_rules: bool = False  # for a plan whose results are rounded


class Cost(Record, frozen=True, kw_only=True):
    """The numbers that one honest fit takes from a site."""

    likely: int  # with fewer, it will hardly finish
    ample: int  # with a few steps to spare
    longest: int  # even if other sites' rows make it hard


class Purpose(Record, frozen=True):
    """What a method's analyses are for, in words for a steward who may know no statistics."""

    one: str = "another analysis"  # it completes "They want ..."
    several: str = "other analyses"  # it completes "They want 3 ..."


class Description(Record, frozen=True, kw_only=True):
    """A study, or one of its analyses, in plain words, drawn from the study alone."""

    about: str
    revision: int
    needs: tuple[Need, ...]
    releases: tuple[str, ...]
    cautions: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()  # what the shares are about, in their order
    # Of an analysis:
    purpose: Purpose = Purpose()
    key: str = ""  # equal for two only if they compute the same, at the same sites
    numbers: int = 0  # in its result, leaving out those that follow from the others
    summed: tuple[str, ...] = ()  # the variables that it adds up
    gives_table: bool = False  # of three covariates or more, if they prove to be categorical
    shares_times: bool = False  # workers see each event's time, or each patient's risk score
    # Of a whole study:
    outcomes: tuple[str, ...] = ()  # numbers that must be 0 or 1, though no event is declared
    analyses: "dict[str, Description]" = msgspec.field(default_factory=dict)

    @property
    def design(self) -> str:
        """Equal for two parties only if they would add like columns."""
        return sha256(canonical(self.columns))[:32]
