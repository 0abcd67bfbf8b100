"""A plan's results, as a mapping, a file, a report and the commands' output."""

import json

import pytest
from typer.testing import CliRunner

import sitefit
from sitefit import _cli
from sitefit._lab import synthetic
from support.plans import cox, plan, summary
from support.sites import command

ANALYSES = {"first": cox("age"), "few": summary("age", "age > 99"), "last": summary("marker")}


@pytest.fixture(scope="module")
def results(warm_host):
    return sitefit.dry_run(plan(ANALYSES, title="<i>Title</i>"), synthetic.hospitals())


def test_it_maps_the_finished_analyses_and_raises_the_others(results):
    assert (list(results), len(results), list(results.errors)) == (["first", "last"], 2, ["few"])
    assert list(results.to_dict()["analyses"]) == list(ANALYSES)
    assert results.to_dict()["analyses"]["few"]["refused"]["rule"] == "rows"
    assert results.get("few") is None and "few" not in results
    with pytest.raises(sitefit.SiteRefused, match="Rule `rows`"):
        results["few"]
    with pytest.raises(KeyError, match="They have: first, few, last"):
        results["other"]
    assert len(results["first"].predict(synthetic.patients(5, 0))) == 5


def test_it_is_saved_whole_and_so_is_one_of_it(results, tmp_path):
    results.save(whole := tmp_path / "results.json")
    again = sitefit.Results.load(whole)
    assert (again.to_dict(), again.summary()) == (results.to_dict(), results.summary())
    results["first"].save(one := tmp_path / "one.json")
    assert sitefit.Result.load(one).to_dict() == results["first"].to_dict()
    with pytest.raises(sitefit.SetupError, match=r"Use `Result\.load`"):
        sitefit.Results.load(one)
    with pytest.raises(sitefit.SetupError, match=r"Use `Results\.load`"):
        sitefit.Result.load(whole)
    whole.write_text(whole.read_text().replace("age > 99", "age > 9"))
    with pytest.raises(sitefit.SetupError):
        sitefit.Results.load(whole)


def test_one_report_has_every_analysis_and_its_text_stays_text(results, tmp_path):
    results.report(tmp_path / "report.html", with_refused=True)
    for page in ((tmp_path / "report.html").read_text(), results._repr_html_()):
        assert "<i>Title" not in page and "&lt;i&gt;Title" in page
        assert all(name in page for name in ANALYSES) and "too few patients" in page


def test_the_new_plan_runs_on_the_demos_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("sitefit", "demo", "--files", ".")
    command("sitefit", "new", "plan.toml")
    words = ["sitefit", "dry-run", "plan.toml", "north.csv", "river.csv", "valley.csv", "--json"]
    found = json.loads(command(*words, "--exact").stdout)
    assert len(found["analyses"]) == 6 and found["exact"].keys() == found["analyses"].keys()
    assert "cov" in found["exact"]["adjusted"] and "cov" not in found["analyses"]["adjusted"]

    with open("plan.toml", "a") as file:
        file.write('[analyses.few]\nmethod = "count"\nwhere = "age > 99"\n')
    done = command(*words, "--only", "few", "--only", "enrolled", ok=False)
    (found,) = json.loads(done.stdout).values()
    assert (found["enrolled"]["n"], found["few"]["refused"]["rule"]) == (1000, "rows")
    assert "Its analyses are: enrolled" in command(*words, "--only", "x", ok=False).stderr

    command("sitefit", "init")
    command("sitefit", "invite", "plan.toml")
    assert "response_in_women" in (tmp_path / "invitation.html").read_text()


@pytest.mark.parametrize("asking", [{}, {"version": 3}, {"version": 3, "digits": "all"}])
def test_amending_and_adding_keep_a_plans_version_and_digits(tmp_path, asking):
    (before := plan({"a": cox("age")}, **asking)).save(path := tmp_path / "plan.toml")
    assert CliRunner().invoke(_cli.app, ["amend", str(path)]).exit_code == 0
    after = sitefit.Study.load(path).add("b", method="count")._spec
    assert after.amends == before.id
    assert (after.version, after.is_rounded) == (asking.get("version", 2), asking == {"version": 3})
