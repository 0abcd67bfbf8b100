"""A catalogue's definition, and the meaning of its filters."""

import numpy as np
import pytest

from sitefit import Study, StudyError
from sitefit._lab.synthetic import patients
from sitefit_methods import feasibility
from sitefit_methods.formula.frame import Selection
from sitefit_protocol.counts import CountRequest
from sitefit_protocol.errors import DataError
from support import fitting
from support.sites import LEVELS

STATUS = {"levels": ["0", "1"], "event": "1"}
VARIABLES = {"age": {}, "marker": {}, "treated": {}, "status": STATUS, **LEVELS}
CONDITIONS = [
    *("age >= 65", "age < 65", "65 <= age", "age == 60", "age != 60", "age %in% 58:63"),
    *("!(age %in% c(60, 70))", "(age < 50 | age > 70)", 'age == "61"', "is.na(age)"),
    *("marker > 1.5", "marker > -1", "!is.na(marker)", "!(marker <= 0.85)", "marker < 0"),
    *("treated", "!treated", "treated == TRUE", "status", "!status", "status == 0"),
    *('sex == "F"', 'sex != "F"', 'stage %in% c("I", "III")', '!(stage %in% "I")', "is.na(stage)"),
]


def catalogue(**more):
    return Study(**{"title": "A registry", "version": 3, "variables": VARIABLES} | more)


def meanings(where, *missing, **more):
    request = CountRequest(where=where, missing=missing)
    return feasibility.meanings_of(catalogue(**more)._spec, request)


def test_a_filter_counts_the_rows_that_an_analysis_would_use():
    spec, random = catalogue(where="age >= 40 | is.na(age)")._spec, np.random.default_rng(0)
    rows = patients(500, 0).astype({"status": str})
    rows = rows.mask(random.random(rows.shape) < 0.1)
    table, counts = fitting.table(rows, feasibility.describe(spec).needs), set()
    mixed = (" & ".join(random.choice(CONDITIONS, 3)) for _ in range(150))
    for where in (*CONDITIONS, *mixed):
        found = feasibility.count(spec, table, meanings(where, "marker"))
        selections = (
            Selection(feasibility.task_of(spec, text), ())
            for text in (where, f"{where} & is.na(marker)")
        )
        assert found == [each.frame(table, may_be_empty=True).rows for each in selections], where
        counts.add(found[0])
    assert len(counts) > 50


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ('age >= 65 & sex == "F"', '(sex != "M") & !(age < 65.0)  # older women'),
        ("age > 50 & age > 60 & !is.na(age)", "60 < age"),
        ('stage %in% c("II", "III")', 'stage != "I"'),
        ("age <= 60 & age >= 60", "age %in% c(60, 60)"),
        ("status", "status == 1"),
    ],
)
def test_two_spellings_of_a_filter_have_one_meaning(one, other):
    spellings = [feasibility.spelling_of(meanings(each)[0]) for each in (one, other, "age > 1")]
    assert spellings[0] == spellings[1] != spellings[2]


def test_missing_values_are_the_count_with_is_na():
    assert meanings("age > 60", "marker")[1] == meanings("is.na(marker) & age > 60")[0]


def test_a_patient_with_several_rows_counts_once():
    spec = catalogue(patient="id")._spec
    rows = patients(300, 0).assign(id=np.arange(300) // 3)
    table = fitting.table(rows, feasibility.describe(spec).needs)
    found = feasibility.count(spec, table, meanings("age > 70", patient="id"))
    assert found == [rows[rows.age > 70].id.nunique()] and found[0] < (rows.age > 70).sum()


def test_a_value_out_of_range_stops_every_count_alike():
    spec = catalogue(variables={"age": {"range": [0, 70]}})._spec
    table = fitting.table(patients(300, 0), feasibility.describe(spec).needs)
    with pytest.raises(DataError, match="outside its range"):
        feasibility.count(spec, table, [])


@pytest.mark.parametrize(
    ("where", "said"),
    [
        ("age > 61.5", "two significant digits"),
        ('age == "61.5"', "two significant digits"),
        ('age > 60 | sex == "F"', "cannot use the condition"),
        ("age > marker", "cannot use the condition"),
        ("log(marker) > 1", "cannot use the condition"),
        ('site() == "north"', "cannot use the condition"),
        ("weight > 60", "no variable 'weight'"),
        ("id == 12", "tells patients apart"),
        ('stage == "IV"', "not a level"),
        ("age > 1 & " * 300 + "age > 1", "2,000 characters"),
    ],
)
def test_a_filter_beyond_the_grammar_is_refused_with_its_cause(where, said):
    with pytest.raises(StudyError, match=said):
        meanings(where, patient="id")


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ({"digits": "all"}, "only rough counts"),
        ({"where": 'stage == "IV"'}, "not a level"),
        ({"version": 2, "analyses": {}}, "1 to 200 analyses"),
        ({"variables": {"age": {"unti": "years"}}}, "^[^\n]*unti[^\n]*$"),
    ],
)
def test_a_wrong_catalogue_is_refused_with_its_cause(more, said):
    with pytest.raises(StudyError, match=said):
        catalogue(**more)


def test_a_plan_from_a_catalogue_narrows_its_cohort_and_needs_an_analysis():
    source = catalogue(where="age < 30 | age > 50  # not the middle-aged")
    analyses = {"all": {"method": "count"}}
    plan = source.start_plan(title="Women", where='sex == "F"', analyses=analyses)._spec
    assert plan.where == '(age < 30 | age > 50) & sex == "F"'
    assert (plan.catalogue, plan.variables) == (source.id, source._spec.variables)
    with pytest.raises(StudyError, match="needs an analysis"):
        source.start_plan(title="Women", analyses={})
