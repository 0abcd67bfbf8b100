"""What a method says that its result reveals. The rules know nothing else about a method.

A result is made from sums over patients. So a method declares those sums, and how each one can be
had from the result. It must declare what the result *determines*, and not only what it prints. For
example, the model `died ~ treated + dialysis` prints no count of the treated patients on dialysis.
But the inverse of its covariance matrix holds a sum over exactly those patients.

No field of a `Declaration` has a default, so that nothing is left out by oversight. It describes
one site's rows. Its shape, meaning all but the values in its arrays, depends on the study alone.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from sitefit_policies.arrays import Flags, Floats, Indices
from sitefit_policies.boundaries import Boundary
from sitefit_policies.matrices import Matrix
from sitefit_policies.result_kinds import Kinds
from sitefit_policies.sum_routes import Route

Columns = Mapping[str, Floats]  # of a site's table, by variable. NaN is a missing value
# How a term is made from its inputs. For example, relevel(stage, 2) is "with another reference",
# and the weights or scores that an earlier analysis gives are "from a fit".
Form = Literal["as it is", "with another reference", "logarithm", "from a fit", "other"]

SITE = "\0site"  # the input of site(), which no variable can be called


@dataclass(frozen=True, kw_only=True, eq=False)
class Variable:
    """Something that has a value in each row, such as `age`, `log(marker)` or `stage`."""

    label: str
    inputs: tuple[str, ...]  # the study's variables that it is made from
    kind: Literal["categories", "number", "spline"]
    levels: tuple[str, ...]  # the categories, or the names of a spline's columns
    evaluate: Callable[[Columns], Floats]  # a category is given as its place among the levels
    # The conditions inside it. `marker` less `pmin(marker, 9)` is a sum over the rows above 9.
    cut_points: "Callable[[], Iterable[Variable]]"
    form: Form
    crossed: int  # how many factors it combines, as interaction(a, b) combines two
    condition: "Condition | None"  # set if it is a plain condition, or a cut() of one variable


class Condition(NamedTuple):
    """Divides the patients by comparing one variable with constants, as `age >= 75` does."""

    subject: Variable
    boundaries: tuple[Boundary, ...]  # none if it only asks whether the value is missing
    has_round_numbers: bool  # of at most two significant digits


@dataclass(frozen=True, eq=False)
class Subset:
    """Some of the rows that are used, such as those with an event."""

    label: str  # for messages
    definition: str  # equal for two subsets only if they are chosen in the same way
    inputs: tuple[str, ...]
    flags: Flags


# Factors that are multiplied together, such as `treated:age`. The empty term is the constant 1.
Term = tuple[Variable | Subset, ...]
EVERYONE: Term = ()


@dataclass(frozen=True)
class Sums:
    """Each term of `left` times each term of `right`, summed over the patients.

    A factor with categories divides the patients, and a number is summed within each division. So
    `treated` times `age` is the total age in each arm, and `treated` times `sex` is four counts.
    """

    left: Sequence[Term]
    right: Sequence[Term]
    route: Route
    # A sum that is PRINTED is taken to be exact even in a rounded result, as a count is. Set this
    # if it takes every digit to get the sum.
    is_hidden_by_rounding: bool = False
    # It is OPTIONAL, and is a count that a model shows exactly under the lighter rules. Under any
    # other rules it is not shown. It is withheld if it is small, or would give a small one away.
    is_optional_count: bool = False


class Division(NamedTuple):
    """The used rows divided into `size` cells, whether or not this site has a row in each."""

    label: str  # the investigator may be shown it, so it names no level: that could be a site
    codes: Indices
    size: int
    describe: Callable[[int], str]  # for the steward: the cell that this row is in
    remedy: str = ""  # if the rule's usual remedy would not help
    known: Flags | None = None  # the rows that are in any cell, unless all are
    advise_steward: Callable[[int], str] | None = None  # given the smallest cell that is allowed
    is_hidden_by_rounding: bool = False  # under the lighter rules, the result shows no cell of it


class Block(NamedTuple):
    """Columns whose products are summed. The rule `leverage` asks if they single out a patient."""

    labels: Sequence[str]  # of each column's term
    matrix: Matrix  # a row for each column; NaN stands for the column's mean
    weights: Floats | None = None
    groups: Indices | None = None  # within the site, each with an intercept of its own
    outcomes: int = 0  # how many of the last columns are not terms
    own_option: str = ""  # the option that releases the site's own means, if one does
    is_separate: bool = False  # only each column's own squares are summed
    is_part: bool = False  # it covers one group or fold, which may have few rows
    is_hidden_by_rounding: bool = False  # it takes every digit to get these sums, as for one fold

    def within(self, rows: Flags) -> "Block":
        return self._replace(weights=np.where(rows, self.weights_or_ones, 0.0))

    @property
    def weights_or_ones(self) -> Floats:
        return np.ones(self.matrix.shape[1]) if self.weights is None else self.weights


class Column(NamedTuple):
    """One column that is added up, for the site's sketch of this analysis."""

    label: str
    inputs: tuple[str, ...]
    values: Floats  # one for each row used


class SubgroupCondition(NamedTuple):
    """One part of an analysis's own `where`, which is split at each `&`."""

    text: str
    chooses_declared_levels: bool  # as `stage == "II"` does
    axis: Callable[[], Variable]  # what it cuts: that variable, or else the condition itself
    plain: Condition | None


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Which of a site's rows an analysis uses, and what its formula makes of them."""

    columns: Columns  # of all the site's rows
    used: Flags
    dropped: int  # rows that meet the filters, but lack a value
    values: Mapping[str, Floats]  # of each variable below on the used rows, by label
    variable_count: int  # of the study's variables that those are made from
    patients: Indices | None  # a code for each of the site's rows, if a patient may have several
    clusters: Indices | None  # a code for each used row, if rows are summed by cluster

    terms: tuple[tuple[Variable, ...], ...]  # the formula's right side
    others: tuple[Variable, ...]  # the outcome, and any offsets and weights
    groups: tuple[Variable, ...]  # every sum is taken within each combination of their levels
    adjustments: tuple[str, ...]  # as written, such as "strata(sex)" or "offset(log(years))"
    summed_columns: Callable[[], Iterable[Column]]

    filters: tuple[Variable, ...]
    filter_texts: tuple[str, ...]
    subgroup: tuple[SubgroupCondition, ...]
    times: Condition | None  # of a curve, which counts the patients on each side of those times
    left_out: Callable[[Columns], Mapping[str, Flags]]  # by label: the rows that lack its value
    optional: frozenset[str]  # the labels that a used row may lack

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.used))

    @cached_property
    def covariates(self) -> list[Variable]:
        return list({each.label: each for term in self.terms for each in term}.values())

    @cached_property
    def summed(self) -> list[Variable]:
        return list({e.label: e for e in (*self.covariates, *self.others, *self.groups)}.values())

    @cached_property
    def conditions(self) -> list[Condition]:
        """The plain ones in its own `where`, its terms, its outcome and its times."""
        found = [*(e.plain for e in self.subgroup), *(e.condition for e in self.summed), self.times]
        return [each for each in found if each is not None]

    @cached_property
    def summed_inputs(self) -> tuple[str, ...]:
        """The study's variables that are summed, and not only used to choose rows."""
        names = (name for each in self.summed for name in each.inputs if name != SITE)
        return tuple(dict.fromkeys(names))


class SiteTotals(NamedTuple):
    """The result weighs each site's totals differently, so a few sites' could be solved for."""

    term: str
    enough_sites: int  # with fewer sites, each site's rows must be a cell of their own
    has_any: bool  # this site has sums of that kind
    by: tuple[Variable, ...]  # whose levels then divide that cell


@dataclass(frozen=True, kw_only=True)
class SpecialGroups:
    """Groups of patients that a method treats differently, though no term of its formula does."""

    folds: Sequence[Division]  # every sum is also taken within each of their cells
    counted: Sequence[Division]  # the result gives each cell's count, or a sum over it
    exceptions: Sequence[Division]  # the patients outside the largest cell stand out together
    site_totals: SiteTotals | None
    random_effect_for: str  # the clusters' label, if each cluster has an effect of its own
    # Changes the columns so that a filter keeps rows which would add nothing to the fit, such as
    # patients who were censored at time 0. Leaving those out changes only the number of rows.
    with_idle_rows: Callable[[Columns], Columns] | None


NO_SPECIAL_GROUPS = SpecialGroups(
    folds=(), counted=(), exceptions=(), site_totals=None, random_effect_for="", with_idle_rows=None
)


class TableEntries(NamedTuple):
    """The result describes each term on its own rows, and can leave any entry out."""


class CurveEntries(NamedTuple):
    """The result is a curve for each group, and can leave out any point or count."""

    events: Subset
    times_asked: int  # or 0, for as many times as the rules allow
    numbers_per_point: int
    # The time, if a restricted mean gives each group's total of it.
    totalled: Variable | None = None


class Size(NamedTuple):
    columns: int  # that the model has, for the rule `columns`
    values_per_row: int  # that enter the sums, for the rule `budget`
    numbers: int  # in the result, less those that follow from others, for the rule `allowance`


class AsFollowUp(NamedTuple):
    """Each is a few words that name something about the analysis, or "" if there is none."""

    needs_review: str  # no follow-up may have this, except under the lighter rules
    needs_precedent: str  # a follow-up may have this only if an approved analysis has it


@dataclass(frozen=True, kw_only=True)
class Declaration:
    rows: Rows
    events: Sequence[Subset]  # the groups that the rule `events` counts
    sums: Sequence[Sums]
    blocks: Sequence[Block]
    # Further columns and weights that a fit to this site's rows alone would have, such as its
    # residuals. They are judged wherever a site is judged alone.
    blocks_of_own_fit: Callable[[], Iterable[Block]]
    special_groups: SpecialGroups
    hides: TableEntries | CurveEntries | None  # what it can leave out in place of being refused
    # With only categorical terms, the result is nothing but equations in their table's counts.
    is_sums_over_cells: bool
    # The outcomes whose logarithms are summed in a likelihood or deviance of the result.
    logarithms_summed: Sequence[Variable]
    shares_patient_values: bool  # the workers see each event's time, or each patient's score
    as_follow_up: AsFollowUp
    size: Size
    result: Kinds

    def __post_init__(self) -> None:
        """A method that leaves its own terms out has not declared what it reveals."""
        terms = (term for each in self.sums for term in (*each.left, *each.right))
        declared = {factor.label for term in terms for factor in term}
        if not self.sums or any(each.label not in declared for each in self.rows.covariates):
            raise ValueError("the method declares no sums, or none for one of its terms")
        if self.rows.terms and not (self.blocks or self.hides is not None):
            raise ValueError("the method sums its terms, but declares no block of their columns")

    @property
    def multiplies_terms(self) -> bool:
        """Whether the product of two different terms is summed."""
        labels = {each.label for each in self.rows.covariates}

        def has_term(terms: Sequence[Term]) -> bool:
            return any(factor.label in labels for term in terms for factor in term)

        return any(has_term(each.left) and has_term(each.right) for each in self.sums)
