"""A run is one entry of the log, which opens to its analyses. Each of its rows stays in reach."""

import json
import secrets
from itertools import chain, zip_longest

import pytest
from playwright.sync_api import expect

from console.client import metric
from console.plan_rows import RESULT, PlanRun, paper
from console.test_log import link
from sitefit_gateway.audit.rows import Entry
from support.browser import chromium_page
from support.looking import look
from support.operating import site_command
from support.plans import analysis, cox, plan
from support.sites import add_patients, approved
from support.sites import run as fit


@pytest.fixture
def study():
    return secrets.token_hex(32)


def listed(page):
    return page.text.partition("What happened")[2]


def every_page(client, page):
    pages = [page]
    while following := link(pages[-1], "next"):
        pages.append(client.get(following.partition("#")[0]))
    return pages


def test_a_run_is_one_entry_with_each_analysis_and_a_link_to_its_result(site, auditor, study):
    rows = site.steward.log.append(paper(study=study).entries)
    page = auditor.get("/log", study=study)
    assert listed(page).count("Study lead") == 1
    for said in (
        "Rounds: 3 Numbers sent: 50 Requests not answered in full: 1",
        "5 analyses: 2 with a result, 1 refused, 1 failed, 1 not run here",
        "table Result cox Result narrow Refused Rule: a small cell odd Failed",
        "left_out Not run here Analysis struck Finished",
    ):
        assert said in listed(page)
    cox = auditor.get(f"/log/{page.rows()[1]}").text
    assert "was sent the conclusion of cox" in cox and "Rows used 412 Coefficients 0.125" in cox

    _, run, *analyses = site_command(site.home, "audit", "tail", "-n", "1").splitlines()
    assert run.startswith(str(rows[-1].seq)) and "finished" in run and "Rounds: 3" in run
    assert [int(line.split()[0]) for line in analyses] == page.rows()
    assert "refused" in analyses[2] and analyses[2].endswith("narrow · Rule: a small cell")


def test_every_row_of_a_long_run_can_be_reached(site, auditor, study):
    run = paper(rounds=230, study=study)
    seqs = [row.seq for row in site.steward.log.append(run.entries)]
    for query in ({"view": "rows", "study": study}, {"run": run.id}):
        pages = every_page(auditor, auditor.get("/log", **query))
        assert [seq for page in pages for seq in page.rows()] == seqs[::-1]
    pages = every_page(auditor, auditor.get(f"/studies/{study}/runs/{run.id}"))
    assert sorted({seq for page in pages for seq in page.rows()}) == seqs
    assert "Rows used 412" in pages[0].text and "It does not converge." in pages[0].text
    assert "10 numbers in one signed and sealed share" in pages[0].text  # beside two refusals
    exported = auditor.post(f"/log/export?study={study}", {"format": "jsonl"}).html.splitlines()
    assert [json.loads(line)["seq"] for line in exported] == seqs
    tail = site_command(site.home, "audit", "tail", "-n", "2").splitlines()
    assert "Rounds: 230" in tail[1] and "exported the log" in tail[-1]


@pytest.mark.parametrize(
    ("reason", "place"), [("struck", 0), ("cell", 2), ("weight", 3), ("likelihood", 3)]
)
def test_each_analysiss_refusal_is_found_exported_and_counted(site, auditor, study, reason, place):
    series = f'sitefit_denials_total{{reason="{reason}"}}'
    before = metric(auditor, series), metric(auditor, "sitefit_released_numbers_total")
    seq = site.steward.log.append(paper(study=study).entries)[place].seq
    query = f"study={study}&reason={reason}"
    assert auditor.get(f"/log?{query}").rows() == [seq]
    assert json.loads(auditor.post(f"/log/export?{query}", {"format": "jsonl"}).html)["seq"] == seq
    after = metric(auditor, series), metric(auditor, "sitefit_released_numbers_total")
    assert (after[0] - before[0], after[1] - before[1]) == (1, 50)


@pytest.mark.parametrize("openings", [{}, {"action": "open"}])
def test_runs_side_by_side_are_each_listed_once_over_the_pages(site, auditor, study, openings):
    runs = [PlanRun([f"a{n}"], study=study).step({f"a{n}": 1}).step({}) for n in range(60)]
    site.steward.log.append([*filter(None, chain(*zip_longest(*(e.entries for e in runs))))])
    pages = every_page(auditor, auditor.get("/log", study=study, **openings))
    assert [listed(page).count("Unfinished") for page in pages] == [50, 10]
    assert len({seq for page in pages for seq in page.rows()}) == 60


def test_a_filter_finds_a_run_by_any_of_its_rows(site, auditor, study):
    run = PlanRun(["cox"], study=study).step({"cox": 3}).add("close", address="192.0.2.200")
    site.steward.log.append(run.entries)
    for address in ("192.0.2.1", "192.0.2.200"):
        text = listed(auditor.get("/log", study=study, address=address))
        assert text.count("cox Not concluded Abandoned") == 1


def test_nothing_hides_inside_an_old_run(site, auditor, study):
    run = PlanRun(["cox"], study=study).step({}, {"cox": RESULT}, is_last=True)
    run.entries += run.entries[1:]  # the master asks for the last round again
    stranger = Entry(action="round", study=study, run=run.id, decision="denied", reason="no-token")
    again = PlanRun(["cox"], study=study, run=run.id).step({}, {"cox": RESULT}, is_last=True)
    site.steward.log.append([*run.entries, stranger, *again.entries])
    newest, older = listed(auditor.get("/log", study=study)).split("Finished")
    assert "2 analyses: 2 with a result" in newest and "A stranger" in older


def test_in_a_browser_a_run_opens_to_its_analyses_results_and_rounds(site, auditor, study):
    site.steward.log.append(PlanRun(["a_long_name_" * 5], study=study).add("close").entries)
    site.steward.log.append(paper(study=study).entries)
    address = f"http://{site.home.settings.console}"
    with chromium_page(1280, 800) as page:
        cookies = auditor.cookies.items()
        page.context.add_cookies([{"name": n, "value": v, "url": address} for n, v in cookies])
        page.goto(f"{address}/log?study={study}")
        expect(page.get_by_role("link", name="narrow")).to_be_hidden()
        for summary in page.locator("summary", has_text="analys").all():
            summary.click()
        expect(page.get_by_role("link", name="narrow")).to_be_visible()
        look(page, "console-log-of-runs")

        page.get_by_role("link", name="See its results and rounds").first.click()
        page.get_by_text("The result that left").first.click()
        expect(page.get_by_text("0.125").first).to_be_visible()
        page.get_by_text("Round by round").click()
        page.get_by_text("Steps of 3 analyses").click()
        look(page, "console-run-of-a-plan")

        page.locator(".timeline li", has_text="Steps of 3").get_by_role("link").first.click()
        expect(page.get_by_role("heading", level=1)).to_contain_text("Partly refused")
        look(page, "console-round-of-a-plan")


def test_a_real_plans_runs_agree_with_what_its_investigator_got(parties, site, auditor):
    add_patients(parties, rows=900, source="paper")
    analyses = {"all": analysis("count"), "model": cox("age"), "left_out": cox("age + sex")}
    asked = plan(analyses | {"sites": cox("age + treated")}, disclosure="site")
    study = approved(parties, asked, "paper", struck=("left_out",), follow_ups=True)
    results = fit(parties, study.add("later", **cox("treated")))
    assert list(results.errors) == ["left_out"]

    text = listed(auditor.get("/log", study=study.id, action="open"))
    follow_up, planned, declined = text.split("See its results and rounds")[1:]
    assert "Follow-up: method: cox" in follow_up and "later Result Finished" in follow_up
    assert "all Result model Result sites Result Finished" in planned
    assert "left_out Not run here Analysis struck" in declined and "Abandoned" in declined
    page = auditor.get(f"/studies/{study.id}/runs/{results['model']._saved.run}")
    assert str(results["model"].to_dict()["coef"][0])[:7] in page.text
    assert "3 with a result" in auditor.get(f"/studies/{study.id}").text
