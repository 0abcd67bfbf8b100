"""How a smaller model's columns follow from a larger one's. It rests on the two formulas alone.

A column that the larger model lacks by name may still be a mix of its columns, as `age` is of a
spline of age. That mix is found on made-up rows, which cover many sizes of each number and lie on
both sides of every constant in the formulas.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from sitefit_methods.formula.design import Design, Term
from sitefit_methods.formula.expressions import SITE
from sitefit_methods.formula.syntax import Constant, Node, parts_of
from sitefit_methods.interface import Arrays, Floats
from sitefit_protocol.study import Task, Variable

_ROWS = 4000
_SIZES = np.logspace(-3, 5, 65)
_ROUNDING = 1e-8


def mix_for(term: Term, larger: Design, task: Task, *, with_constant: bool) -> Floats | None:
    """For each of the term's columns, the weights of the larger design's. None if there are none.

    `with_constant` allows a constant beside them, which the model's intercept or baseline takes up.
    """
    mix = np.zeros((len(larger.names), term.width))
    if set(term.names) <= set(larger.names):
        mix[[*map(larger.names.index, term.names)], range(term.width)] = 1
        return mix
    usable = [each for each in larger.terms if _inputs(each) <= _inputs(term)]
    names = [name for each in usable for name in each.names]
    columns = _columns([*usable, term], _made_up_rows([*usable, term], task))
    columns = np.vstack([np.ones((int(with_constant), columns.shape[1])), columns])
    # Scaling a row keeps every relation between the columns, and tames the powers of large numbers.
    columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
    sizes = np.linalg.norm(columns, axis=1)
    if not (names and sizes.all()):
        return None
    given, wanted = np.split((columns / sizes[:, None]).T, [-term.width], axis=1)
    weights, _, rank, _ = np.linalg.lstsq(given, wanted, rcond=_ROUNDING)
    if rank < given.shape[1] or np.abs(given @ weights - wanted).max() > _ROUNDING:
        return None
    weights[np.abs(weights) < _ROUNDING] = 0
    weights *= sizes[-term.width :] / sizes[: -term.width, None]
    mix[[*map(larger.names.index, names)]] = weights[int(with_constant) :]
    return mix


def _inputs(term: Term) -> set[str]:
    return {name for part in term.parts for name in part.variable.inputs}


def _made_up_rows(terms: Sequence[Term], task: Task) -> Arrays:
    nodes = (part.variable.node for term in terms for part in term.parts)
    constants = np.array([0.0, 1.0, *(each for node in nodes for each in _constants(node))])
    random = np.random.RandomState(0)  # whose numbers never change between versions of NumPy
    between = np.interp(
        random.uniform(0, len(constants) - 1, 200), range(len(constants)), np.sort(constants)
    )
    near = np.outer([1 - 1e-6, 1, 1 + 1e-6], constants).ravel()
    numbers = np.r_[_SIZES, near, near, between]
    numbers = np.r_[numbers, -numbers]
    rows = {}
    for name in sorted(set().union(*map(_inputs, terms))):
        levels = task.sites if name == SITE else task.variables.get(name, Variable()).levels
        rows[name] = random.choice(np.arange(float(len(levels))) if levels else numbers, _ROWS)
    return rows


def _constants(node: Node | None) -> Iterator[float]:
    if isinstance(node, Constant) and isinstance(node.value, float) and np.isfinite(node.value):
        yield node.value
    for part in parts_of(node):
        yield from _constants(part)


def _columns(terms: Sequence[Term], rows: Arrays) -> Floats:
    """On those rows at which every term has a value."""
    with np.errstate(all="ignore"):
        parts = [[part.variable.evaluate(rows) for part in term.parts] for term in terms]
        is_defined = np.isfinite([each for own in parts for each in own]).all(axis=0)
        made = (t.columns(e[is_defined] for e in own) for t, own in zip(terms, parts, strict=True))
        columns = np.array([column for each in made for column in each], dtype=float)
    return np.asarray(columns[:, np.isfinite(columns).all(axis=0)])
