"""A master of a release takes the adder from the run's id, and current sites must follow it."""

from releases.installs import Install
from sitefit._lab.sites import consortium
from sitefit._master import Master
from sitefit_policies.steward_notes import CHOSEN_ADDER
from sitefit_runtime.calls import Terms
from support import adding_host
from support.fitting import patients
from support.plans import cox, cut, logistic, plan, require_pooled_answers
from support.sites import add_frames, custom_host

LAST_RELEASE_WITHOUT_A_DRAW = "9030c99"
AMONG_FEW = "from sitefit_protocol import limits; limits.SITES_WITHOUT_ADDER = 1"


def test_an_earlier_master_runs_its_plan_with_an_adder_on_current_sites(tmp_path, monkeypatch):
    release, home = Install.of(LAST_RELEASE_WITHOUT_A_DRAW), tmp_path / "master"
    release.do(home, ["sitefit", "init", "--name", "Study lead"])
    frames, path = cut(patients(0, 600), 200, 200), tmp_path / "plan.toml"
    adding_host.among_few(monkeypatch)
    with (
        custom_host(adding_host.__name__) as host,
        consortium(frames, master=Master.load(home), host=host) as parties,
    ):
        add_frames(parties, frames)
        parties.confirm_roster()
        study = parties.bind(plan({"a": cox("age"), "b": logistic("age + sex")}))
        study.save(path)
        release.do(home, ["sitefit", "propose", path], before=AMONG_FEW)
        for site in parties.sites.values():
            assert CHOSEN_ADDER in site.steward.approve(study.id, Terms(source="data")).notes
        (end,) = release.do(home, ["fit", path], before=AMONG_FEW)
        rows = [row for site in parties.sites.values() for row in site.steward.log.tail(1000)]
    assert "sum" in {row.action for row in rows}
    require_pooled_answers({name: end["analyses"][name]["values"] for name in "ab"}, study, frames)
