"""In open rounds, a master can only carry the sites' replies, whole and in order."""

import secrets

import msgspec
import numpy as np
import pytest

import sitefit
from sitefit._lab.sites import consortium
from sitefit_protocol import arrays, masks
from sitefit_protocol.encoding import pack, unpack
from sitefit_protocol.keys import SigningKey
from sitefit_protocol.messages import Opening, Signed
from sitefit_protocol.transcript import Transcript
from sitefit_worker.keys import signing_key
from support.sites import add_patients, approved, cox_study, run
from support.wire import OpenHandRun, ask, last_row, reply_in


@pytest.fixture(scope="module")
def parties(warm_host):
    with consortium(["a", "b", "c"]) as started:
        add_patients(started)
        yield started


@pytest.fixture
def study(parties):
    return approved(parties, cox_study(secrets.token_hex(4)), sealed=False)


def resigned(signed, key, **changes):
    return Signed.of(msgspec.structs.replace(reply_in(signed), **changes), key, "reply")


def flipped(signed):
    at = signed.body.index(reply_in(signed).share)
    body = signed.body[:at] + bytes([signed.body[at] ^ 1]) + signed.body[at + 1 :]
    return Signed(body=body, signature=signed.signature)


def test_every_tampered_round_is_refused_and_audited(parties, study):
    site, accomplice = parties.sites["a"], signing_key(parties.sites["c"].home)
    other = OpenHandRun(parties, study)
    other.step()
    other.step()
    extreme = arrays.to_wire("newton", {"beta": np.array([50.0, 50.0])}, other.solver.size)

    tamperings = {
        "forged": (lambda a, b, c, old: [a, b, resigned(c, SigningKey())], "bad-signature"),
        "altered": (lambda a, b, c, old: [a, flipped(b), c], "bad-signature"),
        "missing": (lambda a, b, c, old: [a, b], "wrong-count"),
        "none": (lambda a, b, c, old: [], "wrong-count"),
        "extra": (lambda a, b, c, old: [a, b, c, c], "wrong-count"),
        "duplicated": (lambda a, b, c, old: [a, b, b], "bad-signature"),
        "reordered": (lambda a, b, c, old: [a, c, b], "bad-signature"),
        "another run's": (lambda a, b, c, old: [a, b, other.latest[2]], "wrong-run"),
        "another round's": (lambda a, b, c, old: [a, b, old[2]], "wrong-round"),
        "the last round again": (lambda a, b, c, old: old, "wrong-round"),
        "another history": (
            lambda a, b, c, old: [a, b, resigned(c, accomplice, transcript=bytes(32))],
            "wrong-transcript",
        ),
        "another query": (
            lambda a, b, c, old: [a, b, resigned(c, accomplice, query=extreme, share=None)],
            "wrong-query",
        ),
    }
    for name, (tamper, reason) in tamperings.items():
        by_hand = OpenHandRun(parties, study)
        by_hand.step()
        old = by_hand.latest
        by_hand.step()
        assert by_hand.send(site, tamper(*by_hand.latest, old)).code == "bad-transcript", name
        row = last_row(site)
        assert (row.decision, row.reason, row.run, row.round) == ("refused", reason, by_hand.id, 3)
        assert by_hand.send(site).code == "run-lost", "a failed run stays failed"


def test_a_round_repeats_exactly_but_has_no_second_continuation(parties, study):
    site = parties.sites["a"]
    by_hand = OpenHandRun(parties, study)
    by_hand.step()
    assert by_hand.send(site).body == by_hand.send(site).body

    a, b, c = by_hand.latest
    second = resigned(c, signing_key(parties.sites["c"].home), share=bytes(len(reply_in(c).share)))
    assert by_hand.send(site, [a, b, second]).code == "bad-transcript"
    assert last_row(site).reason == "second-continuation"


def test_a_round_cannot_be_skipped(parties, study):
    assert OpenHandRun(parties, study).send(parties.sites["a"], number=2).code == "bad-transcript"


def test_a_reopened_run_will_not_reuse_its_old_masks(parties, study):
    site = parties.sites["a"]
    by_hand = OpenHandRun(parties, study)
    assert by_hand.send(site).code == "ok"
    ask(parties.master, site, "DELETE", by_hand.path)
    ask(parties.master, site, "PUT", by_hand.path)
    assert by_hand.send(site).code == "bad-transcript"
    assert last_row(site).reason == "stale-opening"


def test_the_master_sees_totals_only_and_not_even_a_sites_row_count(parties, study):
    runs = [OpenHandRun(parties, study) for _ in range(2)]
    steps = [by_hand.step() for by_hand in runs]
    assert np.array_equal(steps[0].totals, steps[1].totals)
    assert 600 in steps[0].totals
    for one, again in zip(steps[0].replies, steps[1].replies, strict=True):
        assert one.share != again.share
        assert np.abs(masks.total([one.share])).min() > 1e40


def test_the_audit_row_holds_the_query_and_the_size_of_what_left(parties, study):
    by_hand = OpenHandRun(parties, study)
    by_hand.step()
    reply = by_hand.step().replies[0]
    row = last_row(parties.sites["a"])
    logged = msgspec.json.decode(row.query)["arrays"]
    assert logged == {
        n: arrays.from_wire(a).ravel().tolist() for n, a in reply.query.arrays.items()
    }
    assert (row.numbers, row.reply_bytes) == (reply.query.size, len(pack(by_hand.latest[0])))


def test_differing_revisions_name_who_must_upgrade(parties, study):
    by_hand = OpenHandRun(parties, study)
    revision = study._method.revision
    newer = msgspec.structs.replace(unpack(by_hand.latest[2].body, Opening), revision=revision + 1)
    openings = [
        *by_hand.latest[:2],
        Signed.of(newer, signing_key(parties.sites["c"].home), "opening"),
    ]
    with pytest.raises(sitefit.ProtocolError, match=r"at: site a, site b, the master\."):
        Transcript(study._spec, by_hand.id, "").add_openings(openings, revision)
    assert by_hand.send(parties.sites["a"], openings).code == "bad-transcript"


def test_repeated_refusals_suspend_the_study_until_a_steward_looks(parties, study):
    site = parties.sites["a"]
    for _ in range(20):
        assert OpenHandRun(parties, study).send(site, []).code == "bad-transcript"
    assert [row.action for row in site.steward.log.tail(2)] == ["study.suspend", "round"]
    site.stop("worker", gently=False)
    site.start("worker")
    with pytest.raises(sitefit.SiteRefused, match=r"Site a.*suspended"):
        run(parties, study)
    assert site.steward.resume(study.id).refusals == 0
    assert run(parties, study).to_dict()["n"] == 600
