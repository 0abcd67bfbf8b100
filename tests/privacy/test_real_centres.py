"""On real centres, a budget of one fit ends no fit that a budget as large as the data finished.

Each paper's Cox models and GLMs are fitted on the centres that pass the rules on data: on all of
them together, and on each with the next. `make soak` prints the counts.
"""

import tomllib
from collections import Counter
from contextlib import suppress
from itertools import pairwise

import pytest

from sitefit_protocol.errors import SitefitError
from support.fitting import findings, fit, method_of, site, study
from support.needs import shared
from support.plans import centres_of


def studies_of(plan):
    """Those that a single study can express."""
    for analysis in plan["analyses"].values():
        filters = (f"({each['where']})" for each in (plan, analysis) if "where" in each)
        more = {"where": " & ".join(filters), "variables": plan["variables"]}
        if analysis["method"] in ("cox", "glm"):
            with suppress(SitefitError):
                spec = study(
                    analysis["method"], analysis["formula"], **more, **analysis.get("options", {})
                )
                method_of(spec)
                yield spec


def passes(spec, rows):
    try:
        return not findings(site(method_of(spec), rows))
    except SitefitError:
        return False


def ending(spec, centres, **how):
    try:
        return fit(spec.replace(sites=study("count", sites=len(centres)).sites), centres, **how)
    except SitefitError as error:
        return error.code


@pytest.mark.parametrize("paper", ["bladder", "dystonia", "gusto", "heart", "indo", "opt", "tcga"])
def test_fits_that_finished_still_finish(paper):
    folder, counts = shared(f"papers/{paper}"), Counter()
    plan = tomllib.loads((folder / "plan.toml").read_text())
    centres = centres_of(folder)
    for spec in studies_of(plan):
        passing = [rows for rows in centres if passes(spec, rows)]
        counts.update({"models": 1, "centres asked": len(centres), "centres passing": len(passing)})
        for chosen in [passing] * (len(passing) not in (0, 2)) + [*pairwise(passing)]:
            before, now = ending(spec, chosen, as_first_release=True), ending(spec, chosen)
            if isinstance(before, str):
                counts[f"{before} before"] += 1
            else:
                assert not isinstance(now, str), (spec.formula, [*map(len, chosen)], now)
                assert now.outcome == before.outcome
                counts["finished"] += 1
    print(f"\n{paper}: {dict(counts)}")
    assert counts["finished"]
