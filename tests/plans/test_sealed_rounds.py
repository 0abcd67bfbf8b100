"""A master can only carry sealed replies, and learns nothing until every site concludes."""

import json
import secrets

import pytest
from msgspec.structs import replace

import sitefit
from sitefit_protocol.encoding import pack, sha256, unpack
from sitefit_protocol.keys import SigningKey
from sitefit_protocol.messages import Proposal, Signed
from sitefit_protocol.sealed.messages import PlanRequest, SealedReply
from sitefit_protocol.sealed.seals import open_conclusion
from sitefit_protocol.sealed.transcript import conclusion_of
from sitefit_runtime.profiles import built_in_text
from sitefit_worker.keys import signing_key
from support.fitting import patients
from support.plans import cox, cut, members, plan
from support.sites import approved, cox_study, proposed, run
from support.wire import HandRun, ask, last_row


@pytest.fixture(scope="module")
def parties(warm_host):
    with members(cut(patients(0, 600), 200, 200)) as started:
        yield started


@pytest.fixture
def study(parties):
    return approved(parties, plan({"a": cox("age"), "b": cox("w")}, title=secrets.token_hex(4)))


def resigned(signed, key, **changes):
    return Signed.of(replace(unpack(signed.body, SealedReply), **changes), key, "sealed reply")


def test_every_tampered_round_is_refused_and_audited(parties, study):
    site, stolen = parties.sites["a"], signing_key(parties.sites["c"].home)
    other = HandRun(parties, study, "a")
    other.step()
    other.step()
    tamperings = {
        "bad-signature": lambda a, b, c, old: [a, b, resigned(c, SigningKey())],
        "wrong-count": lambda a, b, c, old: [a, b],
        "wrong-run": lambda a, b, c, old: [a, b, other.latest[2]],
        "wrong-round": lambda a, b, c, old: old,
        "wrong-transcript": lambda a, b, c, old: [a, b, resigned(c, stolen, transcript=bytes(32))],
        # A site's signing key alone does not let anyone write its turn.
        "bad-seal": lambda a, b, c, old: [
            *(a, b),
            resigned(c, stolen, sealed=unpack(b.body, SealedReply).sealed),
        ],
    }
    for reason, tamper in tamperings.items():
        by_hand = HandRun(parties, study, "a")
        by_hand.step()
        old = by_hand.latest
        by_hand.step()
        assert by_hand.send(site, tamper(*by_hand.latest, old)).code == "bad-transcript", reason
        assert (last_row(site).decision, last_row(site).reason) == ("refused", reason)
        assert by_hand.send(site).code == "run-lost"


def test_sites_cannot_be_set_to_different_analyses(parties, study):
    by_hand, odd = HandRun(parties, study, "a"), parties.sites["c"]
    ask(parties.master, odd, "DELETE", by_hand.path.replace("/plans", ""))
    opening = ask(
        parties.master, odd, "PUT", by_hand.path, pack(PlanRequest(analyses=("b",)))
    ).signed
    assert by_hand.send(parties.sites["a"], [*by_hand.latest[:2], opening]).code == "bad-transcript"
    assert by_hand.send(odd).code == "bad-transcript", "its own opening is not the one it made"


def test_no_result_opens_until_every_site_has_audited_it(parties, study):
    by_hand = HandRun(parties, study, "a")
    while not (conclusion := conclusion_of(replies := by_hand.step())):
        rows = (
            row for site in by_hand.sites for row in site.steward.log.rows_of_runs([by_hand.id])
        )
        assert not any("result" in row.detail for row in rows)
    for site, response in zip(by_hand.sites, by_hand.responses, strict=True):
        row, of_request = site.steward.log.tail(2)
        assert row.reply_hash == of_request.reply_hash == sha256(response.body)
        assert json.loads(row.detail)["result"]["coef"] == conclusion.outcome.values["coef"]

    parts = [reply.release for reply in replies]
    for known in (parts[:2], [*parts[:2], bytes(32)]):
        with pytest.raises(sitefit.ProtocolError, match="does not open"):
            open_conclusion(known, 0, replies[0].sealed, replies[0].transcript)
    with pytest.raises(sitefit.ProtocolError, match="do not agree"):
        conclusion_of([*replies[:2], replace(replies[2], release=None)])


def test_a_plans_result_and_log_hold_nothing_of_its_rounds(parties, study):
    result = run(parties, study, only=["a"])["a"]
    assert set(result.history.reset_index()) <= {"index", "iteration", "step"}
    rounds = [row for row in parties.sites["a"].steward.log.rows() if row.study == study.id]
    assert not any("coefficients" in row.query for row in rounds)


def test_replies_do_not_show_whose_rows_were_at_fault(warm_host):
    rows = patients(0, 600).assign(typo=lambda rows: rows.cost.mask(rows.index == 0, 1e5))
    with members(cut(rows, 200, 200)) as parties:
        by_hand = HandRun(parties, approved(parties, plan({"a": cox("typo")})), "a")
        while not (conclusion := conclusion_of(by_hand.step())):
            assert len({len(each.body) for each in by_hand.responses}) == 1
        assert len({len(each.body) for each in by_hand.responses}) == 1
        assert (conclusion.objections[0].rule, conclusion.site) == ("leverage", "")
        logs = {
            str(
                [(r.decision, r.reason, r.numbers, r.detail) for r in s.steward.log.rows() if r.run]
            )
            for s in by_hand.sites
        }
        assert len(logs) == 1


def by_the_old_route(parties, study):
    body = pack(Proposal(study=study._spec.to_dict()))
    return ask(parties.master, parties.sites["a"], "PUT", f"/v1/studies/{study.id}", body).code


def test_nothing_that_came_sealed_can_be_had_by_the_old_routes(parties, study):
    site = parties.sites["a"]
    assert by_the_old_route(parties, parties.bind(plan({"a": cox("age")}))) == "sealed"
    opening = f"/v1/studies/{study.id}/runs/{'0' * 32}"
    assert ask(parties.master, site, "PUT", opening).code == "sealed"
    by_hand = HandRun(parties, study, "a")
    path = by_hand.path
    for older_routes in ("", "/sealed"):
        by_hand.path = path.replace("/plans", older_routes)
        assert by_hand.send(site).code in ("run-lost", "malformed")

    single = proposed(parties, cox_study("Proposed sealed"))
    assert by_the_old_route(parties, single) == "sealed"
    assert ask(parties.master, site, "DELETE", f"/v1/studies/{single.id}").code == "ok"
    assert by_the_old_route(parties, single) == "sealed", "nor after it is taken back"


def test_a_profile_can_refuse_the_old_routes(warm_host, tmp_path):
    text = built_in_text("standard").replace("at all.\nrefuse = false", "at all.\nrefuse = true")
    (tmp_path / "own.toml").write_text(text)
    with members({"a": patients(0)}, {"policy": str(tmp_path / "own.toml")}) as parties:
        assert by_the_old_route(parties, parties.bind(cox_study())) == "sealed"
        assert run(parties, approved(parties, cox_study())).to_dict()["n"] == 300
