"""The single studies that every mix of releases must fit alike, and how fits are compared.

A change that corrects a wrong result raises its method's `revision`, and is listed in CORRECTED.
"""

import numpy as np

from support.fitting import LEVELS

CORRECTED: dict[str, set[str]] = {}  # by release, the studies below whose results it got wrong
_LIKELIHOODS = {"loglik", "deviance", "null_deviance", "aic", "distance"}
TERMS = "age + stage + treated + marker"
SURVIVAL = f"Surv(time, status) ~ {TERMS}"


def study(method, formula="", **options):
    return {"method": method, "formula": formula, "variables": LEVELS, "options": options}


STUDIES = {
    "cox": study("cox", SURVIVAL, ph_test="log", concordance=True),
    "cox-clustered": study("cox", "Surv(start, time, status) ~ age + strata(sex) + cluster(id)"),
    "linear": study("glm", f"cost ~ {TERMS}", weights="w", robust=True),
    "logistic": study("glm", f"response ~ {TERMS}", family="binomial", site_intercepts=True),
    "probit": study("glm", "response ~ age + offset(w)", family="binomial", link="probit"),
    "separated": study("glm", 'I(response & stage != "II") ~ age + stage', family="binomial"),
    "poisson": study("glm", f"visits ~ {TERMS} + offset(log(time))", family="poisson"),
    "shortened": study("glm", "I(visits^2) ~ visits + age", family="quasipoisson"),
    "too-far": study("glm", "response ~ age + marker", family="binomial", link="log"),
    "gamma": study("glm", f"cost ~ {TERMS}", family="gamma", link="log"),
    "lasso": study("lasso", f"response ~ {TERMS}", family="binomial"),
    "lasso-cox": study("lasso", "Surv(time, status) ~ age + w", family="cox", select="cv", folds=3),
    "svd": study("svd", "~ age + marker + cost + w", center=True, scale=True),
    "krylov": study("svd", "~ age + marker + cost + w + time + visits", algorithm="krylov", rank=1),
    "summary": study("summary", "~ age + stage", by="sex"),
    "curve": study("survival-curve", "Surv(time, status) ~ sex", times=[20, 50]),
    "count": study("count") | {"where": "age > 55"},
    "dot": study("cox", "Surv(time, status) ~ .") | {"variables": {"treated": {}, "age": {}}},
}


def keeps(found, earlier):
    """Whether `found` has all that an earlier release gave. It may have further keys."""
    if isinstance(earlier, dict):
        return all(key in found and keeps(found[key], earlier[key]) for key in earlier)
    if isinstance(earlier, list):
        return len(found) == len(earlier) and all(map(keeps, found, earlier))
    if isinstance(found, float) and isinstance(earlier, float):
        return np.isclose(found, earlier, rtol=1e-9, atol=1e-10, equal_nan=True)
    return found == earlier


def differing(found, expected):
    """The studies that did not take the release's rounds and steps to the release's numbers.

    The releases gave every decimal of a count's likelihood, which was a leak. So where the sites
    say that they rounded those, they need only be near the release's.
    """

    def is_alike(now, then):
        if "likelihood_decimals" in now.get("values", {}).get("withheld", ()):
            return _has_likelihoods_within_one(now, then) and keeps(
                _substance(now), _without_likelihoods(_substance(then))
            )
        return keeps(_substance(now), _substance(then))

    return {name for name in found if not is_alike(found[name], expected[name])}


def _substance(end):
    values = end.get("values", {}) | {"study_id": "", "error": end["error"]}
    values["warnings"] = [each for each in values.get("warnings", ()) if "too old" not in each]
    return [values, end.get("history") or {}]


def _has_likelihoods_within_one(now, then):
    """An AIC is twice a rounded likelihood, so it can be off by one."""
    given = {key: value for key, value in then["values"].items() if key in _LIKELIHOODS and value}
    return all(abs(now["values"][key] - value) <= 1 for key, value in given.items())


def _without_likelihoods(parts):
    return [{key: each[key] for key in each.keys() - _LIKELIHOODS} for each in parts]
