"""What every addition to a regression's result provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import msgspec

from sitefit_policies.declaration import Declaration
from sitefit_policies.result_kinds import Declared, Values
from sitefit_protocol.encoding import Record
from sitefit_protocol.outcome import Outcome

# In a record that has no numbers, this key says why. The result repeats the reason as a warning.
NO_ESTIMATE = "no_estimate"


class ShapeOptions(Record, frozen=True):
    variable: str
    at: tuple[float, ...] = ()
    reference: float | None = None


class AdditionOptions(Record, frozen=True, kw_only=True):
    """The options that a regression with one set of coefficients takes, whatever its method."""

    compare: str = ""  # the name of an analysis with a smaller model
    contrasts: dict[str, dict[str, float]] = msgspec.field(default_factory=dict)
    shape: ShapeOptions | None = None


class Addition(ABC):
    key: ClassVar[str]  # of its part of the result's values

    numbers_asked: int = 0  # of each site, at most, in rounds of its own
    numbers_released: int = 0  # that do not follow from the coefficients and their covariances

    @property
    @abstractmethod
    def kinds(self) -> Declared:
        """Of what `completed` puts under `key`."""

    def releases(self) -> tuple[str, ...]:
        """What leaves a site in its own rounds, in words for the steward."""
        return ()

    def added_to_declaration(self, declared: Declaration) -> Declaration:
        size = declared.size._replace(numbers=declared.size.numbers + self.numbers_released)
        return replace(declared, size=size, result={**declared.result, self.key: self.kinds})

    def pooled(self, fits: Sequence[Values]) -> Values:
        """What `completed` needs beside the pooled coefficients, from each imputed set's fit."""
        return {}

    @abstractmethod
    def completed(self, fit: Values) -> Values:
        """The values that `solve` returned, with this addition's own under `key`."""

    @abstractmethod
    def added_to(self, outcome: Outcome) -> Outcome:
        """Its intervals, tables and sentences, from the released values alone."""


def reasons_in(part: Values | list[Values]) -> list[str]:
    """Why some records of an addition's part of a result have no numbers."""
    if isinstance(part, dict) and isinstance(reason := part.get(NO_ESTIMATE), str):
        return [reason]
    inner = part.values() if isinstance(part, dict) else part
    found = (text for each in inner if isinstance(each, dict) for text in reasons_in(each))
    return list(dict.fromkeys(found))
