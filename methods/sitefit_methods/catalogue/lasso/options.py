"""The lasso's entries under [options]."""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from sitefit_methods.interface import Floats
from sitefit_methods.options import Iterations
from sitefit_protocol.encoding import Record

_Penalties = Annotated[
    tuple[Annotated[float, Meta(ge=0, le=1e40)], ...], Meta(min_length=1, max_length=200)
]


class Options(Record, frozen=True):
    family: Literal["gaussian", "binomial", "poisson", "cox"] = "gaussian"
    alpha: Annotated[float, Meta(ge=0, le=1)] = 1.0
    lambdas: _Penalties | None = None
    n_lambdas: Annotated[int, Meta(ge=2, le=200)] | None = None
    lambda_min_ratio: Annotated[float, Meta(ge=1e-8, lt=1)] | None = None
    select: Literal["bic", "cv", "cv-1se"] = "bic"
    folds: Annotated[int, Meta(ge=3, le=10)] = 5
    weights: str = ""
    ties: Literal["breslow", "efron"] = "breslow"
    max_iterations: Iterations = 25

    @property
    def held_out_folds(self) -> int:
        return 0 if self.select == "bic" else self.folds

    @property
    def is_linear(self) -> bool:
        """Then one quadratic gives the whole path, however long."""
        return self.family == "gaussian"

    @property
    def path_length(self) -> int:
        return self.n_lambdas or (50 if self.is_linear else 10)

    @property
    def smallest_ratio(self) -> float:
        return self.lambda_min_ratio or (0.001 if self.is_linear else 0.01)

    def penalties_from(self, largest: float) -> Floats:
        """The whole path, from its first penalty down."""
        if self.lambdas:
            return np.array(sorted(set(self.lambdas), reverse=True))
        return np.asarray(largest * np.geomspace(1, self.smallest_ratio, self.path_length))
