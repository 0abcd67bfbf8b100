"""Three long-lived sites, through the commands: a paper, its amendment, and a follow-up."""

import json
import re

import pytest
import tomli_w

import sitefit
from sitefit._lab.sites import consortium
from sitefit._master import Master
from sitefit_protocol.encoding import to_json
from support.fitting import patients
from support.operating import site_command
from support.plans import analysis, cox, logistic, plan, require_pooled_answers, summary
from support.sites import add_frames, command

ADJUSTED = "treated + age + sex + stage + log(marker)"
TEN = {
    "enrolled": analysis("count"),
    "baseline": summary("age + marker + sex + stage", by="treated == 1"),
    "curve": analysis("survival-curve", "Surv(time, status) ~ sex", times=[10, 20, 40]),
    "unadjusted": cox("treated"),
    "adjusted": cox(ADJUSTED, ph_test="log"),
    "interaction": cox("treated * sex + age"),
    "women": cox("treated + age", 'sex == "F"'),
    "response": logistic(ADJUSTED),
    "visits": analysis("glm", "visits ~ treated + age + offset(log(time))", family="poisson"),
    "cost": analysis("glm", "cost ~ treated + age + site()"),
}


def acts(site, after=0):
    rows = site.steward.log.rows(after)
    return [row.action for row in rows if row.decision == "done" and "." in row.action]


@pytest.mark.parametrize("disclosure", ["pooled", "site"])
def test_a_paper_takes_one_approval_then_an_amendment_and_a_follow_up_none(
    disclosure, warm_host, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    frames = {name: patients(seed, 600) for seed, name in enumerate(["north", "river", "valley"])}
    path = tmp_path / "plan.toml"
    plan(TEN, disclosure, where="age >= 35").save(path)

    def run(*more):
        return json.loads(command("sitefit", "run", path, "--json", *more).stdout)["analyses"]

    with consortium(frames, master=Master.create("Study lead")) as parties:
        sites = list(parties.sites.values())
        # Each hospital calls age something else, which a steward should have to say only once.
        add_frames(parties, {n: rows.rename(columns={"age": n}) for n, rows in frames.items()})
        for site in sites:
            (tmp_path / f"{site.name}.json").write_bytes(to_json(site.card))
        made = command("sitefit", "consortium", "new", "Trio", *(f"{n}.json" for n in frames))
        fingerprint = re.search("Fingerprint: (.*)", made.stdout)[1]
        for site in sites:
            site_command(site.home, "consortium", "add", "roster.json")
            site_command(site.home, "consortium", "confirm", fingerprint)
        heads = [site.steward.log.head().seq for site in sites]

        command("sitefit", "add-site", path, "--consortium", "Trio")
        first = command("sitefit", "propose", path).stdout.split()[1]
        for site in sites:
            words = ["study", "approve", first, "--map", f"age={site.name}", "--follow-ups"]
            assert "Waived" not in site_command(site.home, *words)
        assert command("sitefit", "check", path).stdout.count("passes") == 10
        results = run("--save", "results.json", "--report", "report.html")
        assert list(results) == list(TEN)
        require_pooled_answers(results, sitefit.Study.load(path), frames)
        assert sitefit.Results.load("results.json").to_dict()["analyses"] == results
        for site, head in zip(sites, heads, strict=True):
            assert acts(site, head) == ["study.trial", "study.approve"]
            assert "intact" in site_command(
                site.home, "audit", "verify", "--receipts", "results.json"
            )
            site.stop("worker", gently=False)
            site.start("worker")

        command("sitefit", "amend", path)
        added = tomli_w.dumps({"analyses": {"late": cox("treated + age", 'stage == "III"')}})
        path.write_text(path.read_text().replace("[analyses.cost]", f"{added}\n[analyses.cost]"))
        second = command("sitefit", "propose", path).stdout.split()[1]
        for site in sites:
            shown = site_command(site.home, "study", "show", second)
            assert re.search(r"What changed\n  Analysis late: .*\(new\)\n\n", shown)
            assert "log(marker)" not in shown and "FAILS" not in shown
            site_command(site.home, "study", "approve", second)
            assert site.steward.study(first).state == "withdrawn"
        spent = [site.steward.study(second).approval.spent for site in sites]
        assert all(spent) and run("--only", ",".join(TEN)) == {
            name: found | {"study_id": second} for name, found in results.items()
        }
        assert [site.steward.study(second).approval.spent for site in sites] == spent
        require_pooled_answers(run("--only", "late"), sitefit.Study.load(path), frames)

        heads = [site.steward.log.head().seq for site in sites]
        study = sitefit.Study.load(path).add("men", **cox("treated + log(age)", 'sex == "M"'))
        assert study.id == second
        men = sitefit.run(study, only=["men"])["men"].to_dict()
        require_pooled_answers({"men": men}, study, frames)
        for site, head in zip(sites, heads, strict=True):
            assert acts(site, head) == []
            rows = list(site.steward.log.rows(head))
            assert any("log(age)" in row.detail for row in rows if row.action == "open")
            (left,) = (json.loads(row.detail) for row in rows if '"result"' in row.detail)
            assert left["result"]["coef"] == pytest.approx(men["coef"], rel=1e-12)
