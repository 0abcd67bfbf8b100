import re

import numpy as np
import pytest

import sitefit
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import patients
from sitefit_policies.facts.records import (
    Evidence,
    GroupKind,
    HighestLeverage,
    SampleSize,
    SmallestGroup,
)
from sitefit_policies.rules.exposure import AnalysisExposure
from sitefit_policies.scope import Scope, StudyKind, View
from sitefit_protocol.facts import DataFacts, QueryFacts
from sitefit_runtime.calls import Terms
from sitefit_runtime.profiles import built_in_text, load_profile
from support.sites import add_frames, approved, cox_study, proposed, run

SINGLE = Scope(StudyKind.SINGLE_STUDY)


def evidence(*facts, sites=3, identifiers=(), differences=None, budget_asked=None, budget=0):
    size = DataFacts(rows=300, held=1000)
    return Evidence(size, facts, sites, identifiers, differences or {}, budget_asked, budget=budget)


def sample(patients=300, columns=0):
    return evidence(SampleSize(view=View.OWN_ROWS, patients=patients, columns=columns))


def warning(profile, budget, elsewhere=0):
    analysis = AnalysisExposure(budget, 300, 1000, elsewhere, False)
    return profile.exposure.notice(SINGLE, [analysis], 1000, follow_ups=False).warning


def groups(kind, patients):
    """An empty group is never too small."""
    found = (
        SmallestGroup(view=View.OWN_ROWS, kind=kind, term="", patients=n) for n in (0, patients)
    )
    return evidence(*found)


def leverage(value):
    return evidence(HighestLeverage(view=View.OWN_ROWS, value=value, terms=()))


# For each rule: how to make evidence, then the last value to pass and the first to fail.
EDGES = {
    "rows": (sample, (10, 9), (50, 49)),
    "events": (lambda n: groups(GroupKind.EVENTS, n), (3, 2), (10, 9)),
    "cell": (lambda n: groups(GroupKind.LEVELS, n), (3, 2), (10, 9)),
    "columns": (lambda n: sample(columns=n), (100, 101), (30, 31)),
    "leverage": (leverage, (0.95, 0.951), (0.9, float("nan"))),
    "sites": (lambda n: evidence(sites=n), (1, 0), (3, 2)),
    "budget": (lambda n: evidence(budget_asked=n), (1000, 1001), (250, 251)),
    "difference": (lambda n: evidence(differences={"a": 0, "b": n}), (3, 2), (10, 9)),
    "identifiers": (lambda names: evidence(identifiers=names), ((), ("mrn",)), ((), ("mrn",))),
}


@pytest.mark.parametrize("rule", EDGES)
@pytest.mark.parametrize(("column", "name"), [(1, "standard"), (2, "strict")])
def test_each_rule_on_data_turns_at_its_stated_value(rule, column, name, tmp_path):
    profile = load_profile(name, tmp_path)
    passing, failing = map(EDGES[rule][0], EDGES[rule][column])

    def blocked(case, waivers):
        return [
            verdict.rule for verdict in profile.verdicts(case, waivers, SINGLE) if verdict.blocks
        ]

    assert blocked(passing, {}) == []
    assert blocked(failing, {}) == blocked(failing, {"weight": "another rule"}) == [rule]
    assert blocked(failing, {rule: "a reason"}) == []


@pytest.mark.parametrize(("name", "drop", "top"), [("standard", 1, 0.5), ("strict", 0.5, 0.25)])
def test_each_rule_on_queries_turns_at_its_stated_value(name, drop, top, tmp_path):
    objection = load_profile(name, tmp_path).query_refused_by
    assert objection(QueryFacts(likelihood_drop=drop, top_weight=top), ()) == ""
    for past in (1.001, np.nan, np.inf):
        assert objection(QueryFacts(likelihood_drop=drop * past), ["weight"]) == "likelihood"
        assert objection(QueryFacts(top_weight=top * past), ()) == "weight"
        assert objection(QueryFacts(top_weight=top * past), ["weight"]) == ""


@pytest.mark.parametrize(("name", "most"), [("standard", 330), ("strict", 330)])
def test_the_warning_of_exposure_turns_at_its_stated_value(name, most, tmp_path):
    profile = load_profile(name, tmp_path)
    assert warning(profile, most) == ""
    assert warning(profile, most, elsewhere=1)
    assert warning(profile, most + 1)
    for budget in (most, most + 1):
        verdicts = profile.verdicts(evidence(budget=budget), {}, SINGLE)
        blocked = [each.rule for each in verdicts if each.blocks]
        assert blocked == ["exposure"] * (name == "strict" and budget > most)


def test_a_profile_of_format_1_keeps_its_values_and_gains_the_warning(tmp_path):
    text = re.sub(r"\[exposure\]\n.*?\nrefuse = true", "", built_in_text("strict"), flags=re.S)
    (tmp_path / "own").write_text(text)
    with pytest.raises(sitefit.SetupError, match="exposure"):
        load_profile("own", tmp_path)
    (tmp_path / "own").write_text(text.replace("version = 5", "version = 1"))
    profile = load_profile("own", tmp_path)
    assert profile.budget.per_number_held == 0.25
    assert warning(profile, 331)


@pytest.fixture
def parties(warm_host):
    with consortium(["north"]) as started:
        yield started


def test_a_misspelt_or_empty_profile_stops_the_site_from_starting(parties):
    site, standard = parties.sites["north"], built_in_text("standard")
    site.stop("worker")
    site.home.settings_file.write_text(
        site.home.settings_file.read_text().replace("standard", "own")
    )
    for text in (
        None,
        "",
        standard.replace("[cell]", "[cells]"),
        standard.replace("maximum = 0.95", "maximun = 0.95"),
        standard.replace("maximum = 0.95", "maximum = nan"),
        standard.replace("minimum = 10", "minimum = 0"),
        re.sub(r"\[weight\].*?maximum = 0.5", "", standard, flags=re.S),
    ):
        if text is not None:
            (site.home.root / "own").write_text(text)
        with pytest.raises(sitefit.SetupError, match="policy profile 'own'"):
            site.start("worker")
        site.stop("worker")


def test_tightening_the_profile_reaches_studies_already_approved(parties):
    site = parties.sites["north"]
    add_frames(parties, {"north": patients(200, 0)})
    study = approved(parties, cox_study())
    site.stop("worker")
    site.home.settings_file.write_text(
        site.home.settings_file.read_text().replace("standard", "strict")
    )
    site.start("worker")
    with pytest.raises(sitefit.SiteRefused, match="no longer meets"):
        run(parties, study)


def test_the_steward_is_told_the_variable_and_the_log_only_the_rule(parties):
    steward = parties.sites["north"].steward
    frame = patients(200, 0).assign(stage=["III"] * 2 + ["I", "II"] * 99)
    add_frames(parties, {"north": frame})
    study = proposed(parties, cox_study(formula="Surv(time, status) ~ age + stage"))
    with pytest.raises(sitefit.DataError, match=r"`cell`: stage.*III.*2 rows"):
        steward.approve(study.id, Terms(source="data"))
    (row,) = steward.log.tail(1)
    assert (row.decision, row.reason) == ("failed", "cell")
    assert "III" not in str(row)

    for waivers in ({"cell": " "}, {"cells": "typo"}):
        with pytest.raises(sitefit.SetupError):
            steward.approve(study.id, Terms(source="data", waivers=waivers))
    steward.approve(study.id, Terms(source="data", waivers={"cell": "Both have consented"}))
    assert "Both have consented" in steward.log.tail(1)[0].detail

    with pytest.raises(sitefit.DataError, match="`cell`"):
        approved(parties, cox_study("Another", "Surv(time, status) ~ age + stage"))


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        ("cox", "Surv(time, status) ~ I(id == 7)", {}),
        ("cox", "Surv(time, status) ~ age + I(age + (id == 7) * marker)", {}),
        ("cox", "Surv(time, status) ~ I(id >= 7) + I(id >= 8)", {}),
        ("cox", "Surv(time, status) ~ I(id >= 7) + I(id >= 9)", {}),
        ("glm", "I((id == 7) * marker + age / 1e6) ~ 1", {"family": "gaussian"}),
        ("glm", "I(id == 7) ~ age", {"family": "binomial"}),
        ("glm", "marker ~ 1", {"family": "gaussian", "weights": "only"}),
        ("summary", "~ I((id == 7) * marker)", {}),
        ("summary", "~ marker + I(marker * (id != 7))", {}),
        ("svd", "~ marker + age + I(marker * (id != 7))", {"rank": 2}),
    ],
)
def test_a_formula_that_singles_out_a_patient_gets_no_answer(parties, method, formula, options):
    frame = patients(200, 0).assign(id=range(200), only=1e-9)
    frame.loc[7, "only"] = 1
    add_frames(parties, {"north": frame})
    study = sitefit.Study(title="t", method=method, formula=formula, options=options)
    with pytest.raises((sitefit.DataError, sitefit.SiteRefused), match=r"[Rr]ule `"):
        run(parties, approved(parties, study))
    assert parties.sites["north"].steward.sources()[0].released == 0


@pytest.mark.parametrize(("missing", "told"), [(0, (0, True)), (2, (0, False)), (3, (3, True))])
def test_a_small_count_of_dropped_rows_is_withheld(parties, missing, told):
    frame = patients(200, 0)
    add_frames(parties, {"north": frame.assign(age=frame.age.mask(frame.index < missing))})
    fit = run(parties, approved(parties, cox_study())).to_dict()
    assert (fit["n"], fit["n_dropped"], fit["n_dropped_is_exact"]) == (200 - missing, *told)
