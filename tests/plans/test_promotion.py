"""A follow-up's name, its trial on one's own rows, and its promotion into the plan."""

import tomllib

import pytest

import sitefit
from sitefit._cli import app
from sitefit._follow_up_names import readable_name
from sitefit._lab.sites import consortium
from sitefit._master import Master
from sitefit_protocol.study import Analysis, parse_study
from support.fitting import patients
from support.hubs import said_by
from support.operating import site_command
from support.plans import analysis, cox, logistic, plan, summary
from support.sites import add_frames, approved
from support.workbench import made_up_site

ANALYSES = {"main": cox("treated + age + sex")}
FOLLOW_UPS = """
# Asked for by the second reviewer.
[follow_ups.men]  # in the abstract
method = "cox"
formula = "Surv(time, status) ~ treated + age"
where = 'sex == "M"'

[follow_ups.men.options]
ties = "breslow"

[follow_ups.ages]
method = "summary"
formula = "~ age"

[follow_ups.kept]
method = "count"
"""


def test_a_promoted_follow_up_is_a_planned_analysis_that_says_where_it_came_from(
    warm_host, tmp_path
):
    frames, path = {"north": patients(0, 200), "river": patients(1, 200)}, tmp_path / "plan.toml"
    with consortium(frames, master=Master.create("Study lead")) as parties:
        add_frames(parties, frames)
        parties.confirm_roster()
        first = approved(parties, plan(ANALYSES, version=3), follow_ups=True)
        first.save(path)
        path.write_text(path.read_text().replace("\n# ---- ", FOLLOW_UPS + "\n# ---- "))
        before = sitefit.run(sitefit.Study.load(path))
        assert (before.errors, before.follow_ups_left) == ({}, 27)

        assert "Its follow-ups are: men, ages, kept" in said_by(
            app, "amend", path, "--promote", "main", ok=False
        )
        for name in ("men", "ages"):  # the version in between is never proposed
            said_by(app, "amend", path, "--promote", name)
        amended = sitefit.Study.load(path)
        assert (amended._spec.amends, list(amended._spec.follow_ups)) == (first.id, ["kept"])
        assert "second reviewer.\n[analyses.men]  # in the abstract" in path.read_text()
        parties.propose(amended)
        shown = site_command(parties.sites["north"].home, "study", "show", amended.id)
        assert shown.count("(was a follow-up)  (new)") == 2
        for site in parties.sites.values():
            assert "amendment gets a new grant" in site_command(
                site.home, "study", "approve", amended.id
            )
        after = sitefit.run(amended)
        assert (after.errors, after.follow_ups_left) == ({}, 30), "`kept` is a free repeat"

        # The site has recorded it as a planned result, on an account of its own.
        steward = parties.sites["north"].steward
        spent = steward.study(amended.id).approval.spent
        assert sitefit.run(amended)["men"].to_dict() == after["men"].to_dict()
        assert steward.study(amended.id).approval.spent == spent
        assert steward.study(first.id).state == "withdrawn"

    coarse, fine = (each["men"].to_dict() for each in (before, after))
    assert fine["rounding"]["coef"][0] <= fine["se"][0] / 50 < coarse["rounding"]["coef"][0] / 4
    assert fine["coef"][0] == pytest.approx(coarse["coef"][0], abs=coarse["rounding"]["coef"][0])
    after.save(tmp_path / "results.json")
    sitefit.Results.load(tmp_path / "results.json").report(report := tmp_path / "report.html")
    assert "men (promoted follow-up, not in the original plan)" in report.read_text()
    assert report.read_text().count("It was not in the original plan.") == 2
    assert "The analysis plan is an amendment of an earlier version" in report.read_text()


def test_promoting_in_a_plan_of_version_2_keeps_every_digit_and_the_comments(tmp_path):
    study = plan(ANALYSES)._with_site(Master.temporary("Lead").card, made_up_site())
    study.add("ages", **summary("age")).save(path := tmp_path / "plan.toml")
    path.write_text("# Ours\n" + path.read_text())
    said_by(app, "amend", path, "--promote", "ages")
    written = tomllib.loads(path.read_text())
    assert (written["version"], written["digits"], written["amends"]) == (3, "all", study.id)
    assert "# Ours" in path.read_text()
    assert sitefit.Study.load(path).id == study.promote("ages").id
    with pytest.raises(sitefit.StudyError, match="`was_follow_up` is only for"):
        parse_study(path.read_bytes().replace(b"version = 3", b"").replace(b'digits = "all"', b""))


@pytest.mark.parametrize(
    ("definition", "name"),
    [
        (
            cox("treated + log(age)", "age >= 75"),
            "cox_time_status_on_treated_log_age_where_age_from_75",
        ),
        (analysis("count", where='größe != "<=20"'), "count_where_groe_not_up_to_20"),
        (analysis("table", "~ age", by="sex"), "table_age_by_sex"),
        (analysis("count"), "count_2"),
        (
            logistic("treated * sex + " + "stage + " * 20 + "age", "male == 0"),
            "glm_response_on_treated_by_sex_stage_stage_where_male_0",
        ),
    ],
)
def test_a_follow_up_with_no_name_is_named_for_what_it_computes(definition, name):
    assert readable_name(Analysis(**definition), taken={"count"}) == name


def test_a_dry_run_gives_the_true_cause_when_the_plan_stops_a_follow_up(warm_host):
    study = plan({"few": summary("cost", "age > 200"), "main": cox("age")}, "site", version=3)
    study = study._with_site(Master.temporary("Lead").card, made_up_site())
    study.add("costs", **summary("cost + age")).add("older", **cox("sex", "age >= 60"))
    results = sitefit.dry_run(study, {"own": patients(0, 300)})
    assert results["older"].to_dict()["n"] == (patients(0, 300).age >= 60).sum()
    assert "an analysis that does not pass on these rows: few" in str(results.errors["costs"])

    results = sitefit.dry_run(study, {"own": patients(0, 4)}, only=["older"])
    assert "a plan of which nothing passes" in str(results.errors["older"])
