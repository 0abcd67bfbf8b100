"""What a rounded plan's follow-ups may ask, and the games of twenty questions that they may not."""

import numpy as np
import pytest

import sitefit
from sitefit_protocol.errors import StudyError
from support.fitting import LEVELS, patients
from support.plans import analysis, cox, curve, cut, logistic, plan, summary, table
from support.sites_in_memory import Refusal, SitesInMemory

ROWS = patients(0, 600).assign(age=lambda rows: rows.age.round())
ROWS.loc[[5, 205, 405, 406], "marker"] = np.nan
VARIABLES = LEVELS | {name: {} for name in ("marker", "w", "cost", "visits")}
PLANNED = {
    "baseline": table("age + sex + stage", by="treated == 1"),
    "model": cox("treated + age"),
    "response": logistic("treated + age"),
}


def with_follow_ups(*follow_ups, **more):
    study = plan(PLANNED, variables=VARIABLES, **{"version": 3} | more)
    named = {f"more{number}": each for number, each in enumerate(follow_ups)}
    return sitefit.Study._of(study._spec.replace(follow_ups=named))


def answers(rows, *follow_ups, policy="standard"):
    sites = SitesInMemory(cut(rows, 200, 200).values(), policy)
    return [*sites.run(with_follow_ups(*follow_ups)).values()][len(PLANNED) :]


def count(where):
    return analysis("count", where=where)


def outcomes(found):
    return [each.rule if isinstance(each, Refusal) else "answered" for each in found]


AN_AFTERNOON = [
    cox("treated + age + marker"),  # which four patients lack
    curve("I(treated == 1)", times=[36.5]),
    curve("sex"),
    analysis("glm", "response ~ treated", family="binomial", link="identity"),
    cox("age", "treated == 0"),
    cox("age", "treated == 1"),
    cox("treated + sex", "age >= 65"),
    cox("treated", 'age >= 55 & age < 65 & sex == "F"'),
    cox("treated * I(age >= 70)"),
    cox("treated + cut(w, c(0, 1, 1.5, Inf))"),
    cox('treated + relevel(stage, ref = "III")', ph_test="log"),
    cox("treated + strata(stage)", ties="breslow"),
    cox("treated", 'stage %in% c("II", "III")'),
    analysis("parametric-survival", "Surv(time, status) ~ treated + age", times=[12, 24]),
    analysis("glm", "status ~ treated + offset(log(time))", family="poisson"),
    analysis("validation", model="response"),
    table("age + stage + cost", 'sex == "M"', by="treated == 1"),
    count("cost > 250 & age < 55"),
]


def test_an_afternoon_of_ordinary_questions_is_answered():
    found = answers(ROWS, *AN_AFTERNOON)
    assert [str(each) for each in found if isinstance(each, Refusal)] == []
    assert found[-1]["n"] == len(ROWS.query("cost > 250 & age < 55"))


@pytest.mark.parametrize(
    ("follow_up", "reason"),
    [
        (cox("treated", "age >= 71.5"), "more than two significant digits"),
        (cox("treated", "age == 71"), "not a code from 0 to 9"),
        (cox("treated", 'age < 70 | sex == "F"'), "not a comparison of one variable"),
        (cox("treated", "age > cost"), "not a comparison of one variable"),
        (cox("treated", "!(age >= 70 & w > 1)"), "not a comparison of one variable"),
        (cox("pmin(age, 70)"), "not a variable, its logarithm"),
        (cox("cut(age, c(0, 60, 90))"), "not a variable, its logarithm"),
        (cox("cut(age, c(0, 45, 50, 55, 60, 65, Inf))"), "more than 4 cut points"),
        (analysis("glm", "cost ~ treated"), "cost, which is no outcome in the plan"),
        (cox("treated + strata(w)"), r"has strata\(w\)"),
        (cox("treated", weights="cost"), "the option `weights`"),
        (curve(times=list(range(1, 26))), "more than 24 `times`"),
        (curve(outcome="Surv(log1p(time), status)", times=[2]), "has the time log1p"),
    ],
)
def test_what_a_steward_must_still_read(follow_up, reason):
    with pytest.raises(sitefit.StudyError, match=reason):
        with_follow_ups(follow_up)


def test_a_plan_with_every_digit_and_a_site_with_all_the_rules_keep_the_narrow_grammar():
    with pytest.raises(sitefit.StudyError, match="not a choice of declared levels"):
        with_follow_ups(cox("treated", "age >= 65"), digits="all")
    with pytest.raises(StudyError, match="not a choice of declared levels"):
        answers(ROWS, cox("treated", "age >= 65"), policy="strict")


def two_worlds(rows, variable, *values):
    """They differ only in one value of the first patient."""
    return [rows.assign(**{variable: rows[variable].where(rows.index > 0, e)}) for e in values]


ONLY_ONE_AGED_71 = ROWS.assign(age=np.where(ROWS.index == 0, 71, ROWS.age.replace(71, 60)))
ONLY_ONE_IN_STAGE_I = ROWS.assign(
    stage=np.where(ROWS.index == 0, "I", ROWS.stage.replace("I", "II"))
)
ONLY_ONE_WITH_CODE_3 = ROWS.assign(visits=np.where(ROWS.index == 0, 3, ROWS.visits % 3))
ONLY_ONE_LEFT_ON_DAY_20 = ROWS.assign(time=np.where(ROWS.index == 0, 20, ROWS.time.replace(20, 5)))
GAMES = {
    "a band of ages": (ONLY_ONE_AGED_71, [count(f"age >= {e} & w > 1") for e in (71, 72)]),
    "the same, with the cut points known": (
        ONLY_ONE_AGED_71,
        [count("age >= 71"), count("age >= 73"), *(count(f"age >= {e} & w > 1") for e in (71, 72))],
    ),
    "the same, by a term": (ONLY_ONE_AGED_71, [cox("I(w > 1)", f"age >= {e}") for e in (71, 72)]),
    "a rare level": (ONLY_ONE_IN_STAGE_I, [table("stage", "w > 1")]),
    "all the other levels": (
        ONLY_ONE_IN_STAGE_I,
        [count("w > 1"), *(count(f'w > 1 & stage == "{e}"') for e in ("II", "III"))],
    ),
    "all the other codes": (
        ONLY_ONE_WITH_CODE_3,
        [count("w > 1"), *(count(f"w > 1 & visits == {e}") for e in range(3))],
    ),
    "the numbers at risk on two days": (
        ONLY_ONE_LEFT_ON_DAY_20,
        [curve(where="w > 1", times=[e]) for e in (19.5, 20.5)],
    ),
}


@pytest.mark.parametrize("game", GAMES)
def test_the_verdicts_are_the_same_on_whichever_side_of_a_cut_point_a_lone_patient_is(game):
    rows, follow_ups = GAMES[game]
    low, high = (answers(each, *follow_ups) for each in two_worlds(rows, "w", 0.6, 1.9))
    assert outcomes(low) == outcomes(high)
    if game == "a rare level":
        counts = [each[0]["groups"][0]["variables"]["stage"]["counts"] for each in (low, high)]
        assert counts == [[None] * 3] * 2
    else:
        assert outcomes(low)[-1] == "cell"


def test_the_highest_value_cannot_be_found_by_moving_a_cut_point():
    rows = ROWS.assign(age=np.where(ROWS.index == 0, 97, ROWS.age.clip(upper=80)))
    found = answers(rows, *(count(f"age < {each}") for each in (90, 97, 98, 99)))
    assert len({str(each) for each in found}) == 1 and outcomes(found)[0] == "cell"


def test_the_one_patient_who_lacks_a_value_is_placed_no_closer_than_half_a_deviation():
    rows = ROWS.assign(marker=ROWS.cost.where(ROWS.index > 0))
    known_already = [count(f"age >= {each}") for each in (55, 60, 62, 66)]
    models = [cox("treated + marker", f"age >= {each}") for each in (60, 62, 55, 66)]
    found = answers(rows, *known_already, *models)
    assert outcomes(found) == [*["answered"] * 5, "cell", "cell", "answered"]
    assert "leaves out very few patients for missing values" in str(found[5])


def test_a_small_level_of_a_term_with_cut_points_is_refused():
    (found,) = answers(
        ROWS.assign(age=ROWS.age.clip(upper=79) + (ROWS.index % 80 == 0) * 50), cox("I(age >= 80)")
    )
    assert found.rule == "rows" and "as many patients as a subgroup" in str(found)


def test_a_follow_up_can_be_asked_again_after_a_later_one_has_cut_nearby():
    rows = ROWS.assign(age=ROWS.age.where((ROWS.age != 70) | (ROWS.sex == "F"), 60))
    first = summary("cost", 'age >= 70 & sex == "M"')
    assert outcomes(answers(rows, first, count("age >= 71"), first)) == ["answered"] * 3
    assert outcomes(answers(rows, count("age >= 71"), first)) == ["answered", "cell"]
