"""What a steward decides about a plan: strikes, follow-ups, amendments and rosters."""

import pandas as pd
import pytest

import sitefit
from sitefit._lab.sites import consortium
from sitefit_protocol.encoding import pack, to_json
from sitefit_protocol.rosters import Roster
from sitefit_protocol.sealed.messages import RunRequest
from sitefit_protocol.study import Analysis
from sitefit_runtime.calls import Terms
from support.fitting import patients
from support.operating import site_command
from support.plans import analysis, cox, cut, follow_up, logistic, members, plan, rules_of, summary
from support.sites import add_frames, approved, proposed, run
from support.wire import HandRun, ask

TWO = {"survival": cox("age + sex"), "response": logistic("age + marker")}


def opened(parties, study, **request):
    path = f"/v1/sealed/studies/{study.id}/runs/{'0' * 32}"
    return ask(parties.master, parties.sites["a"], "PUT", path, pack(RunRequest(**request))).code


def test_a_struck_analysis_stops_no_other_and_no_follow_up_brings_it_back(parties, frames):
    study = approved(parties, plan(TWO), follow_ups=True)
    add_frames(parties, {"b": frames["b"].drop(columns="marker")})  # so it is not even read
    terms = Terms(source="data", struck=("response",), follow_ups=True)
    parties.sites["b"].steward.approve(study.id, terms)
    results = run(parties, study)
    assert list(results) == ["survival"] and results.errors["response"].site == "b"
    assert rules_of(results) == {"response": "struck"}
    for terms in ("age + marker", "age + marker + sex"):
        assert follow_up(parties, study, logistic(terms)).code in ("struck", "bad-follow-up")


def test_follow_ups_need_every_stewards_leave(parties):
    study = approved(parties, plan(TWO), follow_ups=True)
    assert follow_up(parties, study, cox("age * sex")).to_dict()["n"] == 600
    parties.sites["c"].steward.approve(study.id, Terms(source="data"))
    error = follow_up(parties, study, cox("age"))
    assert (error.code, error.site) == ("no-follow-ups", "c")


def test_a_site_checks_the_grammar_itself(parties):
    study = approved(parties, plan(TWO), follow_ups=True)
    aimed = Analysis(method="summary", formula="~ marker", where="age == 61.3")
    assert opened(parties, study, analysis="x", follow_up=aimed) == "bad-follow-up"
    plain = Analysis(method="summary", formula="~ marker")
    assert (
        opened(parties, study, analysis="x", follow_up=plain, screen_only=True) == "bad-follow-up"
    )
    assert opened(parties, study, analysis="x") == "malformed"
    assert opened(parties, study, analysis="x", follow_up=plain) == "ok"


def test_a_follow_up_stays_in_the_cohort_and_repeats_for_nothing(parties, frames):
    study = approved(parties, plan(TWO, where="age > 50"), follow_ups=True)
    rows, steward = pd.concat(frames.values()), parties.sites["a"].steward
    spent = set()
    for _ in range(3):
        found = follow_up(parties, study, summary("log(marker)", 'sex == "F"'))
        assert found.to_dict()["n"] == len(rows.query('age > 50 and sex == "F"'))
        spent.add(steward.study(study.id).approval.spent)
    record = steward.study(study.id)
    assert (len(spent), record.refusals, record.approval.follow_ups) == (1, 0, 1)


def test_a_value_that_a_follow_up_cannot_use_names_no_site(parties, frames):
    add_frames(parties, {"a": frames["a"].assign(marker=0)})
    study = approved(parties, plan(TWO), follow_ups=True)
    for sex in "FM":  # whichever that patient is
        error = follow_up(parties, study, summary("log(marker)", f'sex == "{sex}"'))
        assert (error.code, error.site) == ("values", "")
    logs = (site.steward.log.rows() for site in parties.sites.values())
    assert len({str([(r.numbers, r.reply_bytes) for r in log if r.round]) for log in logs}) == 1


def test_an_amendment_keeps_the_snapshot_unless_it_needs_more(parties, frames):
    first = approved(parties, plan(TWO))
    add_frames(parties, {"c": pd.concat([frames["c"], patients(7, 50)])})
    second = approved(parties, plan(TWO | {"more": summary("age")}, amends=first.id))
    assert run(parties, second, only=["more"])["more"].to_dict()["n"] == 600
    with pytest.raises(sitefit.SiteRefused, match="withdrawn"):
        run(parties, first)
    third = approved(parties, plan(TWO | {"more": summary("cost")}, amends=second.id))
    assert run(parties, third, only=["more"])["more"].to_dict()["n"] == 650


def test_every_problem_with_a_sites_rows_is_shown_at_once(parties, frames):
    add_frames(parties, {"a": frames["a"].assign(marker=-1, status=5)})
    analyses = TWO | {"logged": summary("log(marker)"), "n": analysis("count")}
    study, site = proposed(parties, plan(analyses)), parties.sites["a"]
    said = site_command(site.home, "study", "approve", study.id, ok=False)
    assert "survival: " in said and "logged: " in said and "strike" in said
    words = ["--strike", "survival", "--strike", "logged"]
    assert "Struck: survival, logged." in site_command(
        site.home, "study", "approve", study.id, *words
    )


def test_a_roster_is_added_confirmed_listed_and_left(warm_host, frames, tmp_path):
    with consortium(frames) as parties:
        add_frames(parties, frames)
        site, file = parties.sites["a"], tmp_path / "roster.json"
        cards = tuple(each.card for each in parties.sites.values())
        roster = Roster(name="Group", members=cards)
        study = proposed(parties, plan(TWO))

        def do(*words, ok=True):
            return site_command(site.home, *words, ok=ok)

        file.write_bytes(to_json(Roster(name="Others", members=cards[1:])))
        assert "This site's key is not in" in do("consortium", "add", file, ok=False)
        file.write_bytes(to_json(roster))
        do("consortium", "add", file)
        assert "Group: not confirmed" in do("consortium", "list")
        assert "on one roster that this site has confirmed" in do(
            "study", "approve", study.id, ok=False
        )
        do("consortium", "confirm", roster.fingerprint[:-1], ok=False)
        do("consortium", "confirm", *roster.fingerprint.upper().split())
        assert "If a partner hospital altered its software" in do("study", "approve", study.id)

        parties.confirm_roster("Group")
        study = approved(parties, plan(TWO))
        by_hand = HandRun(parties, study, "survival")
        by_hand.step()
        do("consortium", "leave", "Group")
        assert by_hand.send(site).code in ("run-lost", "roster")
        with pytest.raises(sitefit.SiteRefused, match=r"Site a.*roster"):
            run(parties, study)
        done = [row.action for row in site.steward.log.rows() if row.decision == "done"]
        assert {"consortium.add", "consortium.confirm", "consortium.leave"} <= set(done)


def test_a_new_roster_of_that_name_ends_trust_in_a_member_that_has_gone(parties):
    study, site = approved(parties, plan(TWO)), parties.sites["a"]
    smaller = Roster(name="Lab", members=tuple(s.card for s in parties.sites.values())[:3])
    site.steward.add_roster(smaller)
    assert "survival" in run(parties, study, only=["survival"])
    site.steward.confirm_roster(smaller.fingerprint)
    assert opened(parties, study, analysis="survival") == "roster"


def test_the_steward_is_told_beforehand_what_a_tampering_partner_could_do(warm_host):
    rows = patients(0, 2000).assign(rare=lambda rows: (rows.index == 0) | (rows.index > 1900))
    with members(cut(rows, 1000)) as parties:

        def told(definition, **terms):
            study, terms = proposed(parties, definition), Terms(source="data", **terms)
            before = parties.sites["a"].steward.assess(study.id, terms, with_trials=False)
            after = parties.sites["a"].steward.approve(study.id, terms).approval
            assert (before.budget, before.tampering) == (after.budget, after.tampering)
            parties.sites["a"].steward.withdraw(study.id)
            return before.tampering, bool(before.exposure)

        for definition, terms, words, must_accept in (
            (plan(TWO), {}, "too few to work anyone's values out", False),
            (plan(TWO, "site"), {"follow_ups": True}, "Extra analyses stop before", False),
            (plan(TWO), {"follow_ups": True}, "To rule that out, do not allow extra", True),
            (plan(TWO, where="age > 75"), {}, "strike some analyses", True),
            (plan({"a": cox("age + rare")}), {}, "could read their values", True),
        ):
            sentence, is_warning = told(definition, **terms)
            assert words in sentence and is_warning == must_accept
