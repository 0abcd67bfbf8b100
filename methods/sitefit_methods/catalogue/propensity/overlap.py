"""How the two groups' scores are spread, for a plot of their overlap.

The scale is the preference score (Walker and others, 2013). It is the propensity score as it would
be if half of all patients were treated, so the same ten bins suit a rare treatment too. A bin is
joined to its neighbour while it has a small count. The plot is given only under the lighter rules.
"""

import numpy as np
from scipy import special

from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Answer, Arrays, Floats, Query
from sitefit_methods.queries import SolverSteps
from sitefit_methods.reporting import floats, plain
from sitefit_policies.result_kinds import Kind, Kinds, Scaled, Values
from sitefit_policies.rules.hiding.bands import cuts_to_keep
from sitefit_protocol.outcome import Chart, Series

STEP = "overlap"
BINS = 10
_GROUPS = ("control", "treated")
KINDS: Kinds = {
    "edges": Kind.SETTING,
    **{
        group: Scaled(Kind.CHANCE, patients=f"size_of_{group}", path_length=16) for group in _GROUPS
    },
    **{f"size_of_{group}": Kind.SCALE for group in _GROUPS},
}


def answer(logits: Floats, groups: list[Flags], given: Arrays) -> Answer:
    preference = special.expit(logits - special.logit(given["share"]))
    bins = np.minimum(preference * BINS, BINS - 1).astype(np.intp)
    counts = [np.bincount(bins[each], minlength=BINS) for each in groups]
    return Answer({"counts": np.array(counts, dtype=float)})


def shares(given: Arrays, smallest_cell: int) -> SolverSteps[Values]:
    """Each group's share of patients between each two edges, for `solve` to add to its values."""
    sums = yield Query(STEP, {"counts": (2, BINS)}, given, is_optional=True)
    if sums is None:
        return {}
    counts = np.rint(sums["counts"])
    starts = np.r_[0, 1 + np.flatnonzero(cuts_to_keep(counts, smallest_cell))]
    found: Values = {"edges": plain(np.r_[starts, BINS] / BINS)}
    for group, own in zip(_GROUPS, np.add.reduceat(counts, starts, axis=1), strict=True):
        found |= {group: plain(own / own.sum()), f"size_of_{group}": float(own.sum())}
    return {"scores": found}


def chart(scores: Values) -> Chart:
    edges = floats(scores["edges"])

    def outline(group: str) -> Series:
        density = np.round(floats(scores[group]) / np.diff(edges), 3)
        return Series(
            label=group, x=plain(edges.repeat(2)), y=plain(np.r_[0, density.repeat(2), 0])
        )

    return Chart(
        kind="lines",
        title="Overlap of the groups",
        x_label="preference score",
        y_label="density",
        series=[*map(outline, _GROUPS)],
    )
