"""Several fits in the same rounds. Each array is named by its fit's number, its step and itself."""

from collections.abc import Callable, Sequence

import numpy as np

from sitefit_methods.interface import Answer, Arrays, Floats, Query, SiteHalf, Solving
from sitefit_methods.queries import SolverSteps
from sitefit_protocol.facts import Load, QueryFacts
from sitefit_protocol.outcome import Outcome


def solve(
    fits: Sequence[Solving], rows: Floats, complete: Callable[[Query], Query]
) -> SolverSteps[list[Outcome]]:
    """If a site refuses a round, every fit hears "too far"."""
    queries, outcomes = dict(enumerate(map(next, fits))), {}
    while queries:
        named = [(f"{number}/{each.step}/", each) for number, each in queries.items()]
        shapes = {start + key: s for start, each in named for key, s in each.shapes.items()}
        arrays = {start + key: a for start, each in named for key, a in each.arrays.items()}
        sums = yield complete(Query("fits", shapes, arrays))
        for number, (start, _) in zip(list(queries), named, strict=True):
            try:
                own = None if sums is None else _part(sums, start) | {"n": rows}
                queries[number] = fits[number].send(own)
            except StopIteration as finished:
                outcomes[number] = finished.value
                del queries[number]
    return [outcomes[number] for number in range(len(fits))]


def answer(query: Query, half_of: Callable[[int], SiteHalf]) -> Answer:
    arrays, facts = dict[str, Floats](), []
    for start in dict.fromkeys(key[: key.rindex("/") + 1] for key in query.shapes):
        number, step, _ = start.split("/")
        shapes = {
            key.removeprefix(start): s for key, s in query.shapes.items() if key.startswith(start)
        }
        found = half_of(int(number)).answer(Query(step, shapes, _part(query.arrays, start)))
        arrays |= {start + key: each for key, each in found.arrays.items()}
        facts.append(found.facts)
    return Answer(arrays, worst(facts))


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


def _part(arrays: Arrays, start: str) -> Arrays:
    return {key.removeprefix(start): each for key, each in arrays.items() if key.startswith(start)}
