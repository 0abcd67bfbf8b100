"""Among many sites, one adds up each round for all. `make papers` has 40 real centres do so."""

import secrets

import numpy as np
import pytest
from msgspec.structs import replace

import sitefit
from sitefit_protocol import masks
from sitefit_protocol.encoding import pack, sha256, unpack
from sitefit_protocol.messages import Signed, WireQuery
from sitefit_protocol.sealed import sums
from sitefit_protocol.sealed.messages import Objection, SealedSum, Turn
from sitefit_protocol.sealed.transcript import conclusion_of
from sitefit_runtime.calls import Terms
from sitefit_worker.keys import signing_key
from support import adding_host
from support.fitting import patients
from support.plans import cox, cut, logistic, members, plan, require_pooled_answers
from support.sites import approved, cox_study, custom_host, run
from support.wire import HandRun, last_row

ROWS = patients(0, 600).assign(typo=lambda rows: rows.cost.mask(rows.index == 300, 1e5))
FRAMES = cut(ROWS, 200, 200)
WAIVED = {"budget": "To run out"}


@pytest.fixture(scope="module")
def parties():
    with pytest.MonkeyPatch.context() as patch:
        adding_host.among_few(patch)
        with custom_host(adding_host.__name__) as host, members(FRAMES, host=host) as started:
            yield started


def test_results_and_refusals_are_the_same(parties):
    study = approved(parties, plan({"a": cox("age"), "b": cox("typo"), "c": logistic("age + sex")}))
    results = run(parties, study)
    assert [(name, e.code, e.site) for name, e in results.errors.items()] == [("b", "leverage", "")]
    require_pooled_answers({name: results[name].to_dict() for name in "ac"}, study, FRAMES)
    assert "sum" in {each["action"] for each in results["a"].receipts}


def test_a_site_that_refuses_by_itself_is_named(parties):
    study = approved(parties, cox_study())
    parties.sites["b"].steward.approve(study.id, Terms(source="data", budget=12, waivers=WAIVED))
    with pytest.raises(sitefit.SiteRefused) as refused:
        run(parties, study)
    assert (refused.value.site, refused.value.code) == ("b", "budget")


def test_a_sum_is_audited_and_repeats_exactly_and_a_tampered_one_is_refused(parties):
    study = approved(parties, plan({"a": cox("age")}, title=secrets.token_hex(4)))

    def in_round_two():
        by_hand = HandRun(parties, study, "a")
        by_hand.step()
        old, at = by_hand.latest, by_hand.transcript.adder
        replies = [by_hand.send(site).signed for site in by_hand.sites]
        return by_hand, by_hand.sites[at], by_hand.sites[at - 1], old, replies

    def resigned(added, site, **changes):
        message = replace(unpack(added.body, SealedSum), **changes)
        return [Signed.of(message, signing_key(site.home), "sealed sum")]

    for reason, tamper in {
        "bad-signature": lambda added, adder, other, old, replies: resigned(added, other),
        "wrong-count": lambda added, adder, other, old, replies: replies,
        "wrong-round": lambda added, adder, other, old, replies: old,
        "bad-seal": lambda added, adder, *_: resigned(added, adder, replies=bytes(32)),
    }.items():
        by_hand, adder, other, old, replies = in_round_two()
        added = by_hand.add_up(adder, replies).signed
        assert (last_row(adder).action, last_row(adder).reply_hash) == ("sum", sha256(pack(added)))
        assert by_hand.add_up(adder, replies).signed == added
        forged = tamper(added, adder, other, old, replies)
        assert by_hand.send(other, forged, 3).code == "bad-transcript"
        assert last_row(other).reason == reason

    by_hand, adder, other, _, replies = in_round_two()
    assert by_hand.add_up(other, replies).code == "bad-transcript", "it is not the adder"
    assert by_hand.add_up(adder, replies[:2]).code == "bad-transcript", "a share is left out"


def test_a_sums_size_does_not_show_an_objection(parties):
    study = approved(parties, plan({"fine": cox("cost"), "typo": cox("typo")}, title="Sizes"))
    sizes = {}
    for name in study.analyses:
        by_hand, sizes[name] = HandRun(parties, study, name), []
        while not conclusion_of(by_hand.step()):
            sizes[name].append(len(unpack(by_hand.latest[0].body, SealedSum).sealed))
    assert 4 < len(sizes["typo"]) < len(sizes["fine"])
    assert sizes["typo"][:-1] == sizes["fine"][: len(sizes["typo"]) - 1]
    query = WireQuery("fit", {}, 1)
    turns = [Turn(query=query, share=bytes(48))] * 200
    stopped = [*turns[1:], Turn(query=query, share=None, objections=(Objection("cell"),))]
    found = (sums.together(each, query, is_pooled=True) for each in (turns, stopped))
    assert len({len(sums.as_one_turn(each).note) for each in found}) == 1


def test_an_adder_that_hides_an_objection_stops_that_site_and_unmasks_nothing():
    sites, query, digest = [*map(masks.Masks, range(3))], WireQuery("fit", {}, 1), bytes(32)
    for each in sites:
        each.agree([site.mask_key for site in sites])
    turns = [Turn(query=query, share=each.hide(np.ones(1), digest)) for each in sites[:2]]
    objecting = Turn(query=query, share=None, objections=(Objection("cell"),), note=b"limits")
    assert abs(masks.total([turn.share for turn in turns])[0]) > 1e30
    for made_up in ({"objections": (), "share": bytes(48)}, {"objections": ()}, {"note": b"lax"}):
        found = sums.together([*turns, replace(objecting, **made_up)], query, is_pooled=True)
        with pytest.raises(sitefit.ProtocolError, match="leaves out this site's turn"):
            sums.from_adder(sums.as_one_turn(found), objecting, 2, 3)
