"""The balance of the two groups, as values, a table, a chart and warnings.

A standardised difference is the treated group's mean less the other's, over the root of their mean
variance before weighting. So its changes are changes in the means alone.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from sitefit_methods.catalogue.propensity.site import EXTREME
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Arrays, Floats
from sitefit_methods.reporting import HIDDEN, grid, plain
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

    @property
    def effective_sizes(self) -> Floats:
        """Kish's."""
        totals, squares = self.sums["weights"]
        return np.asarray(totals**2 / squares)

    def values(self) -> dict[str, Any]:
        columns = {key: plain(each) for key, each in self._columns.items()}
        hidden = list(compress(self.names, ~self.shown))
        return {
            "balance": {"terms": self.names, **columns, "hidden": hidden},
            "effective_n": dict(
                zip(("control", "treated"), plain(self.effective_sizes), strict=True)
            ),
        }

    def table(self) -> Grid:
        columns = {
            _HEADINGS[key]: [
                x if ok else HIDDEN for x, ok in zip(plain(each), self.shown, strict=True)
            ]
            for key, each in self._columns.items()
        }
        title = "Balance: means, and standardised mean differences (SMD)"
        return grid(title, "term", self.names, columns)

    def chart(self) -> Chart:
        names = list(compress(self.names, self.shown))
        return Chart(
            kind="forest",
            title="Balance before and after weighting",
            x_label="standardised mean difference",
            reference=0.0,
            series=[
                Series(label=when, x=[*names], y=plain(self._columns[f"smd_{when}"][self.shown]))
                for when in ("before", "after")
            ],
        )

    def warnings(self, leader: str) -> list[str]:
        """`leader` is the term that does most to set the groups apart."""
        found = []
        if self.sums["extreme"]:
            found.append(
                f"Some weights are above {EXTREME}: the groups overlap poorly, most of all in "
                f"{leader}. Give trim = 0.05 to cap them, or narrow `where` to patients who could "
                "have had either treatment."
            )
        if apart := ", ".join(compress(self.names, np.abs(self._columns["smd_after"]) > _BALANCED)):
            found.append(
                f"After weighting, the groups still differ by more than {_BALANCED} standard "
                f"deviations in: {apart}. Add an interaction or a spline, or adjust for it later."
            )
        return found
