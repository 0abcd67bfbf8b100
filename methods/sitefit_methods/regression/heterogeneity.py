"""Whether a term's effect differs between the sites: the score test of that term by site.

Give each site coefficients of its own for the term. The information then has a block A for each
site, with a border B towards the other terms, whose corner C is shared. With a site's scores u for
the term and s for the others, the statistic is

    Σ uᵀA⁻u + vᵀS⁻v        where v = Σ (s − BᵀA⁻u) and S = Σ (C − BᵀA⁻B)

So it needs only sums over the sites, and no site's own estimate is ever worked out.
"""

import numpy as np
from msgspec.structs import replace

from sitefit_methods import algebra
from sitefit_methods.formula.design import Design
from sitefit_methods.formula.expressions import SITE
from sitefit_methods.formula.syntax import Chain, Node, parse_expression, refuse, spell
from sitefit_methods.interface import Arrays, Floats, Query
from sitefit_methods.queries import SolverSteps
from sitefit_methods.regression.estimates import (
    Test,
    statistic_and_df,
    with_p,
)
from sitefit_methods.regression.newton import Optimum
from sitefit_methods.reporting import (
    FOR_DISPLAY,
    floats,
    grid,
    is_rounded,
    plain,
    steps_at,
    to_precision,
)
from sitefit_protocol.outcome import Outcome

ENOUGH_SITES = 4  # of three, whoever holds one's rows could solve for the smallest one's score

_NOTHING = 1e-9  # of the pooled information


def term_named(text: str, design: Design, option: str) -> str:
    """As the design spells it."""
    place = f"the option `{option}` (written as in a formula)"
    node = parse_expression(text, place)
    parts: list[Node] = [node]
    if isinstance(node, Chain) and node.rest[0][0] == ":":
        parts = [node.first, *(each for _, each in node.rest)]
    for term in design.terms:
        labels = {part.variable.label for part in term.parts}
        if labels == set(map(spell, parts)):
            if any(SITE in part.variable.inputs for part in term.parts):
                refuse(place, "the term has site() already", "Name a term without it.")
            return term.label
    known = ", ".join(term.label for term in design.terms)
    return refuse(place, f"{spell(node)} is not a term of the model", f"Use one of: {known}.")


def shapes(others: int) -> dict[str, tuple[int, ...]]:
    return {
        "own": (2,),
        "others_score": (others,),
        "others_information": (algebra.triangle(others),),
    }


def site_sums(score: Floats, information: Floats, query: Query) -> Arrays:
    term, others = query.arrays["term"], query.arrays["others"]
    inverse, rank = _inverse(term @ information @ term.T)
    own, border = term @ score, term @ information @ others.T
    return {
        "own": np.array([own @ inverse @ own, rank]),
        "others_score": others @ score - border.T @ inverse @ own,
        "others_information": algebra.pack(
            others @ information @ others.T - border.T @ inverse @ border
        ),
    }


def test(optimum: Optimum, span: range) -> SolverSteps[Test | None]:
    """None if a site refuses."""
    information, in_term = optimum.last.information, np.isin(np.arange(len(optimum.kept)), span)
    arrays = {"coefficients": optimum.coefficients}
    for name, chosen in (("term", optimum.kept & in_term), ("others", optimum.kept & ~in_term)):
        # In these coordinates, a site's information is its part of the whole.
        arrays[name] = np.zeros((int(chosen.sum()), len(chosen)))
        arrays[name][:, chosen] = np.linalg.inv(
            np.linalg.cholesky(information[np.ix_(chosen, chosen)])
        )
    sums = yield Query("heterogeneity", shapes(len(arrays["others"])), arrays)
    if sums is None:
        return None
    inverse, rank = _inverse(algebra.unpack(sums["others_information"]))
    statistic = float(sums["own"][0] + sums["others_score"] @ inverse @ sums["others_score"])
    df = max(round(float(sums["own"][1])) + rank - int(optimum.kept.sum()), 0)
    return statistic_and_df(statistic, df)


def added_to(outcome: Outcome, term: str, found: Test | None) -> Outcome:
    """`found` is None if there is no test."""
    if found is None or not found["df"]:
        cause = "fewer than two sites have information on it"
        if found is None:
            cause = "a site refused it" if outcome.values["converged"] else "the fit has no optimum"
        empty = {"term": term, "statistic": None, "df": 0, "p": None, "i_squared": None}
        return replace(
            outcome,
            values=outcome.values | {"heterogeneity": empty},
            warnings=[*outcome.warnings, f"There is no test of {term} by site: {cause}."],
        )
    rounded = is_rounded(outcome.values)
    statistic, df = floats([found["statistic"], found["df"]])
    i_squared = np.array([1 - df / max(statistic, df)])
    i_squared = to_precision(i_squared, 0.01) if rounded else i_squared
    found = with_p(found, rounded=rounded) | {"i_squared": plain(i_squared)[0]}
    columns = {key.replace("i_squared", "I²"): [each] for key, each in found.items()}
    ignored = f"The test of {term} by site does not allow for the weights or clusters."
    values = outcome.values | {"heterogeneity": {"term": term, **found}}
    if steps := steps_at(values, FOR_DISPLAY, "heterogeneity"):
        values["rounding"] = values["rounding"] | {"heterogeneity": steps}
    return replace(
        outcome,
        values=values,
        tables=outcome.tables
        | {"heterogeneity": grid("Heterogeneity between sites", "term", [term], columns)},
        warnings=outcome.warnings + [ignored] * outcome.values["robust"],
        methods_text=outcome.methods_text
        + f" We tested whether the effect of {term} differs between sites by a score test.",
    )


def _inverse(information: Floats) -> tuple[Floats, int]:
    """In the directions that have any information; and how many those are."""
    sizes, directions = np.linalg.eigh(information)
    kept = sizes > _NOTHING
    return directions[:, kept] / sizes[kept] @ directions[:, kept].T, int(kept.sum())
