"""Made-up patients with one of them planted, and a small plan for every method.

Each plan has a baseline table by arm, the method's analysis of everyone, and the same analysis of
the controls. All patients are at one site of a pooled plan. That is the hardest case, because with
more sites the rules also judge the total without each one, and so hold more back.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from msgspec.structs import asdict

from leaks import slopes
from support import plans
from support.plans import analysis
from support.sites_in_memory import Refusal

PATIENTS = 120
PLANTED = 0  # the planted patient's row. That patient is treated.
CONTINUOUS = ("age", "score", "time", "weight")

NOBODY = "nobody"  # the planted row is an ordinary patient
PAIR = "pair"  # the only treated patient on dialysis
GAP = "gap"  # the only treated one among six patients who lack a value of `dialysis`
EVENT = "event"  # the only treated patient who died, had a stay, or has a high grade
OUTLIER = "outlier"  # aged 130, which is seven standard deviations above the mean
PLANTS = (NOBODY, PAIR, GAP, EVENT, OUTLIER)

VARIABLES = {"grade": {"levels": ["low", "middle", "high"]}}


def patients(plant=NOBODY, size=PATIENTS, seed=1):
    """Even rows are treated."""
    random, row = np.random.default_rng(seed), np.arange(size)
    rows = pd.DataFrame({"treated": 1 - row % 2, "dialysis": 1.0 * (row // 2 % 5 < 2)})
    rows["age"] = random.normal(60, 10, size)
    rows.loc[PLANTED, "age"] = 130.0 if plant == OUTLIER else 66.0
    rows["ward"] = row // 4
    of_ward = random.normal(0, 1, size)[rows.ward]
    risk = 0.05 * (rows.age.clip(upper=80) - 60) - 0.4 * rows.treated + 0.5 * rows.dialysis
    rows["score"] = risk + of_ward + random.normal(0, 1, size)
    rows["died"] = 1 * (random.logistic(size=size) < risk + of_ward)
    rows["time"] = 30 * np.exp(-risk / 2) * random.weibull(2, size)
    rows["cause"] = np.where(rows.died, 1, 2 * (random.random(size) < 0.5))
    rows["stays"] = random.poisson(np.exp(0.5 + risk / 2) * random.gamma(2, 0.5, size))
    rows["grade"] = np.array(["low", "middle", "high"])[
        np.digitize(risk + random.logistic(size=size), [-0.7, 0.7])
    ]
    rows["weight"] = random.uniform(0.5, 2, size)
    rows["gappy"] = (random.random(size) < 0.5) * np.where(row % 7 == 3, np.nan, 1)

    other_treated = (rows.treated == 1) & (row != PLANTED)
    if plant == PAIR:
        rows.loc[other_treated, "dialysis"] = 0
    if plant == GAP:
        rows.loc[[PLANTED, 11, 23, 35, 47, 59], "dialysis"] = np.nan
    if plant == EVENT:
        rows.loc[other_treated, ["died", "stays"]] = 0
        rows.loc[other_treated & (rows.cause == 1), "cause"] = 0
        rows.loc[other_treated & (rows.grade == "high"), "grade"] = "middle"
        rows.loc[PLANTED, ["died", "stays", "cause", "grade"]] = [1, 1, 1, "high"]
    return rows


def at_three_sites(rows):
    """Rows go to the sites in turn, so each site has both arms."""
    return {name: rows[place::3] for place, name in enumerate("abc")}


def model(formula, family="gaussian", where="", **options):
    return analysis("glm", formula, where, family=family, **options)


def plan(analyses, disclosure="pooled", **more):
    return plans.plan(analyses, disclosure, **{"variables": VARIABLES} | more)


class Scenario(NamedTuple):
    method: str
    formula: str  # `{arm}` stands for "treated + ", which the subgroup of the controls leaves out
    options: dict | None = None
    earlier: dict | None = None  # analyses whose fit this one uses

    def study(self):
        whole, controls = (self.formula.format(arm=arm) for arm in ("treated + ", ""))
        options = self.options or {}
        described = "age + score" if "score" in whole else "age"
        analyses = {
            "baseline": analysis("table", f"~ {described}", by="treated == 1", quartiles=False),
            **(self.earlier or {}),
            "everyone": analysis(self.method, whole, **options),
            "controls": analysis(self.method, controls, "treated == 0", **options),
        }
        return plan(analyses)


_TERMS = "{arm}dialysis + age"
_DEATH, _CAUSE = "Surv(time, died)", "Surv(time, cause)"
_LOGISTIC = {"family": "binomial"}
_WHO = {"who": analysis("propensity", "treated ~ dialysis + age")}
_BY_WHO = {"propensity": "who"}
_PIECEWISE, _EFFECTS = {"distribution": "piecewise", "breaks": [20]}, {"effects": "dialysis"}
_STEPS = [{"label": "Not on dialysis", "keep": "dialysis == 0"}]
_MODEL = {"model": analysis("glm", "died ~ treated + dialysis + age", **_LOGISTIC)}

SCENARIOS = {
    "count": Scenario("count", ""),
    "summary": Scenario("summary", "~ dialysis + age", {"by": "treated == 1"}),
    "table": Scenario("table", "~ age + died", {"by": "dialysis == 1", "quartiles": False}),
    "svd": Scenario("svd", f"~ {_TERMS} + score", {"center": True, "scale": True, "rank": 1}),
    "linear": Scenario("glm", f"score ~ {_TERMS}"),
    "linear, robust": Scenario("glm", f"score ~ {_TERMS}", {"robust": True}),
    "linear, weighted": Scenario("glm", f"score ~ {_TERMS}", {"weights": "weight"}),
    "risk difference": Scenario("glm", f"died ~ {_TERMS}", {"robust": True}),
    "logistic": Scenario("glm", f"died ~ {_TERMS}", _LOGISTIC),
    "logistic, robust": Scenario("glm", f"died ~ {_TERMS}", _LOGISTIC | {"robust": True}),
    "logistic, imputed": Scenario("glm", f"died ~ {_TERMS} + gappy", _LOGISTIC | {"impute": 2}),
    "logistic, by propensity": Scenario("glm", "died ~ {arm}1", _LOGISTIC | _BY_WHO, _WHO),
    "poisson": Scenario("glm", f"stays ~ {_TERMS}", {"family": "poisson"}),
    "negative binomial": Scenario("glm", f"stays ~ {_TERMS}", {"family": "negative-binomial"}),
    "cox": Scenario("cox", f"{_DEATH} ~ {_TERMS}"),
    "cox, robust": Scenario("cox", f"{_DEATH} ~ {_TERMS}", {"robust": True}),
    "cox, imputed": Scenario("cox", f"{_DEATH} ~ {_TERMS} + gappy", {"impute": 2}),
    "fine-gray": Scenario("fine-gray", f"{_CAUSE} ~ {_TERMS}"),
    "weibull": Scenario("parametric-survival", f"{_DEATH} ~ {_TERMS}", {"times": [20]}),
    "piecewise": Scenario("parametric-survival", f"{_DEATH} ~ {_TERMS}", _PIECEWISE),
    "logistic, Firth's": Scenario("glm", f"died ~ {_TERMS}", _LOGISTIC | {"firth": True}),
    "logistic, effects": Scenario("glm", f"died ~ {_TERMS}", _LOGISTIC | _EFFECTS),
    "cox, effects": Scenario("cox", f"{_DEATH} ~ {_TERMS}", _EFFECTS | {"times": [25]}),
    "flow": Scenario("flow", "", {"by": "died == 1", "steps": _STEPS}),
    "ordinal": Scenario("ordinal", f"grade ~ {_TERMS}"),
    "multinomial": Scenario("multinomial", f"grade ~ {_TERMS}"),
    "lasso, linear": Scenario("lasso", f"score ~ {_TERMS}", {"n_lambdas": 4}),
    "lasso, logistic": Scenario("lasso", f"died ~ {_TERMS}", _LOGISTIC | {"n_lambdas": 4}),
    "mixed, linear": Scenario("mixed", f"score ~ {_TERMS} + (1 | ward)"),
    "mixed, logistic": Scenario("mixed", f"died ~ {_TERMS} + (1 | ward)", _LOGISTIC),
    "propensity": Scenario("propensity", f"died ~ {_TERMS}"),
    "validation, of a score": Scenario("validation", "died ~ I(0.05 * age + 0.5 * dialysis - 3)"),
    "validation, of a model": Scenario("validation", "", {"model": "model"}, _MODEL),
    "benchmark": Scenario("benchmark", "died ~ I(0.05 * age + 0.5 * dialysis - 3)"),
    "curve, on a grid": Scenario("survival-curve", f"{_DEATH} ~ I(treated == 1)", {"times": [25]}),
    "curve, by propensity": Scenario(
        "survival-curve", f"{_DEATH} ~ I(treated == 1)", {"times": [25]} | _BY_WHO, _WHO
    ),
    "curve, exact": Scenario(
        "survival-curve", f"{_DEATH} ~ I(treated == 1)", {"estimator": "exact"}
    ),
    "incidence": Scenario("cumulative-incidence", f"{_CAUSE} ~ I(treated == 1)"),
}

SPREADS = patients(NOBODY)[list(CONTINUOUS)].std().to_dict()


class Measurement(NamedTuple):
    results: dict  # as `slopes.judged` gives them
    left: slopes.SpreadLeft

    @property
    def of_planted(self):
        """The least that is left of any of the planted patient's values."""
        return self.left.by_row[PLANTED]

    @property
    def of_others(self):
        """Likewise, for each other patient."""
        return np.delete(self.left.by_row, PLANTED)

    @property
    def held_back(self):
        """What the engine did, in a few words for each analysis that it did not release whole."""
        found = {}
        for name, each in self.results.items():
            if isinstance(each, Refusal):
                found[name] = f"refused ({each.rule})"
            elif parts := [part for part, is_set in asdict(each.withheld).items() if is_set]:
                found[name] = ", ".join(parts)
        return found


def measure(scenario, plant, *, withholds=True):
    results = slopes.judged(SCENARIOS[scenario].study(), [patients(plant)])
    released = slopes.released(results)
    for each in () if withholds else released:
        each.stop_withholding()
    return Measurement(results, slopes.spread_left(released, SPREADS))
