"""A run lasts no longer than the terms that it was opened under."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

import sitefit
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import patients
from sitefit_protocol.encoding import pack
from sitefit_protocol.messages import Proposal
from sitefit_runtime.calls import Terms
from support.sites import add_patients, approved, cox_study, custom_host, proposed, run, upload
from support.wire import HandRun, ask, eventually, last_row
from worker.counting_host import PROPOSALS

ACTS = {
    "suspend and resume": lambda s, study: (s.suspend(study), s.resume(study)),
    "approve again": lambda s, study: s.approve(study, Terms(source="data")),
    "lower the budget": lambda s, study: s.approve(study, Terms(source="data", budget=60)),
    "suspend, and approve on another source": lambda s, study: (
        s.suspend(study),
        s.approve(study, Terms(source="other")),
    ),
}


@pytest.mark.parametrize("act", ACTS)
def test_a_stewards_decision_ends_the_runs_that_are_open(parties, site, act):
    upload(site, patients(260, 5), "other")
    study = approved(parties, cox_study())
    by_hand = HandRun(parties, study)
    answered = by_hand.latest
    by_hand.step()
    ACTS[act](site.steward, study.id)
    assert by_hand.send(site).code == by_hand.send(site, answered, number=1).code == "run-lost"
    assert run(parties, study).n == (260 if "source" in act else 200)
    assert site.steward.study(study.id).approval.spent > 0


def test_resending_a_round_does_not_keep_a_run_open(warm_host):
    with consortium(["north"], {"limits": {"run_seconds": 2}}) as parties:
        add_patients(parties)
        site, study = parties.sites["north"], approved(parties, cox_study())
        by_hand = HandRun(parties, study)
        assert by_hand.send(site).code == "ok"
        assert eventually(lambda: by_hand.send(site).code == "run-lost")
        assert last_row(site).reason in ("run-too-old", "run-lost")


def test_an_upgrade_that_changes_what_a_method_releases_asks_the_steward_again(parties, site):
    linear = sitefit.Study(title="Linear", method="glm", formula="marker ~ age")
    changed = [approved(parties, each) for each in (cox_study(), linear)]
    same = approved(parties, sitefit.Study(title="Count", method="count"))
    pending = proposed(parties, cox_study("Pending"))
    site.stop("worker")
    with custom_host("support.revised_host") as later, pytest.MonkeyPatch.context() as patch:
        patch.setattr(site, "_host", later)
        site.start("worker")
        try:
            assert run(parties, same).n == 200
            assert "baseline hazard" in str(site.steward.study(pending.id).description)
            for study in changed:
                with pytest.raises(sitefit.SiteRefused, match="suspended"):
                    run(parties, study)
                with pytest.raises(sitefit.SetupError, match="approve it again"):
                    site.steward.resume(study.id)
            acts = {row.study for row in site.steward.log.rows() if row.reason == "upgrade"}
            assert acts == {study.id for study in changed}
            site.steward.approve(changed[0].id, Terms(source="data"))
            assert run(parties, changed[0]).n == 200
        finally:
            site.stop("worker")


def send_proposal(parties, site, study):
    spec = parties.bind(study)._spec
    body = pack(Proposal(study=spec.to_dict()))
    return ask(parties.master, site, "PUT", f"/v1/studies/{spec.id}", body).code


def test_proposals_start_one_compute_process_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setenv("SITEFIT_TEST_COUNTS", str(counts := tmp_path / "counts"))
    studies = [sitefit.Study(title=f"{n}", method="count") for n in range(PROPOSALS)]
    with (
        custom_host("worker.counting_host") as host,
        consortium(["north"], host=host) as parties,
        ThreadPoolExecutor(PROPOSALS) as threads,
    ):
        send = partial(send_proposal, parties, parties.sites["north"])
        assert list(threads.map(send, studies)) == ["ok"] * PROPOSALS
    # The worker's first process proves the sandbox. Each proposal then has one of its own.
    assert counts.read_text().split() == ["1"] * (1 + PROPOSALS)


def test_a_proposal_waits_its_turn_for_the_sites_memory(warm_host):
    with consortium(["north"], {"limits": {"site_memory_mib": 20}}) as parties:
        add_patients(parties)
        site = parties.sites["north"]
        by_hand = HandRun(parties, approved(parties, cox_study()))
        assert send_proposal(parties, site, cox_study("Next")) == "busy"
        by_hand.close()
        assert send_proposal(parties, site, cox_study("Next")) == "ok"
