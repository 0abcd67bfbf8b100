"""The parts of a result that the rules hold back, so that the rest of it may leave."""

from sitefit_protocol.encoding import Record


class Withheld(Record, frozen=True, kw_only=True):
    """All sites must sign the same result, so a part is withheld if any one site withholds it."""

    # A model's covariance matrix. Its inverse holds a sum over patients for every two columns.
    covariance: bool = False
    # The last digits of a model's estimates, standard errors and tests, and its covariance matrix
    # with them. Those digits are equations from which the same sums could be worked out.
    digits: bool = False
    # The decimals of likelihoods and deviances, which spell out how often each count occurs.
    likelihood_decimals: bool = False
    # The variables whose means or counts are left out for each group, and those for which they
    # are left out for all rows together as well.
    by_group: tuple[str, ...] = ()
    overall: tuple[str, ...] = ()

    def together_with(self, other: "Withheld") -> "Withheld":
        return Withheld(
            covariance=self.covariance or other.covariance,
            digits=self.digits or other.digits,
            likelihood_decimals=self.likelihood_decimals or other.likelihood_decimals,
            by_group=tuple(sorted({*self.by_group, *other.by_group})),
            overall=tuple(sorted({*self.overall, *other.overall})),
        )


NOTHING_WITHHELD = Withheld()
