"""A site, its backup and a master's results, as a release really leaves them, under this one."""

import json
import re
from types import SimpleNamespace

import pytest

import sitefit
from releases.installs import FIRST_RELEASE, RELEASES, Install, Site, id_in, proposing
from sitefit._lab.synthetic import patients
from support.operating import PASSPHRASE

ROWS = patients(200, 0).assign(weight=lambda rows: 50 + rows.index / 4)
LOGISTIC = {"method": "glm", "options": {"family": "binomial"}}
STUDIES = {
    "ran": LOGISTIC | {"formula": "response ~ age + treated"},
    "waiting": LOGISTIC | {"formula": "response ~ age"},
    "waived": LOGISTIC | {"formula": "response ~ treated"},
    "clipped": {"method": "summary", "formula": "~ pmin(weight, 99.6)"},
    "withdrawn": {"method": "summary", "formula": "~ marker"},
    "pending": {"method": "count"},
}


@pytest.fixture(scope="module", params=RELEASES)
def world(request, tmp_path_factory):
    folder, old = tmp_path_factory.mktemp("upgrade"), Install.of(request.param)
    home = folder / "master"
    old.do(home, ["sitefit", "init", "--name", "Study lead"])
    site = Site(old, folder / "north", "north", home, ROWS)
    files = {name: folder / f"{name}.toml" for name in STUDIES}
    with site.serving():
        steps = [step for name in STUDIES for step in proposing(files[name], STUDIES[name], [site])]
        ids = dict(zip(STUDIES, map(id_in, old.do(home, *steps)[1::2]), strict=True))
        site.do(
            *(
                ["study", "approve", ids[name]]
                for name in ("ran", "waiting", "clipped", "withdrawn")
            ),
            ["study", "approve", ids["waived"], "--waive", "budget=A small site"],
        )
        ran, *_ = old.do(home, *(["fit", files[name]] for name in ("ran", "withdrawn")))
        site.do(["study", "withdraw", ids["withdrawn"]])
        before = budget_of(site, ids["ran"])
        site.run("backup", folder / "site.backup", stdin=f"{PASSPHRASE}\n")
    kept = (folder / "ran.toml.result.json").rename(folder / "result.json")
    site.install = Install.current()
    with site.serving():
        yield SimpleNamespace(
            release=request.param,
            site=site,
            home=home,
            folder=folder,
            files=files,
            ids=ids,
            ran=ran,
            before=before,
            kept=kept,
        )


def budget_of(site, study):
    site.do(["study", "show", study])  # by its end, every approval has been measured
    (end,) = site.do(["study", "show", study])
    found = re.search(r"Budget: ([\d,]+) of ([\d,]+)", end["out"])
    return tuple(int(each.replace(",", "")) for each in found.groups())


def fit(world, name):
    return world.site.install.do(world.home, ["fit", world.files[name]], ok=False)[0]


def test_every_study_keeps_its_id_and_state(world):
    (listed,) = world.site.do(["study", "list"])
    states = dict(line.split()[:2] for line in listed["out"].splitlines()[1:])
    ended = {"withdrawn": "withdrawn", "pending": "pending"}
    assert states == {world.ids[name][:12]: ended.get(name, "approved") for name in STUDIES}
    assert {name: sitefit.Study.load(world.files[name]).id for name in STUDIES} == world.ids


def test_an_old_approval_gets_one_fit_and_its_repeats_are_free(world):
    spent, budget = world.before
    if world.release == FIRST_RELEASE:
        assert budget == 200 * 3, "version 0.1 allowed one number for each number held"
    again = fit(world, "ran")
    assert again["values"].items() >= world.ran["values"].items()
    assert again["history"] == world.ran["history"]
    spent_now, budget_now = budget_of(world.site, world.ids["ran"])
    assert spent_now == spent <= budget_now <= min(budget, 3 * spent)
    for name in ("waiting", "waived"):
        assert fit(world, name)["values"]["converged"]
        spent, budget = budget_of(world.site, world.ids[name])
        assert spent <= budget <= 3 * spent


def test_what_the_release_gave_out_still_counts_for_the_difference_rule(world):
    highest = ROWS.marker.nlargest(2).mean()
    copy = world.folder / "copy.csv"
    ROWS[1:].assign(time=ROWS.time + 30).to_csv(copy, index=False)
    world.site.do(["source", "add", "copy", copy])
    attempts = {
        "withdrawn": (f"~ pmin(marker, {highest})", "registry"),
        "clipped": ("~ I(2 * weight)", "registry"),
        "ran": ("~ age + time", "copy"),
    }
    for earlier, (formula, source) in attempts.items():
        definition = {"method": "summary", "formula": formula}
        steps = proposing(world.folder / f"near-{earlier}.toml", definition, [world.site])
        study = id_in(world.site.install.do(world.home, *steps)[-1])
        (end,) = world.site.do(["study", "approve", study, "--source", source], ok=False)
        assert re.search(
            f"`difference`: Differs from study {world.ids[earlier][:12]}", end["error"]
        )


def test_its_result_opens_and_its_receipts_match_the_log(world):
    assert sitefit.Result.load(world.kept).to_dict().items() >= world.ran["values"].items()
    assert "intact" in world.site.run("audit", "verify", "--receipts", world.kept)


def test_its_backup_restores(world):
    restored = object.__new__(Site)
    restored.install, restored.home = Install.current(), world.folder / "restored"
    restored.run("restore", world.folder / "site.backup", stdin=f"{PASSPHRASE}\n")
    assert "intact" in restored.run("audit", "verify", "--receipts", world.kept)
    assert restored.run("study", "list").count("suspended") == 4
    restored.run("study", "top-up", world.ids["ran"], "50", "--reason", "After the restore")
    spent, budget = budget_of(restored, world.ids["ran"])
    assert budget == spent + 50
    actions = [json.loads(line)["action"] for line in restored.run("audit", "export").splitlines()]
    assert "site.restore" in actions
