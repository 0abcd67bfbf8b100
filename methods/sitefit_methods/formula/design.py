"""A study's formula as a plan for a design matrix. It depends on the study alone."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Literal, TypeVar

import numpy as np

from sitefit_methods.formula import arguments
from sitefit_methods.formula.expressions import SITE, Compiler, Expression
from sitefit_methods.formula.factors import STRATA_OPTIONS
from sitefit_methods.formula.surv import plain_response
from sitefit_methods.formula.syntax import (
    Call,
    Chain,
    Name,
    Node,
    names_in,
    parse_formula,
    refuse,
    spell,
)
from sitefit_methods.formula.terms import AMBIGUOUS_BAR, Expansion
from sitefit_methods.interface import Floats
from sitefit_protocol.study import Task

PLACE = "the formula"
_T = TypeVar("_T")
_SPECIALS = ("strata", "cluster", "offset")

# fitted: as the formula says. absorbed: never fitted, but factors are coded as if it were.
# absent: each factor gets a column for every level.
Intercept = Literal["fitted", "absorbed", "absent"]


@dataclass(frozen=True)
class VariableOfTerm:
    """One variable of a term."""

    variable: Expression
    first_level: int = 0  # 1 where the reference level gets no column

    @property
    def names(self) -> list[str]:
        levels = self.variable.levels[self.first_level :] or ("",)
        return [self.variable.label + level for level in levels]

    def columns(self, values: Floats) -> Floats:
        if self.variable.expand:
            return self.variable.expand(values)
        if self.variable.is_categorical:
            return np.asarray(values == np.c_[self.first_level : len(self.variable.levels)])
        return values[None]


@dataclass(frozen=True)
class Term:
    parts: tuple[VariableOfTerm, ...]

    @property
    def label(self) -> str:
        return ":".join(part.variable.label for part in self.parts)

    @property
    def is_plain_number(self) -> bool:
        """Whether its one column is simply its variable's values."""
        variable = self.parts[0].variable
        return len(self.parts) == 1 and not (variable.expand or variable.is_categorical)

    @property
    def width(self) -> int:
        return math.prod(len(part.names) for part in self.parts)

    @property
    def names(self) -> list[str]:
        return [":".join(names) for names in _first_fastest([part.names for part in self.parts])]

    def columns(self, values: Iterable[Floats]) -> Iterator[Floats]:
        each = [part.columns(value) for part, value in zip(self.parts, values, strict=True)]
        return (reduce(np.multiply, factors) for factors in _first_fastest(each))


@dataclass(frozen=True)
class RandomTerm:
    group: Expression
    slope: int | None  # the design's column, if it has a slope beside its intercept

    @property
    def is_by_site(self) -> bool:
        return SITE in self.group.inputs


class Design:
    def __init__(
        self,
        task: Task,
        *,
        intercept: Intercept,
        most_columns: int,
        specials: Collection[str] = (),
        reserved: Iterable[str] = (),  # variables that `.` leaves out
        unwritten: Sequence[Expression] = (),  # further terms, which no formula could spell
    ) -> None:
        self.compiler = Compiler(task, PLACE)
        left, right = parse_formula(task.formula)
        self.response = plain_response(left)
        taken = {*reserved, *(names_in(self.response) if self.response else ())}
        expansion = Expansion(right, [name for name in task.variables if name not in taken])
        if expansion.random and "random" not in specials:
            refuse(PLACE, "| is ambiguous between terms", AMBIGUOUS_BAR)
        self.intercept = intercept == "fitted" and expansion.intercept
        self.strata: list[Expression] = []
        self.offsets: list[Expression] = []
        self.cluster: Expression | None = None
        ordinary = self._without_specials(expansion, specials)
        if len(ordinary) > most_columns:
            refuse(PLACE, f"there are more than {most_columns:,} terms", "Simplify the model.")
        baseline = self.intercept or intercept == "absorbed"
        self.terms = self._coded(expansion, ordinary, baseline, intercept == "absent")
        self.terms += (Term((VariableOfTerm(each),)) for each in unwritten)
        if sum(term.width for term in self.terms) > most_columns:
            refuse(PLACE, f"there are more than {most_columns:,} columns", "Simplify the model.")
        self.names = [name for term in self.terms for name in term.names]
        if repeated := [name for name, times in Counter(self.names).items() if times > 1]:
            refuse(PLACE, f"two columns would be named {repeated[0]}", "Wrap one in I().")
        self.labels = [term.label for term in self.terms for _ in term.names]  # of each column
        self.variables = list(
            {p.variable.label: p.variable for term in self.terms for p in term.parts}.values()
        )
        self.random = self._random_term(expansion.random) if expansion.random else None
        if self.response and spell(self.response) in self.names:
            refuse(PLACE, f"{spell(self.response)} is on both sides", "Drop it from the right.")

    @property
    def is_plain(self) -> bool:
        """Whether every term is a variable as its source has it."""
        return all(
            term.label == spell(Name(term.parts[0].variable.inputs[0])) for term in self.terms
        )

    def spans(self) -> dict[str, range]:
        """The columns of each term."""
        ends = np.cumsum([term.width for term in self.terms])
        return {t.label: range(end - t.width, end) for t, end in zip(self.terms, ends, strict=True)}

    def _without_specials(
        self, expansion: Expansion, allowed: Collection[str]
    ) -> list[tuple[int, ...]]:
        """The terms that have columns. A strata() stratifies from within an interaction too."""
        ordinary, seen = [], set[int]()
        for term in expansion.terms:
            nodes = {position: expansion.variables[position] for position in term}
            special = {
                at: n for at, n in nodes.items() if isinstance(n, Call) and n.function in _SPECIALS
            }
            for position, call in special.items():
                if len(term) > 1 and call.function != "strata":
                    refuse(PLACE, f"{spell(call)} is part of an interaction", "Add it with +.")
                if call.function not in allowed:
                    refuse(PLACE, f"{call.function}() does not apply to this method", "Drop it.")
                if position not in seen:
                    seen.add(position)
                    self._add_special(call)
            if len(term) > 1 or not special:
                ordinary.append(term)
        return ordinary

    def _add_special(self, call: Call) -> None:
        if call.function == "offset":
            self.offsets.append(self.compiler.number(self.compiler.bind(call, "x")["x"]))
        elif call.function == "cluster":
            if self.cluster:
                refuse(PLACE, "there is more than one cluster()", "Keep one.")
            self.cluster = self.compiler.group(self.compiler.bind(call, "x")["x"])
        else:
            nodes, options = arguments.listed(call, PLACE, *STRATA_OPTIONS)
            if arguments.flag(options.get("na.group"), PLACE):
                advice = "Write strata(ifelse(is.na(x), -1, x)), or give those rows a level."
                refuse(PLACE, "strata() makes no group of missing values", advice)
            self.strata += map(self.compiler.group, nodes)

    def _random_term(self, written: Sequence[Chain]) -> RandomTerm:
        usage = "Write one term, as (1 | site()), (1 | patient) or (1 + week | patient)."
        inside, group = Expansion(written[0].first, ()), self.compiler.group(written[0].rest[0][1])
        if len(written) > 1 or len(inside.terms) > 1 or inside.random or not inside.intercept:
            refuse(PLACE, "the random part is not one intercept with at most one slope", usage)
        if SITE not in group.inputs:
            if group.kind != "group":  # its groups would be taken to lie within sites
                refuse(PLACE, f"{group.label} is not site() or a plain variable of ids", usage)
            self.cluster = group
        if not inside.terms:
            return RandomTerm(group, None)
        label = ":".join(spell(inside.variables[position]) for position in inside.terms[0])
        if len(span := self.spans().get(label, range(0))) != 1 or len(inside.terms[0]) > 1:
            problem = f"the random slope {label} is not a variable with one column in the model"
            refuse(PLACE, problem, "Use a number or a two-level factor, and add it with + too.")
        return RandomTerm(group, span[0])

    def _variable(self, node: Node, *, every_level: bool) -> Expression:
        if isinstance(node, Call) and node.function == "strata":
            return self.compiler.strata(node)
        variable = self.compiler.compile(node)
        if variable.is_ordered and not every_level:
            problem = f"{variable.label} is ordered, and there are no polynomial contrasts here"
            refuse(PLACE, problem, "Use a plain factor(), or as.numeric() for a trend.")
        return variable

    def _coded(
        self, expansion: Expansion, terms: list[tuple[int, ...]], baseline: bool, every_level: bool
    ) -> list[Term]:
        """R's rule: a factor loses its first level if the rest of its term is in an earlier one."""
        used = sorted({position for term in terms for position in term})
        variables = {
            position: self._variable(expansion.variables[position], every_level=every_level)
            for position in used
        }
        without_columns = [*set(expansion.terms) - set(terms)]  # such as strata(g) by itself
        coded = []
        for index, term in enumerate(terms):
            parts = []
            for position in term:
                variable, rest = variables[position], set(term) - {position}
                if every_level or not variable.is_categorical:
                    parts.append(VariableOfTerm(variable))
                    continue
                is_covered = not rest or any(map(rest.issubset, without_columns + terms[:index]))
                parts.append(VariableOfTerm(variable, int(is_covered and baseline)))
                baseline = True  # with no intercept, the first factor stands in for it
            coded.append(Term(tuple(parts)))
        return coded


def _first_fastest(choices: Sequence[Iterable[_T]]) -> Iterator[tuple[_T, ...]]:
    return (picked[::-1] for picked in product(*choices[::-1]))
