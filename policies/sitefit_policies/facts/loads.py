"""How much of a round's weight the heaviest patient holds, for the rules on queries."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from msgspec.structs import replace

from sitefit_policies.arrays import Floats
from sitefit_policies.scope import Scope
from sitefit_protocol.facts import LOADS, Load, QueryFacts

# In a pooled plan, a site with fewer rows than this is judged only as part of the total. A fit to
# all sites can honestly suit so few rows badly, or rest mostly on one of them.
OWN_RULES_FROM = 100


def is_judged_alone(rows: float, scope: Scope) -> bool:
    return rows >= OWN_RULES_FROM or not scope.judges_sites_together


def among_clusters(facts: QueryFacts, clusters: int, scope: Scope) -> QueryFacts:
    """For a site whose rows are summed by cluster, and are in that many. It is 0 if they are not.

    A country with one hospital rests wholly on that cluster, whatever the coefficients are. So in a
    rounded plan the weight of a few clusters is judged only as part of the total, like few rows'.
    """
    is_few = scope.is_rounded and clusters > 0 and not is_judged_alone(clusters, scope)
    return replace(facts, top_weight=0.0) if is_few else facts


def load_of(weights: Floats) -> Load:
    return Load(float(weights.max(initial=0)), float(weights.sum()))


def heaviest(loads: Iterable[Load]) -> float:
    """The largest share that one patient has in any of them. It is NaN if any is."""
    return float(np.max([load.share for load in loads]))


def heaviest_here(loads: Sequence[Load], rows: Iterable[float], scope: Scope) -> float:
    """Of loads on parts of a site's rows, leaving out parts too small to be judged alone."""
    judged = (each for each, n in zip(loads, rows, strict=True) if is_judged_alone(n, scope))
    return heaviest([Load(0, 0), *judged])


def as_sums(facts: QueryFacts) -> list[float]:
    """A site's facts about a query, in a form that can be added over sites."""
    loads = (*facts.loads, *[Load(0, 0)] * LOADS)[:LOADS]
    return [facts.loss, facts.basis, *(x for e in loads for x in (e.top * e.top, e.total))]


def of_sums(sums: Floats) -> QueryFacts:
    loss, basis, *loads = sums.tolist()
    # The root of the sites' squared maxima is at least the largest, and tells no site's own.
    pairs = zip(loads[::2], loads[1::2], strict=True)
    top = heaviest(Load(math.sqrt(max(squares, 0)), total) for squares, total in pairs)
    return QueryFacts(likelihood_drop=loss / basis if basis > 0 else 0.0, top_weight=top)
