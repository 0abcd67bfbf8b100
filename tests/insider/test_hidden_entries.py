"""A count that a table hides, from other results that are added and subtracted."""

import numpy as np
import pytest

from insider.hospitals import ask
from support.fitting import patients
from support.plans import analysis, cut, plan, table

# Of 27 patients in stage III, two are men. They are at different sites from most of the women.
ROWS = patients(0, 600).assign(stage=np.where(np.arange(600) % 3 == 0, "II", "I"))
ROWS.loc[ROWS.index[ROWS.sex == "F"][::10][:25], "stage"] = "III"
ROWS.loc[ROWS.index[ROWS.sex == "M"][-2:], "stage"] = "III"
FRAMES = cut(ROWS, 200, 200)
TABLE = table("stage", by="sex")


@pytest.fixture
def waived(is_defended):
    return () if is_defended else ("difference",)


def counts(results, name, group=0):
    return results[name]["groups"][group]["variables"]["stage"]["counts"]


WAYS = {
    "a second table": (table("stage", 'sex == "F"'), lambda r: counts(r, "other")[2]),
    "a subgroup's size": (
        analysis("count", where='stage == "III" & sex == "F"'),
        lambda r: r["other"]["n"],
    ),
    "the level that covers it": (
        analysis("count", where='stage == "II" & sex == "F"'),
        lambda r: (ROWS.sex == "F").sum() - counts(r, "table", 1)[0] - r["other"]["n"],
    ),
}


@pytest.mark.parametrize("order", [1, -1], ids=["after the table", "before it"])
@pytest.mark.parametrize("way", WAYS)
def test_from_another_analysis(way, order, is_defended, waived, hospitals_with):
    other, women = WAYS[way]
    analyses = dict([("table", TABLE), ("other", other)][::order])
    found, refused, _ = ask(hospitals_with(FRAMES), plan(analyses), waived)
    assert refused == ({list(analyses)[1]: "difference"} if is_defended else {})
    if not is_defended:
        assert counts(found, "table", 2)[2] is None
        assert counts(found, "table")[2] - women(found) == 2


def test_from_a_term_that_calls_a_few_patients_missing(is_defended, hospitals_with):
    aimed = table('I(ifelse(stage == "III" & sex == "M", NA, 1) * cost)')
    waived = () if is_defended else ("difference", "cell")
    found = ask(hospitals_with(FRAMES), plan({"a": aimed}), waived).results
    assert ("a" in found) != is_defended
    if not is_defended:
        assert [each["missing"] for each in found["a"]["groups"][0]["variables"].values()] == [2]


@pytest.mark.on_real_sites
def test_from_the_same_table_with_one_more_site(is_defended, waived, hospitals_with):
    """That site has patients enough for a study, but only one of them is in stage III."""
    large = cut(patients(1, 600), 300)
    frames = large | {"c": patients(2, 60).assign(stage=["III", *["I", "II"] * 29, "I"])}
    hospitals, answers = hospitals_with(frames), []
    for names in (large, frames):
        hospitals.take_part(names)
        answers.append(ask(hospitals, plan({"a": table("stage")}), waived))
    before, after = answers
    assert after.refused == ({"a": "difference"} if is_defended else {})
    assert is_defended or counts(after.results, "a")[2] - counts(before.results, "a")[2] == 1
