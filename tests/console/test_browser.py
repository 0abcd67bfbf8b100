"""A steward's whole day, in Chromium."""

import pytest
from playwright.sync_api import expect

from console.client import PASSWORD
from sitefit._lab.sites import Consortium, consortium
from sitefit._lab.synthetic import patients
from sitefit._master import Master
from sitefit_protocol.encoding import to_json
from sitefit_protocol.errors import SiteRefused
from support.browser import chromium_page
from support.operating import site_command
from support.sites import cox_study, proposed, run
from support.wire import ask


def test_from_the_set_up_link_to_a_withdrawn_study(warm_host):
    with consortium(["north"]) as lab, chromium_page(1024, 700) as page:
        site = lab.sites["north"]
        site.start("console")
        parties = Consortium(Master.temporary("Trials unit"), [site])

        def press(name):
            page.get_by_role("button", name=name, exact=True).click()

        def follow(name):
            assert page.evaluate("document.documentElement.scrollWidth") <= 1024
            page.get_by_role("link", name=name).first.click()

        # The first admin, by keyboard alone.
        page.goto(site_command(site.home, "user", "link").split()[-1])
        page.get_by_label("User name").focus()
        page.keyboard.type("site.admin")
        for _ in range(2):
            page.keyboard.press("Tab")
            page.keyboard.insert_text(PASSWORD)
        page.keyboard.press("Enter")
        expect(page.get_by_text("Before the first study")).to_be_visible()

        follow("Masters")
        card = {
            "name": "card.json",
            "mimeType": "text/plain",
            "buffer": to_json(parties.master.card),
        }
        page.get_by_label("Their card").set_input_files(card)
        press("Read the card")
        expect(page.get_by_text(parties.master.card.fingerprint)).to_be_visible()
        page.get_by_label("The owner has confirmed").check()
        press("Add master")
        expect(page.get_by_text("Trials unit can now propose")).to_be_visible()

        study = proposed(parties, cox_study("Survival <script>alert(1)</script>"))
        follow("Studies")
        follow("Review")
        expect(page.get_by_role("heading", level=1)).to_contain_text(study.title)
        rows = patients(200, 1).rename(columns={"age": "alter"}).to_csv(index=False).encode()
        upload = {"name": "registry.csv", "mimeType": "text/csv", "buffer": rows}
        page.get_by_label("File", exact=True).set_input_files(upload)
        press("Upload and try it")
        expect(page.get_by_text("No such column")).to_be_visible()
        page.get_by_label("age", exact=True).fill("alter")
        press("Try again")
        expect(page.get_by_text("None failing")).to_be_visible()
        page.get_by_label("I have confirmed the fingerprints").check()
        press("Approve the study")
        expect(page.get_by_text("The study is approved")).to_be_visible()

        fit = run(parties, study)
        assert ask(Master.temporary("Stranger"), site).code == "unregistered"

        follow("Dashboard")
        page.locator("section", has_text="Latest runs").locator("tbody a").first.click()
        expect(page.get_by_text("in one signed and sealed share")).to_have_count(fit.rounds)
        follow("Dashboard")
        follow("Unknown master")
        expect(page.locator("tbody tr")).to_have_count(1)
        expect(page.locator("tbody tr")).to_contain_text("Stranger")
        with page.expect_download() as download:
            press("CSV")
        assert "unknown-master" in download.value.path().read_text()

        follow("Studies")
        follow(study.title)
        page.get_by_text("Withdraw", exact=True).click()
        press("Withdraw the study")
        expect(page.get_by_text("its snapshot deleted")).to_be_visible()
        with pytest.raises(SiteRefused, match="withdrawn"):
            run(parties, study)
        page.reload()
        expect(page.locator("section", has_text="Latest runs")).to_contain_text("Study withdrawn")

        press("Sign out")
        expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
        done = [r.action for r in site.steward.log.rows() if r.actor == "site.admin"]
        assert {"user.setup", "master.add", "study.approve", "study.withdraw"} <= set(done)
