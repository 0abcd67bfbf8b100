"""A budget is one fit's worth, is known at approval, and follows the patients."""

import numpy as np
import pandas as pd
import pytest

import sitefit
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import patients
from sitefit_protocol.sources import ColumnRule
from sitefit_runtime.calls import Terms
from support import fitting
from support.operating import site_command
from support.sites import add_frames, approved, cox_study, proposed, run, upload

FRAME = patients(200, 0).assign(id=np.arange(200) + 1000)
WARNING = "could give patients' values away"


def logistic(formula="response ~ age + treated + sex + marker", title="Response", **options):
    return sitefit.Study(
        title=title,
        method="glm",
        formula=formula,
        variables={"sex": {"levels": ["F", "M"]}},
        options={"family": "binomial", **options},
    )


def test_the_account_follows_the_patients(parties, site):
    upload(site, FRAME)
    study = approved(parties, cox_study())
    run(parties, study)
    spent = site.steward.study(study.id).approval.spent
    more = patients(260, 0).assign(id=np.arange(260))[200:]
    later = FRAME.assign(time=FRAME.time + 30, status=FRAME.status | (FRAME.index % 9 == 0))
    changes = {
        "a renamed column": (FRAME.rename(columns={"age": "alter"}), ColumnRule(column="alter")),
        "another unit": (FRAME, ColumnRule(multiply=12)),
        "three more rows": (pd.concat([FRAME, more[:3]]), ColumnRule()),
        "sixty more rows": (pd.concat([FRAME, more]), ColumnRule()),
        "half of the rows": (FRAME[::2], ColumnRule()),
        "later follow-up, in another order": (later[::-1], ColumnRule()),
        "that, and other ids": (later.assign(id=later.id + 5000), ColumnRule()),
    }
    for number, (change, (rows, age)) in enumerate(changes.items()):
        for source, settings in (("data", {}), (f"copy-{number}", {"id": "id"})):
            upload(site, rows, source, **settings)
            terms = Terms(source=source, mapping={"age": age})
            assert site.steward.approve(study.id, terms).approval.spent == spent > 0, change


def test_other_patients_have_an_account_of_their_own(parties, site):
    study = approved(parties, cox_study())
    run(parties, study)
    first = site.steward.study(study.id).approval.spent
    for rows, spent in ((patients(210, 7), 0), (patients(200, 0), first)):
        upload(site, rows)
        assert site.steward.refresh(study.id).outcome == "refreshed"
        assert site.steward.study(study.id).approval.spent == spent


def test_three_more_rows_buy_no_second_fit_until_the_steward_tops_up(parties, site):
    rows = patients(123, 1)
    upload(site, rows[:120])
    study = approved(parties, logistic())
    run(parties, study)
    upload(site, rows)
    assert site.steward.refresh(study.id).outcome == "refreshed"
    assert "Earlier fits on these patients" in site.steward.study(study.id).approval.shortfall
    with pytest.raises(sitefit.SiteRefused, match="top the budget up"):
        run(parties, study)
    site.steward.top_up(study.id, 120, "The paper needs the latest rows")
    assert run(parties, study).n == 123


def test_waiving_the_budget_does_not_waive_the_limit_of_one_fit(parties, site):
    plain = approved(parties, logistic())
    budget = site.steward.study(plain.id).approval.budget
    for terms in ({"waivers": {"budget": "t"}}, {"budget": 1000}):
        assert (
            site.steward.approve(plain.id, Terms(source="data", **terms)).approval.budget == budget
        )
    freed = site.steward.approve(plain.id, Terms(source="data", waivers={"queries": "t"})).approval
    assert (freed.budget, WARNING in freed.exposure) == (200 * 5, True)


def test_a_fit_that_its_budget_cannot_finish_is_not_approved(warm_host):
    with consortium("abcd") as parties:
        sizes = {"a": 53, "b": 200, "c": 200, "d": 200}
        add_frames(parties, {name: patients(n, ord(name)) for name, n in sizes.items()})
        study = logistic("response ~ treated", site_intercepts=True)
        with pytest.raises(sitefit.DataError, match="about 113 numbers, and 53 rows allow 106"):
            parties.sites["a"].steward.approve(proposed(parties, study).id, Terms(source="data"))
        assert run(parties, approved(parties, study, waivers={"budget": "t"})).n == 653


def test_the_command_warns_of_a_small_site_and_of_a_small_budget(parties, site):
    def approve(study, *more):
        return site_command(site.home, "study", "approve", proposed(parties, study).id, *more)

    assert "Warning" not in approve(logistic("response ~ treated"))
    assert "will probably stop early" in approve(logistic("response ~ sex"), "--budget", "20")
    upload(site, patients(60, 4))
    study = proposed(parties, logistic())
    assert WARNING in site_command(site.home, "study", "show", study.id)
    assert f"Warning: This study {WARNING}" in approve(study)


def test_many_columns_from_one_variable_do_not_make_a_site_look_large(parties, site):
    curve = logistic("response ~ ns(age, knots = c(55, 62, 70), Boundary.knots = c(40, 85))")
    approval = site.steward.study(approved(parties, curve).id).approval
    assert approval.budget < 0.33 * 200 * 5 and "200 rows hold only 400" in approval.exposure


def test_strict_refuses_what_standard_warns_of(warm_host):
    with consortium(["north"], {"policy": "strict"}) as parties:
        add_frames(parties, {"north": patients(70, 4)})
        for waivers in ({"sites": "t"}, {"sites": "t", "budget": "t"}):
            with pytest.raises(sitefit.DataError, match=f"`exposure`: This study {WARNING}"):
                approved(parties, logistic(), waivers=waivers)


def test_the_same_model_under_other_titles_adds_up_in_the_warning(parties, site):
    upload(site, patients(150, 2))
    first = approved(parties, logistic())
    assert site.steward.study(first.id).approval.exposure == ""
    upload(site, patients(150, 2).rename(columns={"age": "alter"}), "copy")
    again = proposed(parties, logistic(title="Again"))
    terms = Terms(source="copy", mapping={"age": ColumnRule(column="alter")})
    assert "Other studies of the same values add" in site.steward.assess(again.id, terms).exposure
    upload(site, patients(150, 3), "others")
    assert site.steward.assess(again.id, Terms(source="others")).exposure == ""


def test_a_refresh_cannot_accept_the_warning_for_the_steward(parties, site):
    study = approved(parties, logistic())
    upload(site, patients(200, 0)[:60])
    result = site.steward.refresh(study.id)
    assert (result.outcome, result.reason) == ("held-back", "exposure")


def test_a_budget_that_ends_a_diverging_fit_still_names_the_term(parties, site):
    rows = fitting.patients(4)
    upload(site, rows.assign(response=(rows.age > 60) * 1))
    fit = run(parties, approved(parties, logistic("response ~ age + treated"), budget=140))
    assert "age" in fit.to_dict()["diverging"] and not fit.to_dict()["converged"]
    assert "budget ended the fit" in fit.warnings[-1]
