"""A saved result is checked against what the sites signed: on loading, and by a site's auditor."""

import copy
import json
import shutil
from types import SimpleNamespace

import pytest

import sitefit
from sitefit_runtime.home import SiteHome
from support.fitting import patients
from support.needs import ROOT
from support.operating import serving, site_command
from support.plans import analysis, cox, cut, members, plan
from support.sites import approved, cox_study, run, upload

ANALYSES = {"all": analysis("count"), "men": analysis("count", where='sex == "M"')}
ANALYSES |= {"model": cox("age + sex"), "few": cox("age", "age > 99")}
FOLLOW_UP = cox("age", 'sex == "F"')


@pytest.fixture(scope="module")
def world(warm_host, tmp_path_factory):
    """Two sites, and the files that were saved from them."""
    path = tmp_path_factory.mktemp("saved") / "saved.json"

    def as_saved(found):
        found.save(path)
        return json.loads(path.read_text())

    with members(cut(patients(0, 600), 300)) as parties:
        study = approved(parties, plan(ANALYSES), follow_ups=True).add("women", **FOLLOW_UP)
        results = run(parties, study)
        assert list(results) == ["all", "men", "model", "women"]
        files = {"results": as_saved(results), "one": as_saved(results["women"])}
        files["single"] = as_saved(run(parties, approved(parties, cox_study())))
        upload(parties.sites["b"], patients(7, 400))
        assert parties.sites["b"].steward.refresh(study.id).outcome == "refreshed"
        parties.at_each_site(lambda each: each.steward.top_up(study.id, 1000, "New rows"))
        files["later"] = as_saved(run(parties, study, only=["all"]))
        yield SimpleNamespace(sites=parties.sites, **files)


def without_evidence(saved):
    """The file as a master that keeps no signed conclusions would have written it."""
    saved = copy.deepcopy(saved) | {"version": 1}
    for each in (saved, *saved.get("analyses", {}).values()):
        each.pop("signed_conclusion", None)
    return saved


def written(folder, saved, edit=lambda saved: None):
    edit(saved := copy.deepcopy(saved))
    (path := folder / "edited.json").write_text(json.dumps(saved))
    return path


def verify(site, path, ok):
    return site_command(site.home, "audit", "verify", "--receipts", path, ok=ok)


def model(saved):
    return saved["analyses"]["model"]["outcome"]


def put(where, key, value):
    return lambda saved: where(saved).__setitem__(key, value)


def swap_two_analyses(saved):
    each = saved["analyses"]
    each["all"], each["men"] = each["men"], each["all"]


# A site's log shows these, whether or not the file holds its signed conclusions.
EDITS_THAT_THE_LOG_SHOWS = {
    "coefficient": put(lambda saved: model(saved)["values"]["coef"], 0, 0.5),
    "coefficient in the table": put(lambda s: model(s)["tables"]["coefficients"]["rows"][0], 0, 1),
    "hazard ratio": put(lambda saved: model(saved)["tables"]["coefficients"]["rows"][0], 1, 2.0),
    "point of the plot": put(lambda s: model(s)["charts"]["forest"]["series"][0]["y"], 0, 2.0),
    "rows": put(lambda saved: model(saved)["values"], "n", 601),
    "covariance": put(lambda saved: model(saved)["values"]["cov"][0], 1, 0.25),
    "added value": put(lambda saved: model(saved)["values"], "concordance", 0.9),
    "removed value": lambda saved: model(saved)["values"].pop("loglik"),
    "planned formula": put(lambda s: s["study"]["analyses"]["model"], "formula", "time ~ age"),
    "follow-up": put(lambda saved: saved["study"]["follow_ups"]["women"], "where", 'sex == "M"'),
    "names": swap_two_analyses,
    "run": put(lambda saved: saved["analyses"]["model"], "run", "0" * 32),
}
EDITS = EDITS_THAT_THE_LOG_SHOWS | {
    "test in a table": put(lambda saved: model(saved)["tables"]["tests"]["rows"][0], 0, 99.0),
    "warning": put(model, "warnings", ["All is well."]),
    "methods": put(model, "methods_text", "Something else was done."),
    "rounds": put(lambda saved: saved["analyses"]["model"], "rounds", 1),
    "evidence": lambda saved: saved["analyses"]["model"].pop("signed_conclusion", None),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_file_does_not_load(world, tmp_path, edit):
    with pytest.raises(sitefit.SetupError, match="exactly as sitefit wrote it") as raised:
        sitefit.Results.load(written(tmp_path, world.results, EDITS[edit]))
    assert raised.value.code == "edited-result"


@pytest.mark.parametrize("name", ["one", "single"])
def test_a_single_result_is_checked_too(world, tmp_path, name):
    saved, edit = getattr(world, name), put(lambda saved: saved["outcome"]["values"], "n", 999)
    assert sitefit.Result.load(written(tmp_path, saved)).n == saved["outcome"]["values"]["n"]
    with pytest.raises(sitefit.SetupError, match="not as the sites signed it"):
        sitefit.Result.load(written(tmp_path, saved, edit))
    for site in world.sites.values():
        assert "conclusions: 1." in verify(site, written(tmp_path, without_evidence(saved)), True)
        assert ": n." in verify(site, written(tmp_path, without_evidence(saved), edit), False)


def test_a_result_from_after_a_refresh_cannot_be_pasted_in(world, tmp_path):
    later = world.later["analyses"]["all"]
    path = written(tmp_path, world.results, put(lambda saved: saved["analyses"], "all", later))
    with pytest.raises(sitefit.SetupError, match="before and after a site's rows changed"):
        sitefit.Results.load(path)


def test_another_program_may_save_the_file_again(world, tmp_path):
    text = json.dumps(world.results, sort_keys=True, indent=1).replace(".0,", ",")
    (path := tmp_path / "again.json").write_text(text, encoding="utf-16", newline="\r\n")
    assert sitefit.Results.load(path)["model"].n == 600


def test_an_auditor_is_told_what_matched_and_what_was_not_checked(world, tmp_path):
    for site in world.sites.values():
        said = verify(site, written(tmp_path, world.results), ok=True)
        assert "signed conclusions: 4." in said and "with no result: few." in said
        assert "Its tables" not in said
        said = verify(site, written(tmp_path, without_evidence(world.results)), ok=True)
        assert "signed conclusions: 4." in said and "not checked: Its tables" in said


@pytest.mark.parametrize("edit", EDITS_THAT_THE_LOG_SHOWS)
def test_an_auditor_finds_an_edit_in_a_file_of_either_version(world, tmp_path, edit):
    for saved in (world.results, without_evidence(world.results)):
        for site in world.sites.values():
            assert "edited.json" in verify(site, written(tmp_path, saved, EDITS[edit]), ok=False)


def test_only_the_first_site_vouches_for_the_last_digits(world, tmp_path):
    """Its copy is the one that is saved. Another's processor may round differently."""
    nudged = model(world.results)["values"]["loglik"] * (1 + 1e-12)
    edit = put(lambda saved: model(saved)["values"], "loglik", nudged)
    path = written(tmp_path, without_evidence(world.results), edit)
    assert ": loglik." in verify(world.sites["a"], path, ok=False)
    assert "The log of a can check every digit" in verify(world.sites["b"], path, ok=True)


@pytest.mark.parametrize(
    ("folder", "name", "words"),
    [
        ("format-1", "result.json", "not checked: Its numbers. It was fitted in open rounds"),
        ("format-8", "results.json", "match this site's signed conclusions"),
    ],
)
def test_stored_results_are_checked_as_far_as_the_log_allows(
    warm_host, tmp_path, folder, name, words
):
    stored = shutil.copytree(ROOT / "tests/fixtures" / folder, tmp_path / "stored")
    files = ("--receipts", stored / name, "--archive", stored / "audit.jsonl.gz")
    with serving(stored / "site", ["worker"]):
        said = site_command(SiteHome(stored / "site"), "audit", "verify", *files)
    assert words in said and ("signed conclusions" in said) == (folder == "format-8")
