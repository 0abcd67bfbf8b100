"""A plan from a CSV file to its report, follow-up and amendment, in Chromium, with real sites."""

import io
import re

import docx
import openpyxl
from playwright.sync_api import expect

import sitefit
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import patients
from sitefit._master import Master
from sitefit_protocol.cards import MasterCard, parse_card
from sitefit_protocol.encoding import to_json
from sitefit_protocol.receipts import receipts_for
from sitefit_protocol.rosters import parse_roster
from sitefit_protocol.sources import ColumnRule
from sitefit_runtime.calls import Terms
from support import workbench as steps
from support.browser import chromium_page
from support.looking import look
from support.plans import cox, require_rounded_pooled_answers
from support.plans import plan as pooled_plan
from support.sites import add_frames
from support.workbench import ANALYSES, download, follow, press

MAPPING = {"treated": ColumnRule(recode={"0": "control", "1": "drug"})}


def test_a_plan_is_built_run_and_amended_with_no_formula_typed(workbench, warm_host, tmp_path):
    frames = {"north": patients(420, 0), "river": patients(310, 1)}
    own = frames["north"].assign(mrn=[f"MRN{n:06}" for n in range(420)])
    own.to_csv(tmp_path / "ours.csv", index=False)
    expect.set_options(timeout=30_000)  # the machine may be busy
    with chromium_page() as page:
        page.goto(workbench.link)
        look(page, "workbench-welcome")
        steps.enter(page, workbench)
        build(page, tmp_path / "ours.csv")
        at, invitation = page.url, steps.invitation(page, tmp_path)
        assert parse_card(invitation.read_bytes(), MasterCard) == Master.load().card

        with consortium(frames, master=Master.load()) as parties:
            add_frames(parties, frames)
            plan = recruit(page, parties, tmp_path)
            assert steps.check_sites(page) == ["approved"] * 2
            converse(page, parties, plan)

            page.goto(at)
            follow(page, "Add a follow-up")
            look(page, "workbench-follow-up")
            follow(page, "Cox regression")
            page.get_by_label("Name").fill("in women")
            page.get_by_label("Main comparison").select_option(label="Treatment")
            page.get_by_label("Only patients for whom").select_option(label="Sex is F")
            try_follow_up(page, tmp_path)
            press(page, "Save the follow-up")
            assert steps.run(page) == [*ANALYSES, "in_women"]
            expect(page.locator("#follow-ups-left")).to_have_text("Follow-ups left: 29 of 30.")
            look(page, "workbench-results")
            results = sitefit.Results.load(download(page, "Results as JSON", tmp_path))
            word = docx.Document(download(page, "For Word", tmp_path))
            sheets = openpyxl.load_workbook(
                io.BytesIO(download(page, "Tables for Excel", tmp_path).read_bytes())
            )
            report = download(page, "Download the report", tmp_path)
            follow(page, "adjusted")
            expect(page.locator("main")).to_contain_text("The event is “died”")
            look(page, "workbench-analysis-result")
            page.goto(at)
            look(page, "workbench-plan")
            amend(page, plan, tmp_path)

        assert results.study_id == plan.id
        by_hand = pooled_plan({"same": cox("treated + age + sex + stage")})
        require_rounded_pooled_answers({"same": results["adjusted"].to_dict()}, by_hand, frames)
        in_word = [cell.text for table in word.tables for cell in table._cells]
        assert "Death from any cause" in in_word
        assert "Death from any cause" in [cell.value for cell in sheets["Variables"]["B"]]

        follow(page, "sitefit Workbench")
        expect(page.get_by_role("row").last).to_contain_text("revised: 0 of 2 approved")
        look(page, "workbench-home")
        page.goto(f"{at}/absent")
        look(page, "workbench-error")
        for path, name, words in (
            (invitation, "invitation", ["lead@example.org", "The event is died", "(days)"]),
            (report, "report", ["Vital status (died): hazard ratios", "The event is “died”"]),
        ):
            page.goto(path.as_uri())
            for each in (*words, "Death from any cause"):
                expect(page.locator("main")).to_contain_text(each)
            look(page, name)
        receipts = download(page, "Save all the signed receipts", tmp_path).read_bytes()
        assert len(receipts_for(parties.sites["north"].card, receipts)) == len(results.receipts) / 2

    for path in (each for each in workbench.folder.rglob("*") if each.is_file()):
        assert b"MRN0" not in path.read_bytes(), path


def build(page, path):
    follow(page, "Build a plan")
    look(page, "workbench-file")
    page.get_by_label("Data file").set_input_files(path)
    press(page, "Read the file")
    steps.describe_variables(page)
    page.get_by_label("Unit of time").fill("")
    page.get_by_label("The event in your file of status").select_option("")
    page.get_by_label("Move up level 2 of sex").click()
    press(page, "Save and go on")
    expect(page.locator(".field-error")).to_have_text(
        [re.compile("needs a unit"), re.compile("stands for the event")]
    )
    expect(page.get_by_label("Level 1 of sex", exact=True)).to_have_value("M")
    assert "MRN0" not in page.content()
    look(page, "workbench-variables")
    page.get_by_label("Unit of time").fill("days")
    page.get_by_label("The event in your file of status").select_option("1")
    press(page, "Save and go on")

    steps.describe_purpose(page)
    page.get_by_label("Only patients for whom").select_option(label="Age (years) is at least …")
    page.get_by_label("This number of condition 1").fill("18")
    look(page, "workbench-purpose")
    press(page, "Save and go on")
    steps.answer_as_a_trial(page, "365, 730, 1095")
    look(page, "workbench-starter")
    press(page, "Add these analyses")
    look(page, "workbench-analyses")
    follow(page, "Edit adjusted")
    page.get_by_label("Test proportional hazards").select_option(label="Against log time")
    look(page, "workbench-analysis")
    press(page, "Save the analysis")

    follow(page, "Go on to try it")
    press(page, "Run the trial")
    expect(page.locator("#trial")).to_contain_text("5 of 5 ran")
    look(page, "workbench-review")
    press(page, "Save the plan")


def recruit(page, parties, folder):
    for name, site in parties.sites.items():
        (folder / f"{name}.json").write_bytes(to_json(site.card))
    steps.add_cards(page, [folder / f"{name}.json" for name in parties.sites])
    roster = parse_roster(steps.make_roster(page, folder).read_bytes())
    assert steps.propose(page) == ["pending"] * 2
    press(page, "Run the ticked analyses")
    expect(page.locator("#progress .badge.bad")).to_have_text(["refused"] * 2)
    look(page, "workbench-run")
    follow(page, "Back to the study")

    plan = sitefit.Study.load(download(page, "Download study.toml", folder))
    terms = Terms(source="data", mapping=MAPPING, follow_ups=True)
    for site in parties.sites.values():
        site.steward.add_roster(roster)
        site.steward.confirm_roster(roster.fingerprint)
    parties.at_each_site(lambda site: site.steward.approve(plan.id, terms))
    return plan


def converse(page, parties, plan):
    parties.sites["river"].steward.send_message(plan.id, "Is <b>stage</b> at diagnosis?")
    press(page, "Messages and contacts")
    page.get_by_label("To", exact=True).select_option("river")
    page.get_by_label("Message", exact=True).fill("Yes.")
    press(page, "Send")
    expect(page.locator(".prose")).to_have_text(["Is <b>stage</b> at diagnosis?", "Yes."])
    look(page, "workbench-messages")


def try_follow_up(page, folder):
    """The file that the plan was built from is still held, and another can take its place."""
    expect(page.locator("#follow-ups-left")).to_have_text("Follow-ups left: 30 of 30.")
    press(page, "Run the trial")
    expect(page.locator("#trial")).to_contain_text("It ran", timeout=steps.PATIENCE_MS)
    look(page, "workbench-follow-up-tried")
    patients(12, 0).to_csv(few := folder / "few.csv", index=False)
    page.get_by_label("Another data file").set_input_files(few)
    press(page, "Try again")
    expect(page.locator("#trial")).to_contain_text("refused", timeout=steps.PATIENCE_MS)
    look(page, "workbench-follow-up-refused")


def amend(page, plan, folder):
    press(page, "Amend the plan")
    page.once("dialog", lambda question: question.accept())
    press(page, "Remove patients")
    follow(page, "Go on to try it")
    press(page, "Save the plan")
    expect(page.get_by_role("heading", level=1)).to_contain_text("revised: propose again")
    amended = sitefit.Study.load(download(page, "Download study.toml", folder))
    assert (amended._spec.amends, amended.sites) == (plan.id, plan.sites)
    assert amended.analyses == (*ANALYSES[:4], "in_women")
    page.once("dialog", lambda question: question.accept())
    press(page, "Promote in_women")
    expect(page.locator("#analyses")).to_contain_text("promoted from a follow-up")
    promoted = sitefit.Study.load(download(page, "Download study.toml", folder))._spec
    assert (promoted.amends, promoted.follow_ups) == (plan.id, {})
    assert steps.propose(page) == ["pending"] * 2
