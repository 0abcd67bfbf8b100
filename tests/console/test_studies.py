"""Reviewing, approving and managing studies; masters and sources."""

import html
import json
import re

import pytest

from console.client import rows_since
from console.review import Review
from sitefit._documents.reports import invitation_html
from sitefit._lab.synthetic import patients
from sitefit._master import Master
from sitefit_console import wording
from sitefit_policies import steward_notes
from sitefit_protocol.encoding import to_json
from sitefit_protocol.errors import SiteRefused
from sitefit_protocol.sources import ColumnRule
from sitefit_runtime.calls import Terms
from support.operating import site_command
from support.plans import cox, plan, table
from support.sites import add_frames, approved, cox_study, proposed, run
from support.wire import ask

WITH_STAGE = "Surv(time, status) ~ age + stage"


def test_the_page_says_who_asks_and_what_leaves(parties, site, auditor):
    study = proposed(parties, cox_study("Plain words", where="age >= 18"))
    description = site.steward.study(study.id).description
    text = auditor.get(f"/studies/{study.id}").text
    fingerprints = [party.card.fingerprint for party in (parties.master, *parties.sites.values())]
    for said in (*description.releases, *description.cautions, *fingerprints, "age >= 18"):
        assert said.replace("`", "") in text
    assert "They want a model of the time to an event." in text
    assert "A model of the time to an event." in text
    assert wording.who_learns_what(study._spec, is_sealed=True) in text
    assert "the other could tamper" in text and wording.OPEN_ROUNDS not in text

    unsealed = proposed(parties, cox_study("From an old master"), sealed=False)
    text = auditor.get(f"/studies/{unsealed.id}").text
    assert "subtract its own share" in text and wording.OPEN_ROUNDS in text


@pytest.mark.parametrize(
    ("asking", "is_rounded"),
    [({"version": 3}, True), ({"version": 3, "digits": "all"}, False), ({"version": 2}, False)],
)
def test_a_steward_reads_about_a_plans_digits_wherever_one_decides(
    parties, site, steward, asking, is_rounded
):
    forms = {f"a{n}": cox(f"I(age + {n})") for n in range(4 if is_rounded else 1)}
    study = proposed(parties, plan(forms, "site", title=f"Digits {asking}", **asking))
    review = Review.of(steward, study).check().text
    shown = site_command(site.home, "study", "show", study.id, "--source", "data")
    approving = site_command(site.home, "study", "approve", study.id, "--source", "data")
    invitation = html.unescape(invitation_html(study, parties.master.card))
    page = steward.get(f"/studies/{study.id}").text
    site.steward.withdraw(study.id)

    for text in (page, review, shown, approving, invitation):
        assert (steward_notes.ROUNDED_RESULTS in text) == is_rounded
        assert (steward_notes.EVERY_DIGIT in text) == ("every digit" in text) == (not is_rounded)
        assert text.count("uses age in 4 different forms") == is_rounded
    for text in (review, shown):
        assert ("goes without this rule" in text) == is_rounded


def test_a_steward_is_told_of_a_value_that_rounding_does_not_protect(parties, site, tmp_path):
    rows = patients(300, 7).astype({"age": float}).assign(rare=lambda each: 1 * (each.index < 5))
    study = plan({"a": cox("age + rare")}, "site", title="An extreme age", version=3)
    study = proposed(parties, study)
    for name, age in (("usual", rows.age[9]), ("extreme", rows.age.mean() + 6 * rows.age.std())):
        rows.loc[9, "age"] = age
        rows[["time", "status", "age", "rare"]].to_csv(tmp_path / f"{name}.csv", index=False)
        site_command(site.home, "source", "add", name, tmp_path / f"{name}.csv")
        shown = site_command(site.home, "study", "show", study.id, "--source", name)
        assert ("has a value of age that is more than five" in shown) == (name == "extreme")
        assert "or rare" not in shown


def test_a_revision_that_asks_for_every_digit_shows_that_as_its_change(parties, steward):
    for asking in ({}, {"digits": "all"}):
        study = proposed(
            parties, plan({"a": cox("age")}, "site", title="More", version=3, **asking)
        )
    page = steward.get(f"/studies/{study.id}").html
    assert re.findall("<(?:ins|del)>(.*?)<", page) == ["rounded", "every digit"]


def test_outside_text_stays_text(parties, steward):
    nasty = '"><img src=x onerror=alert(1)>{{7*7}}\u202e\x1b'
    study = approved(parties, cox_study(nasty, description=nasty), waivers={"rows": nasty})
    for path in ("/", "/studies", f"/studies/{study.id}", "/log", "/report", "/log?address=<img"):
        page = steward.get(path)
        assert not re.search("<img|\u202e|\x1b", page.html), path
    assert "{{7*7}}\\u202e\\x1b" in steward.get(f"/studies/{study.id}").text


def test_a_revision_shows_what_changed(parties, steward):
    proposed(parties, cox_study("Twice", "Surv(time, status) ~ age + marker"))
    revised = proposed(parties, cox_study("Twice", WITH_STAGE, where="age > 30"))
    page = steward.get(f"/studies/{revised.id}").html
    for change in ("<del>marker</del>", "<ins>stage</ins>", "<ins>age &gt; 30</ins>"):
        assert change in page
    retitled = proposed(parties, cox_study("Twice over", WITH_STAGE, where="age > 30"))
    page = steward.get(f"/studies/{retitled.id}").html
    assert re.findall("<(?:ins|del)>(.*?)<", page) == [" over"]


def test_an_amendment_is_compared_with_the_approved_plan(parties, site, steward):
    def version(terms, amends=""):
        return proposed(parties, plan({"a": cox(terms)}, "site", title="Thrice", amends=amends))

    first = version("age")
    site.steward.approve(first.id, Terms(source="data"))
    second = version("age + marker + sex", first.id)
    site.steward.reject(second.id, "Not the marker")
    for third in (version("age + sex"), version("age + sex", second.id)):
        page = steward.get(f"/studies/{third.id}")
        assert re.findall("<(?:ins|del)>(.*?)<", page.html) == [" + sex"]
    site.steward.approve(third.id, Terms(source="data"))
    assert site.steward.study(first.id).state == "withdrawn"


def test_a_superseded_proposal_leaves_the_inbox(parties, site, steward):
    old = proposed(parties, cox_study("Again"))
    new = proposed(parties, cox_study("Again", WITH_STAGE))
    inbox, ended = steward.get("/studies").html.split("<h2>Ended")
    assert new.id in inbox and old.id not in inbox and old.id in ended
    assert "sent a newer version" in steward.get(f"/studies/{old.id}").text
    site.steward.reject(new.id, "Stage is too fine")
    newest = proposed(parties, cox_study("Again", where="age > 20"))
    assert "Stage is too fine" in steward.get(f"/studies/{newest.id}").text


def test_the_review_opens_in_plain_words(parties, auditor):
    study = plan(
        {"a": cox("age + sex"), "b": cox("age"), "c": table("age")},
        "site",
        title="Plain plan",
        description="Does age matter?",
        contact="Trials office, extension 12",
        where="age >= 18",
    )
    page = auditor.get(f"/studies/{proposed(parties, study).id}")
    opening = page.text.partition("In short")[2].partition("What it uses")[0]
    for said in ("extension 12", "Does age matter?", "age >= 18", "2 models of the time to an"):
        assert said in opening
    assert "no patient's row" in opening and "other hospitals are real" in opening
    assert steward_notes.EVERY_DIGIT in opening
    assert not re.search("derivative|leverage|likelihood", opening)
    assert "master" not in page.text.replace(parties.master.card.name, "").lower()


def test_a_failing_rule_blocks_until_it_is_waived(parties, site, steward, auditor, head):
    rows = patients(173, 5).assign(stage=["III"] * 2 + ["I", "II"] * 85 + ["I"])
    add_frames(parties, {"north": rows}, "sparse")
    study = proposed(parties, cox_study("Sparse", WITH_STAGE))
    tried = Review.of(steward, study, "sparse")
    assert "stage = III: 2 rows" in tried.text and "hazard ratio" in tried.text
    refused = tried.approve({"days": "30"})
    assert refused.status == 422 and refused["days"] == "30"
    for idle in ("x", "ok ok ok ok ok ok", "asdfghjklqwerty", "1234 5678 9012 3456"):
        assert "needs a real reason" in tried.approve({"waive-cell": idle}).text
    assert site.steward.study(study.id).state == "pending"

    waived = {"waive-cell": "Agreed by the board", "days": "30", "budget": "400"}
    assert tried.approve(waived).status == 303
    terms = site.steward.study(study.id).approval.terms
    assert (terms.days, terms.budget, terms.waivers) == (30, 400, {"cell": "Agreed by the board"})
    row = rows_since(site, head, "study.approve")[-1]
    assert (row.actor, json.loads(row.detail)["waivers"]) == (steward.name, terms.waivers)
    assert "2 rows" not in auditor.post("/log/export", {"format": "csv"}).html


def test_only_what_was_tried_and_confirmed_is_approved(parties, site, steward):
    study = proposed(parties, cox_study("Careful"))
    tried = Review.of(steward, study)
    swapped = {"Your column for age": "marker"}
    assert "not the one that was tried" in tried.approve(swapped).text
    assert "not confirmed" in tried.approve({"confirmed": ""}).text
    assert "not a number" in tried.approve({"days": "nan"}).text
    assert site.steward.study(study.id).state == "pending"


def test_a_study_that_is_large_for_the_site_needs_an_acknowledgement(
    parties, site, steward, auditor, head
):
    add_frames(parties, {"north": patients(61, 8)}, "small")
    study = proposed(parties, cox_study("Large", "Surv(time, status) ~ age + stage + sex + marker"))
    tried = Review.of(steward, study, "small")
    assert "could give patients' values away" in tried.text and "I accept this risk" in tried.text
    assert "Warns exposure" in tried.text
    assert "is not accepted" in tried.approve().text
    assert site.steward.study(study.id).state == "pending"

    assert tried.approve({"exposure": "yes"}).status == 303
    assert rows_since(site, head, "study.approve")[-1].reason == "exposure-accepted"
    assert "61 rows hold only 366" in steward.get(f"/studies/{study.id}").text
    assert "61 rows" not in auditor.get(f"/studies/{study.id}").text


def test_an_auditor_sees_nothing_drawn_from_patients(parties, site, steward, auditor, tmp_path):
    file = tmp_path / "growing.csv"
    rows = patients(1239, 3).replace({"sex": {"F": "MARKER"}})
    rows[:-1].to_csv(file, index=False)
    steward.post("/sources/add", {"name": "growing", "location": str(file)})
    study = proposed(parties, cox_study("Private", "Surv(time, status) ~ age + sex"))
    mapping = {"sex": ColumnRule(recode={"MARKER": "F"})}
    site.steward.approve(study.id, Terms(source="growing", mapping=mapping))
    budget = site.steward.top_up(study.id, 7000, "A figure like no other").approval.budget
    rows.to_csv(file, index=False)
    here = f"/studies/{study.id}"
    held_back = steward.post(f"{here}/refresh")
    assert held_back.status == 422

    private = ("1,238", f"{budget:,}", "MARKER", "earlier snapshot: 1 row")
    assert all(each in held_back.text for each in private)
    paths = ("/", "/studies", here, "/sources", "/flags", "/report", "/log", "/metrics")
    for page in [*map(auditor.get, paths), steward.get("/report")]:
        assert page.status == 200 and not any(each in page.text for each in private)
    assert "The last refresh was not taken" in auditor.get(here).text
    assert "held-back: difference" in auditor.get("/flags").text

    assert steward.post(f"{here}/refresh", {"difference": "One late entry"}).status == 303
    assert site.steward.study(study.id).approval.rows == 1239


def test_suspend_resume_top_up_and_reject(parties, site, steward):
    # On patients of its own, so that other tests' studies add no warning to its top-up.
    add_frames(parties, {"north": patients(237, 71), "river": patients(237, 72)}, "managed")
    study = approved(parties, cox_study("Managed"), "managed", budget=40)
    here = f"/studies/{study.id}"
    steward.post(f"{here}/suspend", {"reason": "A question"})
    with pytest.raises(SiteRefused, match="suspended"):
        run(parties, study)
    steward.post(f"{here}/resume")
    for bad in ({"numbers": "60"}, {"numbers": "1e30", "reason": "x"}, {"numbers": "0.5"}):
        assert steward.post(f"{here}/top-up", bad).status == 422
    steward.post(f"{here}/top-up", {"numbers": "60", "reason": "A re-run"})
    record = site.steward.study(study.id)
    assert (record.state, record.approval.budget) == ("approved", 100)

    unwanted = proposed(parties, cox_study("Unwanted"))
    assert steward.post(f"/studies/{unwanted.id}/reject").status == 422
    steward.post(f"/studies/{unwanted.id}/reject", {"rejection": "Out of scope"})
    assert site.steward.study(unwanted.id).reason == "Out of scope"


def test_masters_are_added_from_a_card_and_revoked(site, steward):
    master = Master.temporary("Registry office")
    card = {"card": to_json(master.card).decode(), "networks": "127.0.0.0/30"}
    assert master.card.fingerprint in steward.post("/masters/check", card).text
    assert steward.post("/masters/add", card).status == 422
    assert ask(master, site).code == "unregistered"
    steward.post("/masters/add", card | {"confirmed": "yes"})
    assert ask(master, site).code == "ok"
    steward.post("/masters/revoke", {"master": master.card.id})
    assert ask(master, site).code == "unregistered"

    own = steward.get("/site-card.json").html
    assert own.encode() == to_json(site.card)
    assert "it is a site's card" in steward.post("/masters/check", {"card": own}).text


def test_a_source_is_removed_only_once_no_approved_study_uses_it(parties, site, steward):
    add_frames(parties, {"north": patients(150, 40)}, "pilot")
    study = proposed(parties, cox_study("On the pilot"))
    site.steward.approve(study.id, Terms(source="pilot"))
    assert "Withdraw it first" in steward.post("/sources/remove", {"source": "pilot"}).text
    site.steward.withdraw(study.id)
    assert steward.post("/sources/remove", {"source": "pilot"}).status == 303
    assert "pilot" not in [source.name for source in site.steward.sources()]
    assert site.steward.log.tail(1)[0].action == "source.remove"


def test_a_source_is_tested_and_its_secret_not_shown_again(steward):
    assert "237 rows and 8 fields" in steward.post("/sources/test", {"source": "data"}).text
    form = {"name": "far", "location": "https://127.0.0.1:1/api/", "secret": "F00D" * 8}
    refused = steward.post("/sources/add", form)
    assert refused.status == 422 and refused.value("location") == form["location"]
    assert form["secret"] not in refused.html + steward.get("/log").html

    semicolons = ("comma.csv", b"a;b\n1,5;-999\n")
    settings = {"settings": "decimal = ,\nmissing = -999"}
    assert steward.post("/sources/add", settings, file=semicolons).status == 303
    assert (
        "no setting" in steward.post("/sources/add", {"settings": "x=1"}, file=("y.csv", b"a")).text
    )
