"""After a refresh: whom the investigator is told to ask, and the top-up for one more run."""

import html

import pytest

from console.client import rows_since, signed_in
from console.review import Review
from sitefit._documents.reports import invitation_html
from sitefit_policies import steward_notes
from sitefit_protocol.errors import SiteRefused
from support.fitting import patients
from support.operating import site_command
from support.plans import cox, cut, logistic, members, plan, rules_of, summary
from support.sites import approved, cox_study, proposed, run, upload

FRAMES = cut(patients(0, 700), 40, 300)


@pytest.fixture(scope="module")
def parties(warm_host):
    with members(FRAMES) as started:
        started.sites["a"].start("console")
        yield started


@pytest.fixture
def site(parties):
    return parties.sites["a"]


def test_a_pooled_plan_runs_once_more_after_one_site_has_refreshed(parties, site, steward, head):
    analyses = {"survival": cox("treated + age + sex"), "odds": logistic("treated + age")}
    study = approved(parties, plan(analyses | {"unused": summary("marker")}, version=3))

    assert not run(parties, study, only=analyses).errors
    for size in (330, 300, 270, 240):  # the first budget's spare steps cover a run or two
        upload(parties.sites["c"], FRAMES["c"][:size])
        assert parties.sites["c"].steward.refresh(study.id).outcome == "refreshed"
        stopped = run(parties, study, only=analyses)
    assert rules_of(stopped) == dict.fromkeys(analyses, "budget")
    for error in stopped.errors.values():
        assert "Ask at a, b and c" in error.next_step and "`reruns`" in error.next_step
        assert not error.site and not any(map(str.isdigit, str(error)))

    before, path = site.steward.study(study.id).approval, f"/studies/{study.id}"
    assert before.lacking.keys() == analyses.keys(), "and not the one that has spent nothing"
    page = steward.get(path)
    assert f"{before.lacking['odds']:,} for odds" in page.text
    assert "more numbers" not in signed_in(site, "auditor").get(path).text
    form = {"reason": "New rows"}
    assert "is not accepted" in steward.post(f"{path}/one-more-run", form).text
    assert site.steward.study(study.id).approval.budget == before.budget
    form |= {"exposure": "yes", "exposure_shown": page.value("exposure_shown")}
    assert "for one more run" in steward.submit(f"{path}/one-more-run", form).text
    after = site.steward.study(study.id).approval
    assert (after.budget - before.budget, after.lacking) == (sum(before.lacking.values()), {})
    assert after.exposure == form["exposure_shown"]
    assert rows_since(site, head, "study.top-up")[-1].reason == "exposure-accepted"

    words = ("study", "top-up", study.id, "--reason", "New rows")
    assert "already covers" in site_command(site.home, *words, ok=False)
    for name in "bc":
        assert "for survival" in site_command(parties.sites[name].home, *words)
    assert [each.n for each in run(parties, study, only=analyses).values()] == [580, 580]
    assert site.steward.study(study.id).approval.lacking.keys() == analyses.keys()


def test_a_single_study_names_every_site_and_not_reruns(parties):
    for seed, each in enumerate(parties.sites.values(), 1):
        upload(each, patients(seed, 200), "single")
    study = approved(parties, cox_study(), "single", budget=1)
    with pytest.raises(SiteRefused, match="Ask at a, b and c") as refusal:
        run(parties, study)
    assert "reruns" not in str(refusal.value)
    parties.at_each_site(lambda each: each.steward.top_up(study.id, None, "New rows"))
    assert run(parties, study).n == 600


def test_a_steward_reads_about_reruns_wherever_one_decides(parties, site, steward, tmp_path):
    patients(9, 300).to_csv(tmp_path / "monthly.csv", index=False)
    site_command(site.home, "source", "add", "monthly", tmp_path / "monthly.csv")
    analyses = {"a": summary("age")}
    first = proposed(parties, plan(analyses, title="Monthly", version=3))
    assert "interim" not in site_command(site.home, "study", "show", first.id, "--source=monthly")
    site_command(site.home, "study", "approve", first.id, "--source=monthly")
    study = proposed(
        parties, plan(analyses, title="Monthly", version=3, reruns=12, amends=first.id)
    )

    page, review = steward.get(f"/studies/{study.id}"), Review.of(steward, study, "monthly").check()
    shown = site_command(site.home, "study", "show", study.id)
    approving = site_command(site.home, "study", "approve", study.id)
    invitation = html.unescape(invitation_html(study, parties.master.card))
    assert "12 interim runs and one final run" in (said := steward_notes.on_reruns(study._spec))
    for text in (page.text, review.text, shown, approving, invitation):
        assert said in text
    for text in (review.text, shown, approving):
        assert "covers all 14 runs" in text
    assert "<ins>12</ins>" in page.html and "(reruns): 12  (was: 0)" in shown
    assert "give it a schedule" in review.text and "monthly --refresh-hours" in approving

    site_command(site.home, "source", "replace", "monthly", "--refresh-hours", "24")
    approving = site_command(site.home, "study", "approve", study.id)
    assert "every 24 hours" in approving and "--refresh-hours" not in approving
