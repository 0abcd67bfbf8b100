"""One screening of a whole plan gives the verdicts of screening its analyses one after another."""

import random

import pytest

from support.fitting import patients
from support.plans import analysis, logistic, plan, summary
from support.sites_in_memory import Refusal, SitesInMemory

ROWS = patients(0, 450).assign(place=range(450))
ROWS = ROWS.assign(gappy=ROWS.w.mask(ROWS.place == 7))
# Several of these differ by one patient, so that a verdict often turns on an earlier one.
FILTERS = ["", "", "place != 400", "place < 300", "place < 301", "place >= 300"]
KINDS = [
    lambda where: summary("age", where),
    lambda where: summary("w", where),
    lambda where: logistic("age + sex", where),
    lambda where: analysis("glm", "cost ~ age + gappy", where, family="gaussian"),
    lambda where: analysis("glm", "cost ~ age", where, family="gaussian"),
]


def sites():
    return SitesInMemory([ROWS[start::2] for start in range(2)], waived=["allowance"])


def in_words(verdict):
    return verdict.rule if isinstance(verdict, Refusal) else verdict


@pytest.mark.parametrize("judged", ["pooled", "site"])
@pytest.mark.parametrize("seed", range(4))
def test_random_plans(seed, judged):
    dice = random.Random(seed)
    analyses = {f"a{n}": dice.choice(KINDS)(dice.choice(FILTERS)) for n in range(8)}
    study, in_turn, expected = plan(analyses, judged), sites(), {}
    for name in analyses:
        refusal = in_turn.check(study, name)
        expected[name] = in_words(refusal or in_turn.sites[0].admitted.hiding.withheld)
        for site in () if refusal else in_turn.sites:
            site.record()
    found = {name: in_words(each) for name, each in sites().check_together(study).items()}
    assert found == expected
    assert len(set(found.values())) > 1, "the plan is too tame to show anything"


def test_a_plan_with_no_surprise_takes_one_pass_and_each_refusal_at_most_one_more():
    def passes(analyses):
        together = sites()
        together.check_together(plan(analyses))
        return sum(any(e.step == "history" for e in each.values()) for each in together.rounds)

    honest = {f"a{n}": kind("") for n, kind in enumerate(KINDS[:3])}
    assert passes(honest) == 1
    clashing = {"fewer": summary("age", "place != 400"), "other": summary("w", "place != 400")}
    assert passes(honest | clashing | {"last": summary("cost")}) == 2
