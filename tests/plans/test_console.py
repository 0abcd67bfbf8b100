"""A steward's part in a plan, in Chromium: the roster, the review, an amendment and the log."""

from playwright.sync_api import expect

from console.client import signed_in
from sitefit._lab.sites import consortium
from sitefit_protocol.encoding import to_json
from sitefit_protocol.rosters import Roster
from sitefit_runtime.calls import Terms
from support.browser import chromium_page
from support.fitting import patients
from support.looking import look
from support.plans import cox, follow_up, logistic, plan, rules_of, summary
from support.sites import add_frames, proposed, run

ANALYSES = {"baseline": summary("age + sex"), "survival": cox("age + sex"), "odds": logistic("age")}
NAME = "Group <b>&</b> friends"


def test_from_a_roster_to_an_amended_plan(warm_host):
    with consortium(["north", "river"]) as parties, chromium_page(1024, 700) as page:
        north, river = parties.sites.values()
        add_frames(parties, {"north": patients(0, 140).rename(columns={"age": "years"})})
        add_frames(parties, {"river": patients(1, 400)})
        roster = Roster(name=NAME, members=(north.card, river.card))
        river.steward.confirm_roster(river.steward.add_roster(roster).roster.fingerprint)
        north.start("console")
        url, cookies = f"http://{north.home.settings.console}", signed_in(north, "steward").cookies
        page.context.add_cookies([{"name": n, "value": v, "url": url} for n, v in cookies.items()])

        def press(name):
            assert page.evaluate("document.documentElement.scrollWidth") <= 1024
            page.get_by_role("button", name=name, exact=True).click()

        def review(study):
            river.steward.approve(study.id, Terms(source="data", follow_ups=True))
            page.goto(f"{url}/studies/{study.id}")
            press("Try it on this source")

        def approve():
            expect(page.locator("#approve")).to_contain_text("If a partner hospital altered")
            page.get_by_label("I accept this risk").check()
            press("Approve the plan")
            expect(page.get_by_text("is approved. The investigator can run it")).to_be_visible()

        first = proposed(parties, plan(ANALYSES))
        review(first)
        page.get_by_label("Your column for age").select_option("years")
        expect(page.get_by_text("It cannot be approved.", exact=True)).to_be_visible()

        page.get_by_role("link", name="Consortia").first.click()
        file = {"name": "roster.json", "mimeType": "text/plain", "buffer": to_json(roster)}
        page.get_by_label("Its file").set_input_files(file)
        press("Add the roster")
        page.get_by_label("The fingerprint that the members agreed").fill("0" * 48)
        press("Confirm the roster")
        expect(page.get_by_text("your file is not theirs")).to_be_visible()
        page.get_by_label("The fingerprint that the members agreed").fill(roster.fingerprint)
        press("Confirm the roster")
        expect(page.get_by_role("heading", name=f"{NAME} Confirmed")).to_be_visible()

        review(first)
        expect(page.get_by_label("Your column for age")).to_have_value("years")  # the draft
        with page.expect_navigation():
            page.get_by_label("Allow extra analyses").check()
        page.get_by_text("Strike analyses").click()
        page.get_by_label("Strike odds").check()
        press("Check again")
        approve()
        assert rules_of(run(parties, first)) == {"odds": "struck"}

        second = proposed(
            parties, plan(ANALYSES | {"men": cox("age", 'sex == "M"')}, amends=first.id)
        )
        page.goto(f"{url}/studies/{second.id}")
        expect(page.locator(".changes tbody th")).to_have_text(["Analysis men"])
        expect(page.locator("#analyses tbody th")).to_have_text(["men"])
        expect(page.locator("#analyses")).to_contain_text("they have not changed: odds")
        look(page, "study-amendment")
        review(second)
        expect(page.get_by_text("snapshot of the plan that this one amends")).to_be_visible()
        look(page, "review-amendment")
        expect(page.get_by_label("Your column for age")).to_have_value("years")
        expect(page.get_by_label("Strike odds")).to_be_checked()
        approve()
        hazard = follow_up(parties, second, cox("log(age)")).to_dict()["coef"][0]

        page.reload()
        expect(page.get_by_text("Allowed; 1 so far")).to_be_visible()
        page.get_by_role("link", name="Dashboard").click()
        page.locator("section", has_text="Latest runs").locator("tbody a").first.click()
        expect(page.locator("main")).to_contain_text("log(age)")
        expect(page.locator("main")).to_contain_text(repr(hazard)[:8])
