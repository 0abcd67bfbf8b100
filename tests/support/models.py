"""Made-up centres for the models beyond Cox and GLM, and short ways to fit them in memory."""

import numpy as np
import pandas as pd

from support import screening
from support.fitting import LEVELS, patients
from support.plans import analysis, plan

VARIABLES = LEVELS | {"grade": {"levels": ["none", "mild", "bad", "worst"]}}
NO_RULES = ("rows", "events", "cell", "columns", "leverage", "likelihood", "weight")


def centres(seed, rows=600, sites=6):
    """As `patients`, with a `site` that shifts every outcome, and a treatment that is chosen."""
    random, frame = np.random.default_rng([seed, 1]), patients(seed, rows)
    frame["site"] = np.sort(
        np.r_[np.arange(3 * sites) % sites, random.integers(0, sites, rows - 3 * sites)]
    )
    shift = random.normal(0, 0.6, sites)[frame.site]
    risk = 0.04 * (frame.age - 60) + 0.5 * np.log(frame.marker) + shift
    frame["chosen"] = (
        random.logistic(size=rows) < 0.05 * (frame.age - 60) + 0.6 * (frame.sex == "M") - 0.5
    ).astype(int)
    frame["response"] = (random.logistic(size=rows) < risk - 0.4 * frame.treated).astype(int)
    frame["score"] = (50 + 5 * risk + random.normal(0, 6, rows)).round(1)
    frame["stays"] = random.poisson(random.gamma(2, np.exp(risk / 2)))
    grades = np.digitize(risk + random.logistic(size=rows), [-1, 0.3, 1.5])
    frame["grade"] = np.array(VARIABLES["grade"]["levels"])[grades]
    frame["cause"] = frame.status * random.choice([1, 2, 3], rows, p=[0.6, 0.3, 0.1])
    return frame


def visits(seed, count=120, sites=4):
    """Each patient has a level and a trend of their own, over two to six rows."""
    random = np.random.default_rng([seed, 2])
    own = random.multivariate_normal([0, 0], [[1, 0.1], [0.1, 0.09]], count)
    pid = np.repeat(np.arange(count), random.integers(2, 7, count))
    frame = pd.DataFrame(
        {"pid": pid, "site": pid % sites, "treated": random.integers(0, 2, count)[pid]}
    )
    frame["week"] = frame.groupby("pid").cumcount() * 2
    frame["dose"] = random.uniform(1, 3, len(pid)).round(2)
    level = own[pid, 0] + own[pid, 1] * frame.week / 2 - 0.1 * frame.week * frame.treated
    frame["score"] = (40 + 4 * level + random.normal(0, 2, len(pid))).round(1)
    frame["response"] = (random.logistic(size=len(pid)) < 1.5 * level).astype(int)
    frame["count"] = random.poisson(frame.dose * np.exp(0.5 + level / 2))
    return frame


def by_site(frame):
    return [rows for _, rows in frame.groupby("site")]


def named_sites(frame):
    return {f"site-{site}": rows.drop(columns="site") for site, rows in frame.groupby("site")}


def plan_of(analyses, frame, **more):
    variables = {name: each for name, each in VARIABLES.items() if name in frame}
    return plan(analyses, variables=variables, patient="pid" * ("pid" in frame), **more)


def fitted(frame, method, formula="", where="", *, earlier=None, waived=(), **options):
    """In a pooled plan. `earlier` is an analysis that the options can name as "earlier"."""
    analyses = {"it": analysis(method, formula, where, **options)}
    study = plan_of(analyses | ({"earlier": earlier} if earlier else {}), frame)
    return screening.outcome(study, "it", by_site(frame), waived=waived)


def objections(frame, method, formula="", where="", **options):
    study = plan_of({"it": analysis(method, formula, where, **options)}, frame)
    return {(each.rule, each.term) for each in screening.objections(study, "it", by_site(frame))}
