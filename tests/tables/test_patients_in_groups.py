"""With repeated rows, a table gives each group's patients, unless few patients would follow."""

import numpy as np
import pandas as pd
import pytest

import sitefit
from sitefit._manuscript.assembly import assemble
from support import screening
from support.plans import plan, table
from tables.in_memory import results_of

TABLE = table("score", by="group", quartiles=False)


def rows_of(**patients):
    """`aab=5` makes five patients, who each have two rows in the group a and one in b."""
    patterns = [pattern for pattern, count in patients.items() for _ in range(count)]
    rows = pd.DataFrame({"group": map(list, patterns)}).explode("group")
    rows = rows.reset_index(names="id")
    return rows.assign(score=np.random.default_rng(0).normal(size=len(rows)))


def study_of(rows, disclosure="pooled"):
    variables = {"group": {"levels": sorted(set(rows.group))}}
    return plan({"table1": TABLE}, disclosure, variables=variables, patient="id")


def fitted(*sites, disclosure="pooled"):
    frames = [rows_of(**each) for each in sites]
    return screening.outcome(study_of(pd.concat(frames), disclosure), "table1", frames)


def patients_shown(*sites, **how):
    """Overall, and then in each group."""
    return [group["n_patients"] for group in fitted(*sites, **how)["groups"]]


@pytest.mark.parametrize(
    ("patients", "expected"),
    [
        ({"aa": 20, "bbb": 15}, [35, 20, 15]),
        ({"aa": 20, "bb": 15, "aab": 5}, [40, 25, 20]),
        ({"abc": 20, "ab": 5, "a": 4}, [29, 29, 25, 20]),
        ({"a": 20, "b": 15}, [35, 20, 15]),
        # One patient is in both a and b, but nothing that is shown tells who shares which groups.
        ({"a": 9, "b": 9, "c": 9, "ac": 9, "bc": 9, "ab": 1}, [46, 19, 19, 27]),
    ],
)
def test_a_patient_counts_once_in_each_of_their_groups(patients, expected):
    assert patients_shown(patients) == expected


@pytest.mark.parametrize(
    "patients",
    [
        pytest.param({"aa": 20, "bb": 15, "ab": 1}, id="one patient changed groups"),
        pytest.param({"aabb": 20, "aa": 2}, id="two patients are not in a group"),
        pytest.param({"a": 20, "aa": 1, "bb": 15}, id="one patient has a second row"),
        pytest.param({"aabbcc": 20, "aabb": 1, "aa": 9}, id="one patient left before the last"),
        pytest.param({"aa": 9, "bb": 9, "cc": 9, "abc": 2}, id="two patients are in all"),
    ],
)
def test_no_group_shows_its_patients_if_a_subtraction_would_count_few(patients):
    overall, *groups = fitted(patients)["groups"]
    assert overall["n_patients"] == sum(patients.values())
    assert all(each["n"] and each["n_patients"] is None for each in groups)


def test_a_small_group_and_the_group_that_covers_it_hide_their_patients_too():
    assert patients_shown({"aa": 30, "bb": 20, "cc": 8, "ddddd": 2}) == [60, 30, 20, None, None]


def test_the_total_does_not_tell_that_one_patient_is_only_in_hidden_groups():
    found = fitted({"aaa": 30, "bbb": 30, "aacc": 4, "bbcc": 4, "d": 1})["groups"]
    assert [each["n"] is None for each in found] == [False, False, False, True, True]
    assert [each["n_patients"] for each in found] == [69, None, None, None, None]


@pytest.mark.parametrize("disclosure", ["pooled", "site"])
def test_whoever_holds_one_sites_rows_cannot_count_few_at_the_other(disclosure):
    many, few = ({"aa": 20, "bb": 15, "ab": crossing} for crossing in (6, 1))
    assert patients_shown(many, many, disclosure=disclosure) == [82, 52, 42]
    assert patients_shown(many, few, disclosure=disclosure) == [77, None, None]


def test_a_site_with_no_row_in_the_table_takes_part():
    rows = rows_of(aa=20, bbb=15)
    frames = [rows, rows.assign(group=None)]
    found = screening.outcome(study_of(rows), "table1", frames)["groups"]
    assert [each["n_patients"] for each in found] == [35, 20, 15]


def test_the_report_heads_each_group_with_its_patients_on_real_sites(warm_host):
    rows = rows_of(aa=20, bbb=15, ab=5)
    results = sitefit.dry_run(study_of(rows), {"north": rows, "south": rows})
    first = assemble(results._saved).tables[0]
    sizes = ["80 patients (190 rows)", "50 patients (90 rows)", "40 patients (100 rows)"]
    assert [text.split("\n")[1] for text in first.header[1:4]] == sizes
    assert results["table1"].tables["table"].loc["patients"].tolist()[:3] == [80, 50, 40]
    assert "in several groups" in first.notes[2]
    assert "in several groups" in results["table1"].summary()


def test_the_report_marks_hidden_patients_and_keeps_to_rows_for_an_earlier_result():
    rows = rows_of(aa=20, bb=15, ab=1)
    saved = results_of(study_of(rows), pd.concat([rows, rows]))._saved
    first = assemble(saved).tables[0]
    assert first.header[2].endswith("\n‡ patients (82 rows)") and "‡" in first.all_notes[-1]
    for group in saved.analyses["table1"].outcome.values["groups"]:
        del group["n_patients"]
    assert assemble(saved).tables[0].header[2].endswith("\n82 rows")


def test_a_budget_that_an_earlier_release_set_is_enough():
    rows_are_patients, repeated = fitted({"a": 20, "b": 15}), fitted({"aa": 20, "bb": 15})
    assert repeated.budget_used == rows_are_patients.budget_used <= 1
