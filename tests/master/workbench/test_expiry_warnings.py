"""An investigator hears that an approval is about to expire, until it is renewed."""

import pytest

import sitefit
from sitefit._cli import app
from sitefit._lab.sites import consortium
from sitefit._master import Master
from sitefit._r import requests as asks
from sitefit._r.answers import Answers
from sitefit._workbench.stored_studies import StoredStudies
from support import workbench
from support.fitting import patients
from support.hubs import said_by
from support.plans import plan, summary
from support.sites import approved, cox_study, upload

SOON = "expires soon at north"


@pytest.fixture
def parties(warm_host):
    with consortium(["north"], master=Master.create("Study lead")) as started:
        yield started


def test_the_investigator_is_warned_wherever_one_works(parties, site, tmp_path, capsys):
    upload(site, patients(2, 200), "warned")
    study = approved(parties, plan({"a": summary("age")}, "site"), "warned", days=10)
    single = approved(parties, cox_study("Single"), "warned", days=10)
    study.save(path := tmp_path / "plan.toml")
    stored = StoredStudies(parties.master.home).add(path.read_bytes())

    def warned_in():
        sent, at = [], f"/studies/{stored.key}"
        sitefit.run(study)
        said = {"library": capsys.readouterr().err, "status": said_by(app, "status", path)}
        for request in (asks.Status, asks.Run):
            Answers(lambda *line: sent.append(line)).give(request(version=1, plan=path.read_text()))
        said["R's status"] = sent[0][1]["note"][0]
        said["R's run"] = " ".join(text for kind, text in sent if kind == "warning")
        pages.run(at)
        said["workbench"] = pages.get(at).text
        return {where for where, text in said.items() if SOON in text}

    sitefit.run(single, progress=False)
    assert not capsys.readouterr().err
    sitefit.run(single)
    assert SOON in capsys.readouterr().err
    with workbench.started(parties.master.home) as pages:
        assert warned_in() == {"library", "status", "R's status", "R's run", "workbench"}
        site.steward.renew(study.id, 90)
        assert warned_in() == set()
