"""Among many sites, one adds up each round for all. `make papers` has 40 real centres do so."""

import secrets
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from msgspec import UNSET
from msgspec.structs import replace

import sitefit
from sitefit_policies.steward_notes import CHOSEN_ADDER
from sitefit_protocol import masks
from sitefit_protocol.encoding import pack, sha256, unpack
from sitefit_protocol.messages import Proposal, Signed, WireQuery
from sitefit_protocol.sealed import draw, sums
from sitefit_protocol.sealed.messages import Objection, SealedOpening, SealedReply, SealedSum, Turn
from sitefit_protocol.sealed.transcript import conclusion_of
from sitefit_runtime.calls import Terms
from sitefit_runtime.profiles import built_in_text
from sitefit_worker.backup import STATE_FILE
from sitefit_worker.keys import signing_key, vault
from sitefit_worker.state.studies import Studies
from support import adding_host
from support.fitting import patients
from support.plans import cox, cut, logistic, members, plan, require_pooled_answers
from support.sites import approved, cox_study, custom_host, proposed, run
from support.wire import HandRun, ask, last_row

ROWS = patients(0, 600).assign(typo=lambda rows: rows.cost.mask(rows.index == 300, 1e5))
FRAMES = cut(ROWS, 200, 200)
WAIVED = {"budget": "To run out"}


@pytest.fixture(scope="module")
def host():
    with pytest.MonkeyPatch.context() as patch:
        adding_host.among_few(patch)
        with custom_host(adding_host.__name__) as started:
            yield started


@pytest.fixture(scope="module")
def parties(host):
    with members(FRAMES, host=host) as started:
        yield started


def test_results_and_refusals_are_the_same(parties):
    study = approved(parties, plan({"a": cox("age"), "b": cox("typo"), "c": logistic("age + sex")}))
    results = run(parties, study)
    assert [(name, e.code, e.site) for name, e in results.errors.items()] == [("b", "leverage", "")]
    require_pooled_answers({name: results[name].to_dict() for name in "ac"}, study, FRAMES)
    assert "sum" in {each["action"] for each in results.receipts}


def test_a_site_that_refuses_by_itself_is_named(parties):
    study = approved(parties, cox_study())
    parties.sites["b"].steward.approve(study.id, Terms(source="data", budget=12, waivers=WAIVED))
    with pytest.raises(sitefit.SiteRefused) as refused:
        run(parties, study)
    assert (refused.value.site, refused.value.code) == ("b", "budget")


def test_a_sum_is_audited_and_repeats_exactly_and_a_tampered_one_is_refused(parties):
    study = approved(parties, plan({"a": cox("age")}, title=secrets.token_hex(4)))

    def after_one_sum():
        by_hand = HandRun(parties, study, "a")
        by_hand.step()  # the draw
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
        by_hand, adder, other, old, replies = after_one_sum()
        added = by_hand.add_up(adder, replies).signed
        assert (last_row(adder).action, last_row(adder).reply_hash) == ("sum", sha256(pack(added)))
        assert by_hand.add_up(adder, replies).signed == added
        forged = tamper(added, adder, other, old, replies)
        assert by_hand.send(other, forged, 4).code == "bad-transcript"
        assert last_row(other).reason == reason

    by_hand, adder, other, _, replies = after_one_sum()
    assert by_hand.add_up(other, replies).code == "bad-transcript", "it is not the adder"
    assert by_hand.add_up(adder, replies[:2]).code == "bad-transcript", "a share is left out"


def test_a_sums_size_does_not_show_an_objection(parties):
    study = approved(parties, plan({"fine": cox("cost"), "typo": cox("typo")}, title="Sizes"))
    sizes = {}
    for name in study.analyses:
        by_hand, sizes[name] = HandRun(parties, study, name), []
        by_hand.step()  # the draw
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


def new_plan():
    return plan({"a": cox("age")}, title=secrets.token_hex(4))


def propose_by(route, parties, study, site_names):
    """The route "sealed" is the one that a master of an earlier release takes."""
    body, path = pack(Proposal(study=study._spec.to_dict())), f"/v1/{route}/studies/{study.id}"
    for name in site_names:
        assert ask(parties.master, parties.sites[name], "PUT", path, body).code == "ok"


def approve_and_list_warned_sites(parties, study):
    return [
        name
        for name, site in parties.sites.items()
        if CHOSEN_ADDER in site.steward.approve(study.id, Terms(source="data")).notes
    ]


def adders_of_chosen_run_ids(parties, study):
    """The sites that do add up a round, in runs whose ids would choose each site in turn."""
    adders = set()
    for position in range(len(parties.sites)):
        by_hand = HandRun(parties, study, "a", run_id=f"{position:032x}")
        by_hand.step()
        by_hand.step()
        adders.add(unpack(by_hand.latest[0].body, SealedSum).site)
        by_hand.close()
    return adders


def signed_again(by_hand, position, purpose, kind, **changes):
    """The latest messages, after a site that is in league with the master has changed its own."""
    messages = list(by_hand.latest)
    changed = replace(unpack(messages[position].body, kind), **changes)
    messages[position] = Signed.of(changed, signing_key(by_hand.sites[position].home), purpose)
    return messages


def test_neither_the_runs_id_nor_opening_again_changes_the_adder(parties):
    study = proposed(parties, new_plan())
    assert approve_and_list_warned_sites(parties, study) == []
    assert len(adders_of_chosen_run_ids(parties, study)) == 1


def test_each_sites_lot_can_make_any_site_the_adder():
    for position in range(3):
        lots, adders = [bytes(32)] * 3, set()
        for number in range(300):
            lots[position] = number.to_bytes(32)
            adders.add(draw.adder_by_lots(lots, 21))
        assert adders == set(range(21))


def test_a_site_that_has_seen_the_other_lots_cannot_change_its_own(parties):
    study, other_lot = approved(parties, new_plan()), secrets.token_bytes(32)
    first = HandRun(parties, study, "a")
    assert len({reply.lot for reply in first.step()}) == 3
    honest, _, in_league = first.sites
    lots = signed_again(first, 2, "sealed reply", SealedReply, lot=other_lot)
    assert first.send(honest, lots).code == "bad-transcript"
    assert last_row(honest).reason == "wrong-lot"

    # Nor in another run, even after a new approval and a restart.
    honest.steward.approve(study.id, Terms(source="data"))
    honest.stop("worker")
    honest.start("worker")
    other_commitment = draw.commitment_to(other_lot, study.id, in_league.card.id)
    for commitment in (other_commitment, UNSET):
        again = HandRun(parties, study, "a")
        openings = signed_again(again, 2, "sealed opening", SealedOpening, commitment=commitment)
        assert again.send(honest, openings).code == "other-draw"
    assert run(parties, study).errors == {}


def test_a_refresh_that_began_before_the_draw_does_not_undo_it(parties):
    study, site = approved(parties, new_plan()), parties.sites["a"]
    with closing(sqlite3.connect(":memory:")) as memory:
        with closing(sqlite3.connect(site.home.worker / STATE_FILE)) as state:
            state.backup(memory)
        studies = Studies(memory, vault(site.home))
        read_before_the_draw = studies.find(study.id)
        assert studies.hold_to_commitments(study.id, "first")
        studies.save(read_before_the_draw)
        assert not studies.hold_to_commitments(study.id, "second")


def test_the_stewards_are_told_when_the_master_can_choose(parties):
    study = parties.bind(new_plan())
    propose_by("sealed", parties, study, "abc")
    assert approve_and_list_warned_sites(parties, study) == ["a", "b", "c"]
    assert len(adders_of_chosen_run_ids(parties, study)) == 3
    assert run(parties, study).errors == {}


def test_a_master_cannot_go_back_to_choosing_by_proposing_in_the_earlier_way(parties):
    study = parties.bind(new_plan())
    propose_by("sealed", parties, study, "ab")
    propose_by("drawn", parties, study, "ac")
    path = f"/v1/studies/{study.id}"
    assert ask(parties.master, parties.sites["c"], "DELETE", path).code == "ok"
    propose_by("sealed", parties, study, "abc")
    assert approve_and_list_warned_sites(parties, study) == ["b"]
    assert len(adders_of_chosen_run_ids(parties, study)) == 1
    assert run(parties, study).errors == {}


def test_a_profile_can_refuse_to_approve_a_chosen_adder_and_keeps_earlier_approvals(host, tmp_path):
    profile, text = tmp_path / "own.toml", built_in_text("standard")
    profile.write_text(text)
    with members(cut(ROWS, 300), {"policy": str(profile)}, host) as parties:
        earlier, later = (parties.bind(new_plan()) for _ in range(2))
        for study in (earlier, later):
            propose_by("sealed", parties, study, "ab")
        approve_and_list_warned_sites(parties, earlier)
        profile.write_text(text.replace("at all.\nrefuse = false", "at all.\nrefuse = true"))
        parties.sites["a"].stop("worker")
        parties.sites["a"].start("worker")
        assert run(parties, earlier).errors == {}
        with pytest.raises(sitefit.SetupError, match="lets the investigator choose"):
            approve_and_list_warned_sites(parties, later)
        parties.propose(later)
        assert approve_and_list_warned_sites(parties, later) == []
