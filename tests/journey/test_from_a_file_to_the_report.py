"""A plan of five analyses across three hospitals, with everyone in a browser and no TOML typed.

River's columns, codes and units are its own. Its steward's clicks and typed fields are counted,
from the sign-in page to the approval.
"""

import re

import pandas as pd
import pytest
from playwright.sync_api import expect

import sitefit
from console.client import PASSWORD, Client, invited, signed_in
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import hospitals
from sitefit._master import Master
from support import workbench as steps
from support.browser import chromium_page
from support.looking import look
from support.plans import cox, plan, require_rounded_pooled_answers


def as_river_keeps_them(rows):
    return pd.DataFrame(
        {
            "patient_no": range(len(rows)),
            "followup_months": rows.time / 30.4375,
            "vital_status": rows.status.map({1: "Dead", 0: "Alive"}),
            "age_at_surgery": rows.age,
            "gender": rows.sex.map({"M": 1, "F": 2}),
            "tnm_stage": rows.stage.map({"I": "Stage 1", "II": "Stage 2", "III": "Stage 3"}),
            "arm": rows.treated.map({0: "Control", 1: "Drug"}),
        }
    )


class Steward:
    """Choosing from a drop-down counts as two clicks. A file dialog counts as one."""

    def __init__(self, page, site):
        self.page, self.site, self.clicks, self.typed = page, site, 0, 0
        self.url = f"http://{site.home.settings.console}"

    def click(self, role, name):
        self.clicks += 1
        self.page.get_by_role(role, name=name).first.click()

    def choose(self, label, option):
        self.clicks += 2
        self.page.get_by_label(label).select_option(label=option)

    def upload(self, label, path):
        self.clicks += 1
        self.page.get_by_label(label, exact=True).set_input_files(path)

    def type(self, label, text):
        self.typed += 1
        self.page.get_by_label(label, exact=True).fill(text)

    def sign_in(self):
        name, link = invited(self.site)
        Client(self.site.home).choose_password(link)
        self.page.goto(self.url)
        self.type("User name", name)
        self.type("Password", PASSWORD)
        self.click("button", "Sign in")

    def resume_session(self):
        cookies = signed_in(self.site, "steward").cookies.items()
        self.page.context.add_cookies(
            [{"name": n, "value": v, "url": self.url} for n, v in cookies]
        )
        self.page.goto(self.url)

    def take_invitation(self, invitation, folder):
        """Returns the site's card."""
        self.click("link", "Investigators")
        self.upload("Invitation or card", invitation)
        self.click("button", "Read it")
        self.click("checkbox", "The owner has confirmed")
        self.click("button", "Add investigator")
        with self.page.expect_download() as begun:
            self.click("link", "Download the card")
        begun.value.save_as(folder / f"{self.site.name}.json")
        return folder / f"{self.site.name}.json"

    def open_proposal(self):
        self.click("link", "Studies")
        self.click("link", "Review")

    def try_file(self, path):
        self.upload("File", path)
        self.click("button", "Upload and try it")

    def approve(self):
        expect(self.page.locator("#rules")).to_contain_text(
            re.compile("None failing|Checked when it runs")
        )
        if self.page.get_by_label("I accept this risk").count():
            self.click("checkbox", "I accept this risk")
        self.click("checkbox", "I have confirmed the fingerprints")
        self.click("button", "Approve the plan")
        expect(self.page.get_by_text("The study is approved")).to_be_visible()


@pytest.mark.timeout(600)
def test_five_analyses_across_three_hospitals(warm_host, tmp_path, monkeypatch):
    frames = hospitals()
    for name, rows in frames.items():
        own = as_river_keeps_them(rows) if name == "river" else rows
        own.to_csv(tmp_path / f"{name}.csv", index=False)
    expect.set_options(timeout=30_000)
    with steps.started() as workbench, chromium_page() as page, consortium(frames) as parties:
        monkeypatch.setenv("SITEFIT_HOME", str(workbench.home))
        steps.enter(page, workbench, "Surgery lead")
        steps.build_plan(page, tmp_path / "north.csv", disclosure="site", times="365, 730")
        plans_page, invitation = page.url, steps.invitation(page, tmp_path)

        stewards, cards, places = {}, [], {}
        for name, site in parties.sites.items():
            site.start("console")
            stewards[name] = steward = Steward(page, site)
            steward.sign_in() if name == "river" else steward.resume_session()
            cards.append(steward.take_invitation(invitation, tmp_path))
            places[name] = page.url
            assert Master.load().card.id in [each.id for each in site.steward.masters()]
        page.goto(plans_page)
        steps.add_cards(page, cards)
        assert steps.propose(page) == ["pending"] * 3

        page.goto(places["river"])
        review_at_river(stewards["river"], tmp_path / "river.csv", frames["river"])
        print(
            f"River's steward: {stewards['river'].clicks} clicks, {stewards['river'].typed} typed"
        )
        assert stewards["river"].clicks <= 20 and stewards["river"].typed <= 3
        for name in ("north", "valley"):
            page.goto(places[name])
            review_the_usual(stewards[name], tmp_path / f"{name}.csv")

        page.goto(plans_page)
        assert steps.run(page) == steps.ANALYSES
        results = sitefit.Results.load(steps.download(page, "Results as JSON", tmp_path))
        steps.open_report(page, tmp_path)
        deaths = sum(rows.status.sum() for rows in frames.values())
        for words in ("Death from any cause", "The event is “died”", f"{deaths:,}"):
            expect(page.locator("main")).to_contain_text(words)

        withdraw(stewards["river"])
        assert parties.sites["river"].steward.study(results.study_id).state == "withdrawn"

    by_hand = plan({"adjusted": cox("treated + age + sex + stage"), "unadjusted": cox("treated")})
    found = {name: results[name].to_dict() for name in by_hand.analyses}
    require_rounded_pooled_answers(found, by_hand, frames)


def review_at_river(steward, path, rows):
    page = steward.page
    steward.open_proposal()
    expect(page.locator("#summary")).to_contain_text("lead@example.org")
    expect(page.locator("#variables")).to_contain_text("died, which is the event")
    look(page, "console-study")
    steward.try_file(path)
    died = rows.status.sum()
    expect(page.locator("#mapping")).to_contain_text(f"{died} died, {len(rows) - died} censored")
    expect(page.get_by_label("Its unit for time")).to_have_value("months")
    expect(page.locator(".troubled h3")).to_contain_text(["Sex"])
    look(page, "console-mapping")
    steward.choose("In sex, 1", "M")
    steward.choose("In sex, 2", "F")
    steward.click("button", "These are right")
    expect(page.locator("#approve")).to_be_visible()
    print(f"The review is {page.evaluate('document.body.scrollHeight'):,} pixels long")
    look(page, "console-trial")
    steward.approve()


def review_the_usual(steward, path):
    """Its steward leaves in the middle, and loses nothing."""
    page = steward.page
    steward.open_proposal()
    steward.try_file(path)
    for code, level in (("0", "control"), ("1", "drug")):
        with page.expect_response(lambda response: response.status == 204):
            steward.choose(f"In treated, {code}", level)
    steward.click("link", "Back to what is asked")
    steward.click("button", "Go on with the draft")
    steward.click("button", "These are right")
    steward.approve()


def withdraw(steward):
    page = steward.page
    page.goto(f"{steward.url}/studies")
    steward.click("link", steps.TITLE)
    steward.type("Write to the investigator", "Our part ends here.")
    steward.click("button", "Send")
    page.locator("summary", has_text="Withdraw").click()
    look(page, "console-approved")
    steward.click("button", "Withdraw the study")
    expect(page.get_by_text("its snapshot deleted")).to_be_visible()
