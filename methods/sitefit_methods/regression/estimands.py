"""The weights that a propensity score gives. The estimand says whom the effect is about."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from sitefit_methods.interface import Floats

Estimand = Literal["all", "treated", "overlap"]


class Words(NamedTuple):
    weights: str
    effect: str


WORDS: dict[str, Words] = {
    "all": Words("stabilised inverse-probability weights", "the average effect in all patients"),
    "treated": Words("odds weights", "the average effect in the treated"),
    "overlap": Words(
        "overlap weights", "the average effect in patients who could have had either treatment"
    ),
}


def own_chance(treated: Floats, logit: Floats) -> Floats:
    """Of the treatment that each row had."""
    return np.asarray(special.expit((2 * treated - 1) * logit))


def weights_for(estimand: str, treated: Floats, logit: Floats, share: float, trim: float) -> Floats:
    """`share` of all rows were treated. Only the estimand "all" uses that, or a `trim`."""
    if estimand == "overlap":
        return own_chance(1 - treated, logit)
    if estimand == "treated":
        return np.asarray(np.exp((1 - treated) * logit))
    return np.where(treated == 1, share, 1 - share) / np.maximum(own_chance(treated, logit), trim)
