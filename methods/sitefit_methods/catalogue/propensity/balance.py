"""The balance of the two groups, as values, a table, a chart and warnings.

A standardised difference is the treated group's mean less the other's, over the root of their mean
variance before weighting. So its changes are changes in the means alone.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from sitefit_methods.catalogue.propensity.site import EXTREME
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Arrays, Floats
from sitefit_methods.reporting import HIDDEN, floats, grid, plain
from sitefit_policies.release import Kind, Kinds, Values
from sitefit_protocol.outcome import Chart, Grid, Series

_BALANCED = 0.1
_HEADINGS = {
    "control_before": "control",
    "treated_before": "treated",
    "smd_before": "SMD",
    "control_after": "control, weighted",
    "treated_after": "treated, weighted",
    "smd_after": "SMD, weighted",
}
BALANCE_KINDS: Kinds = {
    "balance": {
        **dict.fromkeys(("terms", "hidden"), Kind.SETTING),
        **dict.fromkeys(_HEADINGS, Kind.MEAN),
    },
    "effective_n": {"control": Kind.SPREAD, "treated": Kind.SPREAD},
}


@dataclass(frozen=True)
class Balance:
    names: list[str]
    shown: Flags
    centre: Floats
    sizes: Floats  # of the control group and the treated one, as in all the sums
    sums: Arrays

    @cached_property
    def _columns(self) -> Arrays:
        plain_sums, squares, weighted = self.sums["sums"]
        sizes = self.sizes[:, None]
        before, after = plain_sums / sizes, weighted / self.sums["weights"][0][:, None]
        spread = np.sqrt(((squares - sizes * before**2) / (sizes - 1)).mean(axis=0))
        spread[spread <= 1e-12 * np.abs(self.centre)] = np.nan
        columns = [
            column
            for means in (before, after)
            for column in (*(means + self.centre), (means[1] - means[0]) / spread)
        ]
        return dict(zip(_HEADINGS, np.where(self.shown, columns, np.nan), strict=True))

    def values(self) -> Values:
        columns = {key: plain(each) for key, each in self._columns.items()}
        hidden = list(compress(self.names, ~self.shown))
        totals, squares = self.sums["weights"]
        effective_sizes = plain(totals**2 / squares)  # Kish's
        return {
            "balance": {"terms": self.names, **columns, "hidden": hidden},
            "effective_n": dict(zip(("control", "treated"), effective_sizes, strict=True)),
        }


def balance_table(balance: Values) -> Grid:
    columns = {
        heading: [
            HIDDEN if term in balance["hidden"] else cell
            for term, cell in zip(balance["terms"], balance[key], strict=True)
        ]
        for key, heading in _HEADINGS.items()
    }
    title = "Balance: means, and standardised mean differences (SMD)"
    return grid(title, "term", balance["terms"], columns)


def balance_chart(balance: Values) -> Chart:
    shown = [term not in balance["hidden"] for term in balance["terms"]]
    return Chart(
        kind="forest",
        title="Balance before and after weighting",
        x_label="standardised mean difference",
        reference=0.0,
        series=[
            Series(
                label=when,
                x=list(compress(balance["terms"], shown)),
                y=list(compress(balance[f"smd_{when}"], shown)),
            )
            for when in ("before", "after")
        ],
    )


def balance_warnings(balance: Values, leader: str, *, has_extreme_weights: bool) -> list[str]:
    """`leader` is the term that does most to set the groups apart."""
    found = []
    if has_extreme_weights:
        found.append(
            f"Some weights are above {EXTREME}: the groups overlap poorly, most of all in "
            f"{leader}. Give trim = 0.05 to cap them, or narrow `where` to patients who could "
            "have had either treatment."
        )
    is_apart = np.abs(floats(balance["smd_after"])) > _BALANCED
    if apart := ", ".join(compress(balance["terms"], is_apart)):
        found.append(
            f"After weighting, the groups still differ by more than {_BALANCED} standard "
            f"deviations in: {apart}. Add an interaction or a spline, or adjust for it later."
        )
    return found
