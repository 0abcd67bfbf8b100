"""A count that a table hides, from other results that are added and subtracted."""

import numpy as np
import pytest

from sitefit._lab.sites import Consortium, consortium
from support.fitting import patients
from support.plans import analysis, cut, members, plan, rules_of, table
from support.sites import add_frames, approved, run

pytestmark = pytest.mark.usefixtures("quick_rounds")

# Of 27 patients in stage III, two are men. They are at different sites from most of the women.
ROWS = patients(0, 600).assign(stage=np.where(np.arange(600) % 3 == 0, "II", "I"))
ROWS.loc[ROWS.index[ROWS.sex == "F"][::10][:25], "stage"] = "III"
ROWS.loc[ROWS.index[ROWS.sex == "M"][-2:], "stage"] = "III"
FRAMES = cut(ROWS, 200, 200)
TABLE = table("stage", by="sex")


@pytest.fixture
def waivers(is_defended):
    return {} if is_defended else {"difference": "To show what it is for"}


def counts(results, name, group=0):
    return results[name].to_dict()["groups"][group]["variables"]["stage"]["counts"]


WAYS = {
    "a second table": (table("stage", 'sex == "F"'), lambda r: counts(r, "other")[2]),
    "a subgroup's size": (
        analysis("count", where='stage == "III" & sex == "F"'),
        lambda r: r["other"].n,
    ),
    "the level that covers it": (
        analysis("count", where='stage == "II" & sex == "F"'),
        lambda r: (ROWS.sex == "F").sum() - counts(r, "table", 1)[0] - r["other"].n,
    ),
}


@pytest.mark.parametrize("order", [1, -1], ids=["after the table", "before it"])
@pytest.mark.parametrize("way", WAYS)
def test_from_another_analysis(way, order, is_defended, waivers):
    other, women = WAYS[way]
    analyses = dict([("table", TABLE), ("other", other)][::order])
    with members(FRAMES) as parties:
        found = run(parties, approved(parties, plan(analyses), waivers=waivers))
    assert rules_of(found) == ({list(analyses)[1]: "difference"} if is_defended else {})
    if not is_defended:
        assert counts(found, "table", 2)[2] is None
        assert counts(found, "table")[2] - women(found) == 2


def test_from_a_term_that_calls_a_few_patients_missing(is_defended, waivers):
    aimed = table('I(ifelse(stage == "III" & sex == "M", NA, 1) * cost)')
    with members(FRAMES) as parties:
        found = run(
            parties,
            approved(
                parties,
                plan({"a": aimed}),
                waivers=waivers | {"cell": "Likewise"} if waivers else {},
            ),
        )
    assert ("a" in found) != is_defended
    if not is_defended:
        assert [e["missing"] for e in found["a"].to_dict()["groups"][0]["variables"].values()] == [
            2
        ]


def test_from_the_same_table_with_one_more_site(is_defended, waivers):
    """That site has patients enough for a study, but only one of them is in stage III."""
    large = cut(patients(1, 600), 300)
    frames = large | {"c": patients(2, 60).assign(stage=["III", *["I", "II"] * 29, "I"])}
    found = []
    with consortium(frames) as everyone:
        add_frames(everyone, frames)
        for size in (2, 3):
            parties = Consortium(everyone.master, list(everyone.sites.values())[:size])
            parties.confirm_roster()
            found.append(
                run(parties, approved(parties, plan({"a": table("stage")}), waivers=waivers))
            )
    assert rules_of(found[1]) == ({"a": "difference"} if is_defended else {})
    assert is_defended or counts(found[1], "a")[2] - counts(found[0], "a")[2] == 1
