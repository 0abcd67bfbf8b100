"""Ways to make two sets of totals that differ by one patient, and honest work that does not."""

import numpy as np
import pandas as pd
import pytest

import sitefit
from sitefit._lab.synthetic import patients
from sitefit_protocol.sources import ColumnRule
from sitefit_runtime.calls import Terms
from support import fitting
from support.sites import LEVELS, approved, cox_study, proposed, run, upload

FRAME = patients(200, 0).assign(id=np.arange(200) + 1000)
LATER = FRAME.assign(time=FRAME.time + 30)
CAP = FRAME.marker.nlargest(2).mean()  # one patient is above it
with_and_without_ids = pytest.mark.parametrize("ids", [{}, {"id": "id"}], ids=["no ids", "ids"])


def summary(formula, where="", **options):
    variables = LEVELS | {"treated": {"levels": [0, 1]}} if options else LEVELS
    return sitefit.Study(
        title="t",
        method="summary",
        formula=formula,
        where=where,
        variables=variables,
        options=options,
    )


def released_and_withdrawn(parties, site, study):
    """Then nothing is left of it but its sketch."""
    study = approved(parties, study)
    run(parties, study)
    site.steward.withdraw(study.id)
    return study


def differences(parties, site, study, source="data", **terms):
    found = site.steward.assess(proposed(parties, study).id, Terms(source=source, **terms))
    return " ".join(*(each.findings for each in found.verdicts if each.rule == "difference"))


@with_and_without_ids
def test_one_patient_left_out_is_seen_under_any_name(parties, site, ids):
    upload(site, FRAME, **ids)
    released_and_withdrawn(parties, site, cox_study())
    without = LATER.drop(index=7)
    upload(site, without, "newer", **ids)
    assert ": 1 row" in differences(parties, site, cox_study("Newer"), "newer")

    disguised = without.sample(frac=1, random_state=0).assign(id=range(199))
    upload(site, disguised.rename(columns={"age": "alter", "treated": "arm"}), "other", **ids)
    mapping = {"age": ColumnRule(column="alter"), "treated": ColumnRule(column="arm")}
    assert "in age: 1 row" in differences(
        parties, site, cox_study("Other"), "other", mapping=mapping
    )


def test_ids_show_one_patient_left_out_where_no_column_could(parties, site):
    model = "Surv(time, status) ~ treated"
    upload(site, FRAME, id="id")
    released_and_withdrawn(parties, site, cox_study(formula=model))
    later = LATER.assign(status=LATER.status | (LATER.index % 5 == 0))
    upload(site, later.drop(index=7)[::-1], "newer", id="id")
    assert ": 1 row" in differences(parties, site, cox_study("Newer", model), "newer")


def test_ids_of_another_source_overrule_no_comparison(parties, site):
    """Two sources may number their patients differently, and still have many numbers in common."""
    upload(site, FRAME, id="id")
    released_and_withdrawn(parties, site, summary("~ treated + sex"))
    upload(site, FRAME.drop(index=7).assign(id=np.arange(199) + 1010), "other", id="id")
    assert ": 1 row" in differences(parties, site, summary("~ treated + response"), "other")


@pytest.mark.parametrize("formula", ["age + treated", "treated + sex"])
@pytest.mark.parametrize("rows", [FRAME, LATER], ids=["same follow-up", "later follow-up"])
def test_one_patient_left_out_is_seen_although_every_id_has_changed(parties, site, formula, rows):
    upload(site, FRAME, id="id")
    study = approved(parties, cox_study(formula=f"Surv(time, status) ~ {formula}"))
    upload(site, rows.drop(index=7).assign(id=range(199)), id="id")
    result = site.steward.refresh(study.id)
    assert (result.outcome, result.reason) == ("held-back", "difference")


@with_and_without_ids
def test_two_terms_that_differ_in_one_row_are_not_both_released(parties, site, ids):
    upload(site, FRAME, **ids)
    first = released_and_withdrawn(parties, site, summary("~ marker + age + I(marker > 1.52)"))
    assert FRAME.marker.between(1.52, 1.535).sum() == 2
    linear = {"title": "t", "method": "glm"}
    for near in (
        summary(f"~ pmin(marker, {CAP})"),
        summary(f"~ I(3 * pmin(marker, {CAP}) - 1)"),
        summary(f"~ I(pmin(marker, {CAP}) + age / 7)"),
        summary(f"~ I(pmin(marker, {CAP})^2)"),
        summary("~ I(marker + 1e-7 * (id == 1042) * time)"),
        summary("~ I(2 * marker + (id == 1042 | id == 1043) * time / 1000)"),
        summary("~ I(marker > 1.535)"),
        summary(f"~ I(2 * pmin(marker, {CAP}))", by="treated"),
        sitefit.Study(**linear, formula=f"I(pmin(marker, {CAP}) / 2) ~ treated"),
        cox_study(formula=f"Surv(time, status) ~ treated + I(pmin(marker, {CAP}) / 2)"),
    ):
        assert f"study {first.id[:12]}" in differences(parties, site, near), near.formula
    with pytest.raises(sitefit.DataError, match=r"`difference`.*in pmin\(marker.*: 1 row"):
        approved(parties, summary(f"~ pmin(marker, {CAP})"))

    upload(site, FRAME[::-1], "turned", **ids)
    assert differences(parties, site, summary(f"~ pmin(marker, {CAP})"), "turned")
    ten_above = FRAME.marker.nlargest(11)[-2:].mean()
    assert differences(parties, site, summary(f"~ pmin(marker, {ten_above})")) == ""


def test_a_group_is_compared_with_a_study(parties, site):
    upload(site, FRAME)
    released_and_withdrawn(parties, site, summary("~ marker", by="treated"))
    one = FRAME.id[FRAME.treated == 1].iloc[0]
    for near in (
        summary("~ sex", where=f"treated == 1 & id != {one}"),
        summary(f"~ I(2 * marker + (id == {one}) / 10)", where="treated == 1"),
        summary(f"~ I(marker * treated * (id != {one}))"),
    ):
        assert ": 1 row" in differences(parties, site, near), near.formula
    assert differences(parties, site, summary("~ marker", where="treated == 1")) == ""


@with_and_without_ids
@pytest.mark.parametrize("column", ["age", "treated"])
def test_one_correction_cannot_hide_among_many_updates(parties, site, ids, column):
    upload(site, FRAME, **ids)
    study = approved(parties, cox_study())
    corrected = LATER.copy()
    corrected.loc[7, column] = abs(corrected.loc[7, column] - 1)
    for rows, outcome in ((corrected, "held-back"), (LATER, "refreshed")):
        upload(site, rows, **ids)
        assert site.steward.refresh(study.id).outcome == outcome


@pytest.mark.parametrize("rows", [40, 300])
def test_a_papers_analyses_of_one_cohort_pass(parties, site, rows):
    upload(site, fitting.patients(1, rows))
    models = [
        "age + treated",
        "treated * log(marker)",
        "sex + marker + I(marker^2)",
        "ns(age, knots = 60, Boundary.knots = c(40, 80))",
        "I(age > 60) + sqrt(marker)",
    ]
    for study in (
        summary("~ age + marker + sex", by="treated"),
        summary("~ log(marker) + cost + visits", by="treated"),
        *(cox_study(formula=f"Surv(time, status) ~ {terms}") for terms in models),
        sitefit.Study(title="t", method="glm", formula="cost ~ age", options={"weights": "w"}),
        sitefit.Study(title="t", method="svd", formula="~ age + marker + cost"),
    ):
        approved(parties, study, waivers={"leverage": "t", "budget": "t"})


def test_other_cohorts_of_about_the_same_size_pass(parties, site):
    for seed, rows in enumerate([100, 101, 100, 102, 99, 100]):
        upload(site, patients(rows, 50 + seed).assign(id=range(rows)), f"cohort-{seed}", id="id")
        approved(parties, cox_study(f"Cohort {seed}"), f"cohort-{seed}")


def test_ids_tell_a_turnover_from_one_patient_more(parties, site):
    upload(site, FRAME, id="id")
    study = approved(parties, cox_study())
    upload(site, pd.concat([FRAME[9:], patients(10, 5).assign(id=range(10))]), id="id")
    assert site.steward.refresh(study.id).outcome == "refreshed"
