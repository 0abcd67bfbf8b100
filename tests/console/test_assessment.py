"""The facts that the console writes for a privacy office are those of the plan and the site."""

from console.client import signed_in
from sitefit._documents.ethics import ethics_paragraph
from sitefit._lab.sites import consortium
from sitefit_methods.plans import describe
from support.browser import chromium_page
from support.looking import look
from support.plans import cox, curve, plan
from support.sites import add_patients, approved

ANALYSES = {"model": cox("age + sex"), "survival": curve("sex")}


def test_it_follows_the_plan_the_approval_and_the_settings(warm_host):
    choices = {"limits": {"ended_study_days": 200}}
    with consortium(["north", "river"], choices) as parties:
        add_patients(parties)
        parties.confirm_roster()
        asking = {"version": 3, "description": "Does <b>age</b> matter?"}
        study = approved(parties, plan(ANALYSES, **asking), struck=("survival",), follow_ups=True)
        site = parties.sites["north"]
        site.start("console")
        steward, path = signed_in(site, "steward"), f"/studies/{study.id}/assessment"
        page = steward.get(path)
        for fact in (
            "Does <b>age</b> matter?",
            "north, river",
            "nothing leaves for them: survival",
            "Further questions are allowed",
            "at least 10 patients, and no count of fewer than 3",
            "Rounded results can still show",
            "For 200 days after it has ended",
            "on the source “data”",
        ):
            assert fact in page.text, fact
        assert "<b>" not in page.html and "each event's time" not in page.text
        figures = site.steward.study(study.id).approval.tampering
        assert figures in page.text and figures not in signed_in(site, "auditor").get(path).text

        with chromium_page() as browser:
            address = f"http://{site.home.settings.console}"
            cookies = [{"name": n, "value": v, "url": address} for n, v in steward.cookies.items()]
            browser.context.add_cookies(cookies)
            browser.goto(address + path)
            look(browser, "console-assessment")

        site.steward.withdraw(study.id, "It is done")
        ended = steward.get(path).text
        assert "holds none for this study now" in ended and "on the source “data”" in ended
        assert "nothing leaves for them: survival" in ended
        assert "When it was approved, the site warned" in ended and "The warning" in ended


def test_the_ethics_paragraph_says_what_this_plan_risks():
    def of(**asking):
        spec = plan(ANALYSES, **asking)._spec
        return ethics_paragraph(spec, describe(spec))

    rounded, exact = of(version=3, reruns=4), of(version=3, digits="all")
    assert "Results are rounded" in rounded and "up to 4 interim runs" in rounded
    assert "work out an individual patient's values" in exact and "interim" not in exact
