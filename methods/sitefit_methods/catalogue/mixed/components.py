"""The random part of a result: deviations, their correlation, and the intraclass correlation.

Each interval is Wald's, on a scale with no bounds, as in R's `nlme`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sitefit_methods.catalogue.mixed.groups import Fitted, lower_triangle
from sitefit_methods.interface import Floats
from sitefit_methods.regression.estimates import INTERCEPT
from sitefit_methods.reporting import (
    Z_95,
    floats,
    grid,
    inserted_after,
    plain,
    steps_at,
    to_precision,
)
from sitefit_policies.result_kinds import Kind, Kinds, Values
from sitefit_protocol.outcome import Grid

_NUDGE = 1e-6

# "se" is on the estimate's own scale, and "unbounded_se" on the scale of its interval.
_ESTIMATE_KINDS: Kinds = {
    "estimate": Kind.ESTIMATE,
    "se": Kind.SCALE,
    "unbounded_se": Kind.STANDARD_ERROR,
}
COMPONENT_KINDS: Kinds = {
    "random": {
        **dict.fromkeys(("group", "term"), Kind.SETTING),
        "sd": Kind.MODEL_SUMMARY,
        "se": Kind.SCALE,
        "unbounded_se": Kind.STANDARD_ERROR,
    },
    "correlation": _ESTIMATE_KINDS,
    "icc": _ESTIMATE_KINDS,
    "singular": Kind.SETTING,
}


class _Scale(NamedTuple):
    """One that has no bounds, so that an interval on it stays within the estimate's own."""

    onto: Callable[[Any], Any]
    back: Callable[[Any], Any]


_LOG = _Scale(np.log, np.exp)
_SCALES = {"correlation": _Scale(np.arctanh, np.tanh), "icc": _Scale(special.logit, special.expit)}


@dataclass(frozen=True)
class Components:
    fitted: Fitted
    group: str
    slope: str | None
    unscale: Floats  # from the fit's random effects to those of the columns as they are
    noise: float | None  # the variance within a group, on the link's scale, unless it is fitted

    @property
    def is_singular(self) -> bool:
        return not np.diag(lower_triangle(self.fitted.roots)).all()

    def _covariance(self, both: Floats) -> Floats:
        factor = self.unscale @ lower_triangle(both[:-1]) * np.exp(both[-1])
        return np.asarray(factor @ factor.T)

    def _estimate(
        self, unbounded: Callable[[Floats], Any], scale: _Scale, *, known: bool
    ) -> Values:
        both = np.r_[self.fitted.roots, self.fitted.log_sigma]
        nudges = np.diag(_NUDGE * np.maximum(np.abs(both), 1))
        slopes = np.array(
            [(unbounded(both + e) - unbounded(both - e)) / 2 / e.sum() for e in nudges]
        )
        se = np.sqrt(slopes @ self.fitted.root_covariance @ slopes) if known else np.nan
        estimate, nudged = scale.back(unbounded(both) + np.array([0, _NUDGE]))
        found = [estimate, se * (nudged - estimate) / _NUDGE, se]
        return dict(zip(_ESTIMATE_KINDS, plain(found), strict=True))

    def _deviation(
        self, group: str, term: str, unbounded: Callable[[Floats], Any]
    ) -> dict[str, Any]:
        found = self._estimate(unbounded, _LOG, known=not (term and self.is_singular))
        return {"group": group, "term": term, "sd": found.pop("estimate"), **found}

    def values(self) -> dict[str, Any]:
        def log_deviation(at: int) -> Callable[[Floats], Any]:
            return lambda both: np.log(self._covariance(both)[at, at]) / 2

        def correlation(both: Floats) -> Any:
            covariance = self._covariance(both)
            ratio = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
            return np.arctanh(np.clip(ratio, -1, 1))

        def share(both: Floats) -> Any:  # the slope's column has a variance of 1
            return np.log(both[:-1] @ both[:-1] / (self.noise or 1))

        terms, known = [INTERCEPT, *filter(None, [self.slope])], not self.is_singular
        random = [self._deviation(self.group, t, log_deviation(at)) for at, t in enumerate(terms)]
        values: dict[str, Any] = {"random": random}
        if self.noise is None:
            random.append(self._deviation("Residual", "", lambda both: both[-1]))
        if self.slope:
            values["correlation"] = self._estimate(correlation, _SCALES["correlation"], known=known)
        is_varied = bool(self.fitted.roots.any())
        return values | {
            "icc": self._estimate(share, _SCALES["icc"], known=is_varied),
            "singular": self.is_singular,
        }


def pooled_components(fits: Sequence[Values]) -> Values:
    """Over imputed sets, by Rubin's rules on each interval's scale.

    A component that lies on its boundary in some set gets the plain mean, and no interval.
    """

    def pooled(records: list[Values], key: str, scale: _Scale) -> Values:
        estimates, errors = (floats([each[k] for each in records]) for k in (key, "unbounded_se"))
        unbounded = scale.onto(estimates)
        between = (1 + 1 / len(records)) * np.var(unbounded, ddof=1)
        se = np.sqrt(np.mean(errors**2) + between)
        estimate = scale.back(unbounded.mean()) if np.isfinite(se) else estimates.mean()
        own_se = np.mean(floats([each["se"] for each in records]))
        return records[0] | dict(
            zip((key, "se", "unbounded_se"), plain([estimate, own_se, se]), strict=True)
        )

    by_component = zip(*(each["random"] for each in fits), strict=True)
    values: Values = {"random": [pooled([*each], "sd", _LOG) for each in by_component]}
    for name in (each for each in _SCALES if each in fits[0]):
        values[name] = pooled([each[name] for each in fits], "estimate", _SCALES[name])
    return values | {"singular": any(each["singular"] for each in fits)}


def with_intervals(values: Values) -> Values:
    """The released values, with each component's interval in place of its standard error."""

    def completed(found: Values, key: str, scale: _Scale, steps: Values | None) -> Values:
        centre, margin = scale.onto(floats(found[key])), Z_95 * floats(found["unbounded_se"])
        ends = scale.back(centre + np.array([-margin, margin]))
        ends = to_precision(np.where(np.isfinite(centre), ends, np.nan), (steps or {}).get(key))
        kept = {name: each for name, each in found.items() if name != "unbounded_se"}
        return kept | dict(zip(("lower", "upper"), plain(ends), strict=True))

    random = [
        completed(each, "sd", _LOG, steps_at(values, "random", place))
        for place, each in enumerate(values["random"])
    ]
    values = values | {"random": random}
    for name in _SCALES.keys() & values.keys():
        values[name] = completed(values[name], "estimate", _SCALES[name], steps_at(values, name))
    if random[-1]["term"]:
        return values
    return inserted_after("random", values, {"sigma": random[-1]["sd"]})  # it is the residual's


def components_table(values: Values) -> Grid:
    rows = {
        f"SD of {each['term']} by {each['group']}" if each["term"] else "Residual SD": each
        | {"estimate": each["sd"]}
        for each in values["random"]
    }
    if "correlation" in values:
        rows["Correlation of intercept and slope"] = values["correlation"]
    rows["Intraclass correlation"] = values["icc"]
    names = {"estimate": "estimate", "lower": "lower 95%", "upper": "upper 95%"}
    columns = {name: [each[key] for each in rows.values()] for key, name in names.items()}
    return grid("Random effects", "component", list(rows), columns)


def components_warnings(values: Values, group: str, slope: str | None) -> list[str]:
    if not any(each["sd"] for each in values["random"] if each["term"]):
        return [
            f"The variance between the groups of {group} is estimated as zero, so it has "
            "no interval, and the coefficients are those of a model without it."
        ]
    singular = (
        f"The random intercept and the slope of {slope} by {group} are perfectly "
        "correlated, or one does not vary, so they have no intervals. Drop the random slope."
    )
    return [singular] if values["singular"] else []
