"""One paper from many runs: follow-ups, amendments, interim runs and the final one."""

import io
import json
import shutil
import time
from types import SimpleNamespace

import docx
import openpyxl
import pandas as pd
import pytest

import sitefit
from sitefit._cli import app
from sitefit._lab.sites import consortium
from sitefit._manuscript.assembly import assemble
from sitefit._master import Master
from sitefit._workbench.stored_studies import StoredStudies
from sitefit_protocol.text import date_text
from support import workbench
from support.fitting import patients
from support.hubs import said_by
from support.operating import site_command
from support.plans import analysis, cox, curve, logistic, plan, rules_of, table
from support.sites import LEVELS, add_frames, approved, proposed, run, upload

ROWS = {"a": patients(0, 300), "b": patients(1, 500)}
ANALYSES = {
    "table1": table("age + stage", by="sex"),
    "survival": curve("sex"),
    "crude": cox("treated"),
    "adjusted": cox("treated + age"),
    "oldest": cox("age", "age > 99"),
}
AMENDED = {name: each for name, each in ANALYSES.items() if name != "survival"}
AMENDED |= {"adjusted": cox("treated + age + sex"), "everyone": analysis("count")}


def sites_for(master):
    return consortium(ROWS, master=master)


def start(parties):
    add_frames(parties, {"a": ROWS["a"], "b": ROWS["b"][:300]})
    parties.confirm_roster()


def refresh(parties, study, rows):
    upload(parties.sites["b"], ROWS["b"][:rows])
    assert parties.sites["b"].steward.refresh(study.id).outcome == "refreshed"


def copy_of(study):
    return sitefit.Study._of(study._spec)


@pytest.fixture(scope="module")
def history(warm_host, tmp_path_factory):
    """A plan's life. After each stage, the master's folder is copied. Then the sites stop."""
    folder, stages = tmp_path_factory.mktemp("history"), {}
    master = Master.create("Study lead", folder / "home")

    def stage(name, study, last_run=None):
        home = shutil.copytree(master.home, folder / name)
        study.save(home / "plan.toml")
        stages[name] = SimpleNamespace(home=home, plan=study, run=last_run)

    with sites_for(master) as parties, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SITEFIT_HOME", str(master.home))
        start(parties)
        began = date_text(time.time())
        first = approved(parties, plan(ANALYSES, version=3, reruns=3), follow_ups=True)
        found = sitefit.run(first)
        # As R does, which writes no follow-up to the plan's file.
        sitefit.run(copy_of(first).add("women", **cox("treated", 'sex == "F"')), only=["women"])
        stage("first", first, found)

        # The version in between is proposed, and never runs.
        between = plan(AMENDED, version=3, reruns=3, amends=first.id, title="In between")
        between = proposed(parties, between)
        study = plan(AMENDED, version=3, reruns=3, amends=between.id)
        study = approved(parties, study, follow_ups=True)
        stage("amended", study, sitefit.run(study, only=["everyone"]))

        sitefit.run(study, only=["adjusted"])
        refresh(parties, study, 361)
        stage("mixed", study, sitefit.run(study, only=["table1", "crude"]))
        refresh(parties, study, 365)
        stage("too_few", study, sitefit.run(study, only=["crude"]))

        refresh(parties, study, 420)
        study.save(folder / "plan.toml")
        said_by(app, "run", folder / "plan.toml", "--final", "--only", "crude,adjusted")
        refresh(parties, study, 500)
        stage("after_final", study, sitefit.run(study, only=["crude"]))
    return SimpleNamespace(dates={began, date_text(time.time())}, **stages)


@pytest.fixture
def at(history, monkeypatch):
    def go_to(name):
        stage = getattr(history, name)
        monkeypatch.setenv("SITEFIT_HOME", str(stage.home))
        return stage

    return go_to


def rows_of(results):
    return {name: each.n for name, each in results.items()}


def notes_by_title(document):
    return {each.title: " ".join(each.notes) for each in (document.flow, *document.exhibits)}


def text_of(path):
    word = docx.Document(path)
    cells = [cell for each in word.tables for cell in each._cells]
    return "\n".join(each.text for each in (*word.paragraphs, *cells))


def test_a_run_and_a_follow_up_make_one_report_with_no_site_up(at, history, tmp_path):
    stage = at("first")
    kept = sitefit.Results.kept(stage.plan)
    assert list(kept) == ["table1", "survival", "crude", "adjusted", "women"]
    assert kept["crude"].to_dict() == (values := stage.run["crude"].to_dict())
    assert list(values["snapshot_dates"]) == ["a", "b"] and not {"interim", "final"} & values.keys()
    assert set(values["snapshot_dates"].values()) <= history.dates
    assert f"Snapshots of {values['snapshot_dates']['a']}" in kept["crude"].summary()

    said = said_by(app, "report", stage.home / "plan.toml", "--out", tmp_path / "all.docx")
    text = text_of(tmp_path / "all.docx")
    assert "left out of the report: oldest." in said and "oldest" not in text.lower()
    assert "Women" in text and "added afterwards" in text and values["snapshot_dates"]["a"] in text
    assert "data cut" not in text and "nterim" not in text


def test_a_report_holds_what_is_chosen_and_refusals_only_if_asked(at, tmp_path):
    file, out = at("first").home / "plan.toml", tmp_path / "some.docx"
    said = said_by(app, "report", file, "--out", out, "--only", "women,oldest", "--with-refused")
    assert "left out" not in said
    assert "too few patients" in text_of(out) and "Baseline" not in text_of(out)
    assert "no analysis 'men'" in said_by(app, "report", file, "--only", "men", ok=False)


def test_an_amendment_keeps_only_the_results_that_it_leaves_alone(at):
    stage = at("amended")
    kept = sitefit.Results.kept(stage.plan)
    assert list(kept) == ["table1", "crude", "everyone", "women"]
    assert "has changed since" in str(kept.errors["adjusted"])
    assert "not been run since" in str(kept.errors["oldest"]), "an amendment may cure a refusal"
    assert kept["crude"].study_id == at("first").plan.id != kept["everyone"].study_id
    (note,) = kept.to_dict()["notes"]
    assert note.startswith("survival: The plan no longer has this")
    document = assemble(kept._saved)
    assert not document.figures[:-1] and "data cut" not in str(document), "the rows are the same"


@pytest.mark.parametrize(
    ("change", "still_there"),
    [
        ({"where": "age > 20"}, []),
        ({"reruns": 0, "digits": "all"}, []),
        ({"variables": LEVELS | {"age": {"unit": "months"}}}, ["survival", "crude", "women"]),
        ({"variables": LEVELS | {"sex": {"levels": ["M", "F"]}}}, ["crude", "adjusted"]),
        ({"title": "Another", "reruns": 9}, ["table1", "survival", "crude", "adjusted", "women"]),
    ],
)
def test_a_change_to_the_plan_outdates_the_results_that_depend_on_it(at, change, still_there):
    first = at("first").plan
    amended = sitefit.Study._of(first._spec.replace(amends=first.id, **change))
    assert list(sitefit.Results.kept(amended)) == still_there


def test_a_follow_up_that_is_edited_or_taken_into_the_plan(at):
    first = at("first").plan
    edited = copy_of(first).add("women", **cox("treated + age", 'sex == "F"'))
    assert "women" in sitefit.Results.kept(edited).errors
    analyses = ANALYSES | {"women": cox("treated", 'sex == "F"')}
    promoted = sitefit.Study._of(first._spec.replace(amends=first.id, analyses=analyses))
    kept = sitefit.Results.kept(promoted)
    assert "women" in kept and "added afterwards" in str(assemble(kept._saved).methods)


def test_results_of_different_snapshots_say_so_table_by_table(at, tmp_path):
    kept = sitefit.Results.kept(at("mixed").plan)
    sizes = {"table1": 661, "crude": 661, "adjusted": 600, "everyone": 600}
    assert rows_of(kept).items() >= sizes.items()
    assert "do not all rest on the same rows" in kept.summary()
    assert "Data cut 2: " in kept.to_dict()["notes"][0] and "Data cut 2" in kept._repr_html_()
    document = assemble(kept._saved)
    notes = notes_by_title(document)
    assert all("data cut" in each for each in notes.values())
    assert notes["Baseline characteristics"].startswith("Interim result, from data cut 2, with")
    (both,) = (each for title, each in notes.items() if title.startswith("Crude and Adjusted"))
    assert "Crude: interim result, from data cut 2" in both and "Adjusted: from data cut 1" in both
    cohorts = [(row.label, row.cells[0]) for row in document.flow.rows if row.kind == "heading"]
    assert cohorts == [("Cohort (data cut 1)", "600"), ("Cohort (data cut 2)", "661")]
    leads = {lead.split()[0]: lead for lead, _ in document.findings}
    assert leads["Crude"].endswith("; interim, data cut 2)")
    assert leads["Adjusted"].endswith("; data cut 1)")

    kept.report(tmp_path / "tables.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "tables.xlsx")["Table 1"]
    assert any("from data cut 2" in str(cell.value) for cell in sheet["A"])
    kept.report(tmp_path / "new.docx", only=["table1", "crude"])
    assert "data cut" not in text_of(tmp_path / "new.docx")


def test_an_interim_report_does_not_pass_its_counts_off_as_exact(at):
    results = at("mixed").run
    assert results["crude"].to_dict()["interim"] and "interim result" in results.summary()
    document = assemble(results._saved)
    assert document.notices[0].startswith("These are interim results")
    assert all("multiples of 5" in each for each in notes_by_title(document).values())
    assert "are exact" not in str(document.methods) and "is its main" not in str(document.methods)
    rows, first = pd.concat([ROWS["a"], ROWS["b"][:361]]), document.tables[0]
    women = 5 * round((rows.sex == "F").sum() / 5)
    assert first.header[1:3] == ["Overall\nN = 661", f"F\nN ≈ {women}"]
    shares = [int(row.cells[0].split("(")[1][:-2]) for row in first.rows[-3:]]
    assert abs(sum(shares) - 100) <= 1
    assert f"about {5 * round(rows.status.sum() / 5)} events" in document.findings[0].text


def test_a_refused_rerun_leaves_the_last_result(at):
    stage = at("too_few")
    assert rules_of(stage.run) == {"crude": "reruns"}
    kept = sitefit.Results.kept(stage.plan)
    assert kept["crude"].n == 661
    assert "crude: The latest run gave no result, so an earlier one is used" in kept.summary()


def test_a_later_interim_result_displaces_the_final_one_only_if_asked(at, tmp_path):
    stage = at("after_final")
    kept = sitefit.Results.kept(stage.plan)
    assert (kept["crude"].n, kept["crude"].to_dict()["final"]) == (720, True)
    assert "Final result." in kept["crude"].summary()
    assert "crude: The final result is used, although" in kept.summary()
    out, saved = tmp_path / "latest.docx", tmp_path / "latest.json"
    said_by(app, "report", stage.home / "plan.toml", "--out", out, "--latest", "--save", saved)
    latest = sitefit.Results.load(saved)
    assert (latest["crude"].n, latest["adjusted"].n) == (800, 720)
    assert "Adjusted: final result, from data cut" in text_of(out)


def test_a_gathered_file_cannot_be_edited(at, tmp_path):
    path = tmp_path / "gathered.json"
    sitefit.Results.kept(at("amended").plan).save(path)
    saved, first = json.loads(path.read_text()), at("first")
    first.run.save(path)
    old = json.loads(path.read_text())["analyses"]["adjusted"]
    old |= {"plan_id": first.plan.id, "receipts": []}
    unsigned = {k: v for k, v in saved["analyses"]["crude"].items() if k != "signed_conclusion"}
    for name, entry, words in (
        ("adjusted", old, "of another analysis than the plan's"),
        ("crude", unsigned, "its signed conclusion is missing"),
        ("crude", saved["analyses"]["crude"] | {"plan_id": "0" * 64}, "lacks the plan"),
    ):
        path.write_text(json.dumps(saved | {"analyses": saved["analyses"] | {name: entry}}))
        with pytest.raises(sitefit.SetupError, match=words):
            sitefit.Results.load(path)


def test_a_damaged_kept_run_is_an_error_and_not_an_older_result(at, tmp_path, monkeypatch):
    stage = at("mixed")
    monkeypatch.setenv("SITEFIT_HOME", str(home := shutil.copytree(stage.home, tmp_path / "home")))
    (newest,) = (e for e in home.glob("results/*/*.json") if '"interim"' in e.read_text())
    newest.write_text(newest.read_text()[:-99])
    with pytest.raises(sitefit.SetupError, match=f"{newest.name}.*move it away"):
        sitefit.Results.kept(stage.plan)
    newest.unlink()
    assert sitefit.Results.kept(stage.plan)["crude"].n == 600


def test_the_workbench_reports_the_same_results(at, tmp_path):
    stage = at("after_final")
    home = shutil.copytree(stage.home, tmp_path / "home")
    here = f"/studies/{StoredStudies(home).add((home / 'plan.toml').read_bytes()).key}"
    with workbench.started(home) as pages:
        listed = pages.get(here).text
        assert "This is the final run" in listed and "Up to 3 interim runs" in listed
        assert "final snapshots of" in listed and "interim snapshots of" in listed
        page = pages.get(f"{here}/paper")
        assert "do not all rest on the same rows" in page.text
        assert "left out of the report: oldest." in page.text
        sitefit.Results.kept(stage.plan).save(tmp_path / "kept.json")
        assert (
            pages.get(f"{here}/paper/result.json").content == (tmp_path / "kept.json").read_bytes()
        )
        ticks = "?choosing=yes&only-2=crude&latest=yes"
        assert (
            f'report.docx{ticks.replace("&", "&amp;")}"' in pages.get(f"{here}/paper{ticks}").body
        )
        text = text_of(io.BytesIO(pages.get(f"{here}/paper/report.docx{ticks}").content))
        assert "800 patients" in text and "Adjusted" not in text
        assert "No analysis is ticked" in pages.get(f"{here}/paper?choosing=yes").text
        assert pages.get(f"{here}/paper/report.html?choosing=yes").status == 400


def test_nothing_is_kept_of_a_dry_run(warm_host):
    Master.create("Study lead")
    study = plan({"everyone": analysis("count")}, version=3)
    with sitefit.local_sites(study, ROWS) as lab:
        assert lab.run()["everyone"].n == 800
    for each in (study, lab.study):
        with pytest.raises(sitefit.SetupError, match="No run of this plan"):
            sitefit.Results.kept(each)


def test_only_a_plan_with_reruns_has_a_final_run():
    for study in (plan(ANALYSES, version=3), sitefit.Study(title="One", method="count")):
        with pytest.raises(sitefit.SetupError, match="Only a plan with `reruns`"):
            sitefit.run(study, final=True)
    with pytest.raises(sitefit.StudyError, match=r"(?s)`reruns` needs rounded.*coxx"):
        plan({"a": analysis("coxx")}, reruns=12)


def test_an_interrupted_run_is_not_taken_for_the_final_one_and_the_results_verify(
    warm_host, tmp_path
):
    analyses = {"crude": cox("treated"), "response": logistic("treated"), "all": analysis("count")}

    def interrupted(only, **final):
        def stop(event):
            if event.kind == "finished":
                raise InterruptedError

        with pytest.raises(InterruptedError):
            run(parties, study, stop, only=only, **final)

    with sites_for(Master.create("Study lead")) as parties:
        start(parties)
        first = approved(parties, plan(analyses, version=3, reruns=2))
        sitefit.run(first)
        study = approved(parties, plan(analyses, version=3, reruns=3, amends=first.id))
        refresh(parties, study, 400)
        interrupted(["crude"])
        study.save(tmp_path / "plan.toml")
        stored = StoredStudies(home := parties.master.home).add(
            (tmp_path / "plan.toml").read_bytes()
        )
        with workbench.started(home) as pages:
            ticks = {"choosing": "yes", "only-1": "crude", "only-2": "response", "final": "yes"}
            ended = pages.run(f"/studies/{stored.key}", form=ticks)
            assert pages.get(ended.headers["Location"]).text.count("final snapshots of") == 2
        final = sitefit.Results.kept(study)
        assert [each.to_dict().get("final") for each in final.values()] == [True, True, None]

        # The sites give one final result. It is kept although the run is resumed too late.
        interrupted(["all"], final=True)
        refresh(parties, study, 500)
        assert rules_of(sitefit.run(study, only=["all"], final=True)) == {"all": "reruns"}
        assert rows_of(sitefit.Results.kept(study)) == dict.fromkeys(analyses, 700)

        more = analyses | {"crude": cox("treated + age")}
        last = approved(parties, plan(more, version=3, reruns=3, amends=study.id))
        sitefit.run(last, only=["crude"])
        sitefit.Results.kept(last).save(gathered := tmp_path / "gathered.json")
        for site in parties.sites.values():
            said = site_command(site.home, "audit", "verify", "--receipts", gathered)
            assert "signed conclusions: 3." in said and "latest: response, all." in said
        opened = [row for row in site.steward.log.rows(0) if row.action == "open"]
        assert json.loads(opened[-1].detail)["snapshot_date"] in final.summary()
