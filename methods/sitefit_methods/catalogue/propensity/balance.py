"""The balance of the two groups, as values, a table, a chart and warnings.

A standardised difference is the treated group's mean less the other's, over the root of their mean
variance before weighting. So its changes are changes in the means alone.
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from sitefit_methods.catalogue.propensity.site import EXTREME
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Arrays, Floats
from sitefit_methods.reporting import HIDDEN, floats, grid, is_rounded, plain, to_precision
from sitefit_policies.result_kinds import Kind, Kinds, Scaled, Values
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
# Each mean's key, and the key of the number of patients that it is worth.
_MEANS = {
    f"{group}_{when}": f"size_of_{group}_{when}"
    for when in ("before", "after")
    for group in ("control", "treated")
}
BALANCE_KINDS: Kinds = {
    "balance": {
        **dict.fromkeys(("terms", "hidden"), Kind.SETTING),
        **{key: Scaled(Kind.MEAN, spread="sd", patients=size) for key, size in _MEANS.items()},
        **dict.fromkeys(_MEANS.values(), Kind.SCALE),
        "sd": Kind.DEVIATION,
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

    def values(self) -> Values:
        plain_sums, squares, weighted = self.sums["sums"]
        sizes, (weights, squared_weights) = self.sizes[:, None], self.sums["weights"]
        before, after = plain_sums / sizes, weighted / weights[:, None]
        spread = np.sqrt(((squares - sizes * before**2) / (sizes - 1)).mean(axis=0))
        spread[spread <= 1e-12 * np.abs(self.centre)] = np.nan
        effective_sizes = weights**2 / squared_weights  # Kish's
        means = np.where(self.shown, np.vstack([before, after]) + self.centre, np.nan)
        balance = {
            "terms": self.names,
            **dict(zip(_MEANS, plain(means), strict=True)),
            **dict(zip(_MEANS.values(), plain([*self.sizes, *effective_sizes]), strict=True)),
            "sd": plain(np.where(self.shown, spread, np.nan)),
            "hidden": list(compress(self.names, ~self.shown)),
        }
        worth = dict(zip(("control", "treated"), plain(effective_sizes), strict=True))
        return {"balance": balance, "effective_n": worth}


def with_differences(values: Values) -> Values:
    """The released values, with the standardised differences in place of the deviations."""
    found, columns = values["balance"], dict[str, object]()
    for when in ("before", "after"):
        control, treated = (found[f"{group}_{when}"] for group in ("control", "treated"))
        smd = (floats(treated) - floats(control)) / floats(found["sd"])
        smd = to_precision(smd, 1 / values["n"]) if is_rounded(values) else smd
        columns |= {f"control_{when}": control, f"treated_{when}": treated}
        columns[f"smd_{when}"] = plain(smd)
    return values | {"balance": {"terms": found["terms"], **columns, "hidden": found["hidden"]}}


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


def balance_warnings(balance: Values, leader: str, remedy_for_extreme: str) -> list[str]:
    """`leader` is the term that most sets the groups apart. The remedy is "" if none is needed."""
    found = []
    if remedy_for_extreme:
        found.append(
            f"Some weights are above {EXTREME}: the groups overlap poorly, most of all in "
            f"{leader}. {remedy_for_extreme} to cap them, or narrow `where` to patients who could "
            "have had either treatment."
        )
    is_apart = np.abs(floats(balance["smd_after"])) > _BALANCED
    if apart := ", ".join(compress(balance["terms"], is_apart)):
        found.append(
            f"After weighting, the groups still differ by more than {_BALANCED} standard "
            f"deviations in: {apart}. Add an interaction or a spline, or adjust for it later."
        )
    return found
