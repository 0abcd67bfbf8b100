"""GLM families and links: each row's deviance, score and information from its predictor.

A link maps a row's linear predictor η to its mean μ, and a family gives the variance V(μ). With
μ′ as the slope of μ in η, a row with outcome y has

    residual = (y − μ)·μ′ / V(μ)        information = μ′² / V(μ)

These are the terms of Fisher scoring, as in R's `glm`, and `glm_model` sums them over the rows.
Probabilities are handled as logarithms, because 1 − μ rounds to zero far in the tails.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from sitefit_methods.interface import Floats
from sitefit_protocol.errors import StudyError

FamilyName = Literal[
    "gaussian", "binomial", "poisson", "gamma", "inverse-gaussian", "quasibinomial", "quasipoisson"
]
LinkName = Literal[
    "identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse", "sqrt", "1/mu^2"
]
_Function = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Link:
    name: str
    of_mean: _Function
    mean: _Function
    slope: _Function | None = None  # of the mean
    # For probabilities: the logs of μ, of 1 − μ and of the slope, exact in the tails.
    logs: Callable[[Floats], tuple[Floats, Floats, Floats]] | None = None

    def derivative(self, eta: Floats) -> Floats:
        """Of the mean, by the predictor."""
        if self.slope:
            return self.slope(eta)
        return np.exp(self.logs(eta)[2]) if self.logs else self.mean(eta) * self.mean(-eta)


def _cauchy(eta: Floats) -> Floats:
    return np.arctan2(1, -eta) / np.pi


_LINKS = {
    link.name: link
    for link in (
        Link(
            "identity",
            np.positive,
            np.positive,
            np.ones_like,
            lambda eta: (np.log(eta), np.log1p(-eta), np.zeros_like(eta)),
        ),
        Link("log", np.log, np.exp, np.exp, lambda eta: (eta, np.log(-np.expm1(eta)), eta)),
        Link("inverse", np.reciprocal, np.reciprocal, lambda eta: -1 / eta**2),
        Link("sqrt", np.sqrt, lambda eta: np.where(eta > 0, eta**2, np.nan), lambda eta: 2 * eta),
        Link(
            "1/mu^2",
            lambda mean: 1 / mean**2,
            lambda eta: 1 / np.sqrt(eta),
            lambda eta: -0.5 / (eta * np.sqrt(eta)),
        ),
        Link("logit", special.logit, special.expit),
        Link(
            "probit",
            special.ndtri,
            special.ndtr,
            logs=lambda eta: (
                special.log_ndtr(eta),
                special.log_ndtr(-eta),
                -(eta**2 + math.log(2 * math.pi)) / 2,
            ),
        ),
        Link(
            "cloglog",
            lambda mean: np.log(-np.log1p(-mean)),
            lambda eta: -np.expm1(-np.exp(eta)),
            logs=lambda eta: (np.log(-np.expm1(-np.exp(eta))), -np.exp(eta), eta - np.exp(eta)),
        ),
        Link(
            "cauchit",
            lambda mean: np.tan(np.pi * (mean - 0.5)),
            _cauchy,
            logs=lambda eta: (
                np.log(_cauchy(eta)),
                np.log(_cauchy(-eta)),
                -np.log(np.pi * (1 + eta**2)),
            ),
        ),
    )
}


class RowTerms(NamedTuple):
    """For each row, before its weight."""

    deviance: Floats  # less `Family.least_deviance`
    residual: Floats  # the log-likelihood's derivative by the predictor
    information: Floats


class Family(ABC):
    links: tuple[str, ...]  # the first is canonical, and the default
    lowest = -math.inf  # of a mean; an estimate can run to infinity only to reach such a bound
    highest = math.inf

    def __init__(self, name: str, link: str | None) -> None:
        if link is not None and link not in self.links:
            raise StudyError(
                f"The family {name} has no link {link}.", f"Use {' or '.join(self.links)}."
            )
        self.name = name
        self.link = _LINKS[link or self.links[0]]
        self.is_canonical = self.link.name == self.links[0]
        self.is_quasi = name.startswith("quasi")
        self.has_dispersion = name not in ("binomial", "poisson")

    @abstractmethod
    def terms(self, y: Floats, eta: Floats) -> RowTerms: ...

    @abstractmethod
    def constant(self, y: Floats, weights: Floats) -> float:
        """The sum over rows that `loglik` needs beside the deviance."""

    def loglik(self, deviance: float, constant: float, rows: float, weight: float) -> float:
        return constant - deviance / 2

    def least_deviance(self, y: Floats, weights: Floats) -> float:
        return 0.0

    @property
    def has_mean_at_zero(self) -> bool:
        """Whether a predictor of zero gives a possible mean. Under the inverse link it does not."""
        with np.errstate(all="ignore"):
            return bool(self.lowest < self.link.mean(np.zeros(())) < self.highest)


class Binomial(Family):
    links = ("logit", "probit", "cloglog", "log", "cauchit", "identity")
    lowest, highest = 0.0, 1.0

    def terms(self, y: Floats, eta: Floats) -> RowTerms:
        if self.link.logs:
            log_yes, log_no, log_slope = self.link.logs(eta)
            yes, no = np.exp(log_slope - log_yes), np.exp(log_slope - log_no)
            return RowTerms(-2 * (y * log_yes + (1 - y) * log_no), y * yes - (1 - y) * no, yes * no)
        odds = np.exp(-np.abs(eta))  # of the less likely outcome
        likelier = 1 / (1 + odds)
        rarer = odds * likelier
        surprise = y - ~np.signbit(eta)
        deviance = 2 * (np.log1p(odds) - surprise * eta)
        return RowTerms(deviance, surprise + np.copysign(rarer, eta), rarer * likelier)

    def least_deviance(self, y: Floats, weights: Floats) -> float:
        entropy = special.entr(1 - y)
        entropy += special.entr(y)
        return float(-2 * weights @ entropy)

    def constant(self, y: Floats, weights: Floats) -> float:
        least_deviance, yes = self.least_deviance(y, weights), weights * y
        ways = special.gammaln(weights + 1)  # one term at a time, since each is as long as `y`
        ways -= special.gammaln(yes + 1)
        ways -= special.gammaln(weights - yes + 1)
        return float(ways.sum() + least_deviance / 2)


class Measured(Family):
    """A family of counts or measurements, whose variance is a power of the mean."""

    power: int
    is_scaled = False  # its deviance allows for the noise, and so is about 1 for each row

    @abstractmethod
    def deviance(self, y: Floats, mean: Floats) -> Floats: ...

    def terms(self, y: Floats, eta: Floats) -> RowTerms:
        assert self.link.slope
        mean, slope = self.link.mean(eta), self.link.slope(eta)
        mean = np.where(mean > self.lowest, mean, np.nan)
        gain = slope / mean**self.power
        return RowTerms(self.deviance(y, mean), (y - mean) * gain, slope * gain)

    def levelled(self, y: Floats, mean: Floats, weights: Floats) -> Floats:
        """The means, moved together to where they fit best."""
        weights = weights * mean ** (1 - self.power)
        return np.asarray(mean * (weights @ y) / (weights @ mean))


class Gaussian(Measured):
    links = ("identity", "log", "inverse")
    power = 0

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return (y - mean) ** 2

    def levelled(self, y: Floats, mean: Floats, weights: Floats) -> Floats:
        return np.asarray(mean + weights @ (y - mean) / weights.sum())

    def constant(self, y: Floats, weights: Floats) -> float:
        return float(np.log(weights).sum())

    def loglik(self, deviance: float, constant: float, rows: float, weight: float) -> float:
        return float(constant - rows * (np.log(2 * np.pi * deviance / rows) + 1)) / 2


class Poisson(Measured):
    links: tuple[str, ...] = ("log", "identity", "sqrt")
    power = 1
    lowest = 0.0
    largest: float = math.inf  # of a count

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return np.asarray(2 * (y * np.log(np.where(y > 0, y / mean, 1)) - (y - mean)))

    def constant(self, y: Floats, weights: Floats) -> float:
        return float(weights @ (special.xlogy(y, y) - y - special.gammaln(y + 1)))


class Gamma(Measured):
    links = ("inverse", "log", "identity")
    power = 2
    lowest = 0.0

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return 2 * ((y - mean) / mean - np.log(y / mean))

    def constant(self, y: Floats, weights: Floats) -> float:
        return float(weights @ np.log(y))

    def loglik(self, deviance: float, constant: float, rows: float, weight: float) -> float:
        shape = np.divide(weight, deviance)
        per_row = shape * (np.log(shape) - 1) - special.gammaln(shape) - 0.5
        return float(weight * per_row - constant)


class InverseGaussian(Measured):
    links = ("1/mu^2", "inverse", "log", "identity")
    power = 3
    lowest = 0.0

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return (y - mean) ** 2 / (y * mean**2)

    def constant(self, y: Floats, weights: Floats) -> float:
        return float(weights @ np.log(y))

    def loglik(self, deviance: float, constant: float, rows: float, weight: float) -> float:
        return float(weight * (np.log(2 * np.pi * deviance / weight) + 1) + 3 * constant) / -2


def family_named(name: FamilyName, link: LinkName | None = None) -> Family:
    kinds: dict[str, Callable[[str, str | None], Family]] = {
        "gaussian": Gaussian,
        "binomial": Binomial,
        "poisson": Poisson,
        "gamma": Gamma,
        "inverse-gaussian": InverseGaussian,
    }
    return kinds[name.removeprefix("quasi")](name, link)
