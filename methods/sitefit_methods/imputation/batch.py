"""Several fits in the same rounds. Those at one step are asked together, as stacked arrays."""

from collections.abc import Callable, Sequence

import numpy as np

from sitefit_methods.interface import Answer, Floats, Query, SiteHalf, Solving
from sitefit_methods.queries import SolverSteps
from sitefit_policies.result_kinds import Values
from sitefit_protocol.facts import Load, QueryFacts


def solve(
    fits: Sequence[Solving], rows: Floats, complete: Callable[[Query], Query]
) -> SolverSteps[list[Values]]:
    """If a site refuses a round, every fit in it hears "too far"."""
    queries, found = dict(enumerate(map(next, fits))), {}
    while queries:
        first = next(iter(queries.values()))
        alike = [number for number, each in queries.items() if each.step == first.step]
        shapes = {key: (len(alike), *shape) for key, shape in first.shapes.items()}
        arrays = {key: np.array([queries[n].arrays[key] for n in alike]) for key in first.arrays}
        arrays["fits"] = np.array(alike, dtype=float)
        sums = yield complete(Query(first.step, shapes, arrays, is_optional=first.is_optional))
        for at, number in enumerate(alike):
            try:
                own = None if sums is None else {key: sums[key][at, ...] for key in shapes}
                queries[number] = fits[number].send(own and own | {"n": rows})
            except StopIteration as finished:
                found[number] = finished.value
                del queries[number]
    return [found[number] for number in range(len(fits))]


def answer(query: Query, half_of: Callable[[int], SiteHalf]) -> Answer:
    shapes, answers = {key: shape[1:] for key, shape in query.shapes.items()}, []
    for at, number in enumerate(query.arrays["fits"].astype(int).tolist()):
        arrays = {key: each[at, ...] for key, each in query.arrays.items()}
        answers.append(half_of(number).answer(Query(query.step, shapes, arrays)))
    stacked = {key: np.array([each.arrays[key] for each in answers]) for key in shapes}
    return Answer(stacked, worst([each.facts for each in answers]))


def worst(facts: Sequence[QueryFacts]) -> QueryFacts:
    """So that one fit which is steered cannot hide among the others. NaN stays NaN."""
    drop, top, loss = np.max([(e.likelihood_drop, e.top_weight, e.loss) for e in facts], axis=0)
    loads = []
    for kind in range(max(len(each.loads) for each in facts)):
        alike = [each.loads[kind] for each in facts if kind < len(each.loads)]
        total = min(each.total for each in alike)
        loads.append(Load(total * float(np.max([each.share for each in alike])), total))
    return QueryFacts(
        likelihood_drop=float(drop),
        top_weight=float(top),
        loss=float(loss),
        basis=min((each.basis for each in facts if each.basis), default=0.0),
        loads=tuple(loads),
    )
