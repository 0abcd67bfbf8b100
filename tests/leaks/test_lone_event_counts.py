"""The count of an arm's only event does not follow by subtraction, whichever method gives totals.

Counts have no slopes, so `test_values_left` cannot see this.
"""

import pytest

from leaks.scenarios import EVENT, NOBODY, patients, plan
from support.plans import analysis
from support.sites_in_memory import Refusal, SitesInMemory

ANALYSES = {
    "mixed": ("died ~ age + (1 | ward)", {"family": "binomial"}),
    "propensity": ("died ~ age", {}),
    "validation": ("died ~ I(0.05 * age - 3)", {}),
    "glm": ("died ~ age + gappy", {"family": "binomial", "impute": 2}),
    "ordinal": ("grade ~ age", {}),
    "cumulative-incidence": ("Surv(time, cause) ~ 1", {}),
}


@pytest.mark.parametrize("method", ANALYSES)
def test_the_events_of_everyone_and_of_the_controls_may_not_differ_by_one(method):
    formula, options = ANALYSES[method]
    wheres = {"everyone": "", "controls": "treated == 0"}
    analyses = {name: analysis(method, formula, each, **options) for name, each in wheres.items()}
    study = plan(analyses)

    ordinary, lone = (SitesInMemory([patients(plant)]).run(study) for plant in (NOBODY, EVENT))

    assert not any(isinstance(each, Refusal) for each in (*ordinary.values(), lone["everyone"]))
    assert lone["controls"].rule == "difference"
