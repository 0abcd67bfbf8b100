"""The parts of a result that the rules hold back, so that the rest of it may leave."""

from collections.abc import Sequence
from itertools import compress

import msgspec

from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Limits


class Withheld(Record, frozen=True, kw_only=True):
    """All sites must sign the same result, so a part is withheld if any one site withholds it."""

    # A model's covariance matrix. Its inverse holds a sum over patients for every two columns.
    covariance: bool = False
    # The last digits of a model's estimates, standard errors and tests, and its covariance matrix
    # with them. Those digits are equations from which the same sums could be worked out. In a
    # rounded plan, it is the main estimate's finer step.
    digits: bool = False
    # The decimals of likelihoods and deviances, which spell out how often each count occurs.
    likelihood_decimals: bool = False
    # The exact counts and the finer steps of a run between the first and the final one.
    is_interim: bool = False
    # The variables whose means or counts are left out for each group, and those for which they
    # are left out for all rows together as well.
    by_group: tuple[str, ...] = ()
    overall: tuple[str, ...] = ()

    def together_with(self, other: "Withheld") -> "Withheld":
        return Withheld(
            covariance=self.covariance or other.covariance,
            digits=self.digits or other.digits,
            likelihood_decimals=self.likelihood_decimals or other.likelihood_decimals,
            is_interim=self.is_interim or other.is_interim,
            by_group=tuple(sorted({*self.by_group, *other.by_group})),
            overall=tuple(sorted({*self.overall, *other.overall})),
        )

    def as_flags(self, variables: Sequence[str]) -> list[bool]:
        """For telling the other sites. The length shows nothing of what is withheld."""
        parts = [self.covariance, self.digits, self.likelihood_decimals, self.is_interim]
        return parts + [
            name in each for each in (self.by_group, self.overall) for name in variables
        ]

    @classmethod
    def from_flags(cls, flags: Sequence[bool], variables: Sequence[str]) -> "Withheld":
        covariance, digits, decimals, is_interim, *by_variable = flags
        return cls(
            covariance=covariance,
            digits=digits,
            likelihood_decimals=decimals,
            is_interim=is_interim,
            by_group=tuple(sorted(compress(variables, by_variable))),
            overall=tuple(sorted(compress(variables, by_variable[len(variables) :]))),
        )


NOTHING_WITHHELD = Withheld()
# A model loses its covariance matrix and last digits. In a rounded plan, it loses its finer steps.
ROUNDED = Withheld(covariance=True, digits=True)
INTERIM = Withheld(is_interim=True)


class Hiding(Record, frozen=True):
    """What a method must leave out of one site's answers in one run. The default is nothing."""

    limits: Limits = Limits()
    entries: dict[str, bytes] = msgspec.field(default_factory=dict)  # that the screening chose
    withheld: Withheld = NOTHING_WITHHELD
