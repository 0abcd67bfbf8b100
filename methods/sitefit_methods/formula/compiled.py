"""What a checked expression is: a function of a site's columns, and what is known of its values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from sitefit_methods.formula.operations import Operation
from sitefit_methods.formula.syntax import Node
from sitefit_methods.interface import Arrays, Floats

Kind = Literal["number", "logical", "factor", "basis", "group"]
TRUTHS = ("FALSE", "TRUE")


@dataclass(frozen=True)
class Expression:
    kind: Kind
    evaluate: Callable[[Arrays], Floats]
    levels: tuple[str, ...] = ()  # of a factor or a logical; the column names of a basis
    expand: Callable[[Floats], Floats] | None = None  # a basis: from values to one row a column
    label: str = ""
    inputs: tuple[str, ...] = ()
    node: Node | None = None
    treatment: "Expression | None" = None  # of propensity weights; their frame holds it too
    crossed: int = 1  # the factors that it combines, as strata(a, b) combines two
    boundary: tuple[float, float] | None = None  # a spline's outer knots
    is_ordered: bool = False  # as R's ordered(), whose contrasts are polynomials
    is_text: bool = False  # its levels are in no order that the study chose

    @property
    def is_categorical(self) -> bool:
        return self.kind in ("logical", "factor")


def computed(operation: Operation, *operands: Expression, logical: bool = False) -> Expression:
    def evaluate(columns: Arrays) -> Floats:
        return operation(*(operand.evaluate(columns) for operand in operands))

    return Expression("logical", evaluate, TRUTHS) if logical else Expression("number", evaluate)
