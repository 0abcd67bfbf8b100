"""The table of a validation's measures, for the investigator and for each site's own steward."""

from collections.abc import Mapping

import numpy as np

from sitefit_methods.catalogue.validation import calibration
from sitefit_methods.interface import Floats
from sitefit_methods.reporting import FOR_DISPLAY, Z_95, floats, grid, plain, steps_at, to_precision
from sitefit_policies.result_kinds import Kind, Kinds, Values
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.own_results import OwnResult

KINDS: Kinds = {
    "estimate": Kind.MODEL_SUMMARY,
    "se": Kind.STANDARD_ERROR,
    "curve": calibration.CURVE_KINDS,
}
OWN_ROWS = "These are the rows that it was fitted to, so it will do worse on new patients."
_BETWEEN_0_AND_1 = ("auc", "brier", "concordance", "observed_risk", "predicted_risk")


def to_release(names: Mapping[str, str], found: Mapping[str, Floats]) -> Values:
    """`names` has the words for each measure's key, and `found` its estimate and standard error."""
    estimates, errors = np.array([found[key] for key in names]).T
    return {"estimate": plain(estimates), "se": plain(errors)}


def outcome_of(names: Mapping[str, str], values: Values) -> Outcome:
    """With the table and the calibration plot. The caller adds the sentences."""
    measured, steps = values[FOR_DISPLAY], steps_at(values, FOR_DISPLAY, "estimate")
    estimates, errors = floats(measured["estimate"]), floats(measured["se"])
    ends = estimates + np.array([[-Z_95], [Z_95]]) * errors
    ends = np.where(np.isin([*names], _BETWEEN_0_AND_1), ends.clip(0, 1), ends)
    ends = to_precision(ends, steps)
    columns = {"estimate": estimates, "lower 95%": ends[0], "upper 95%": ends[1], "se": errors}
    reported = dict(zip(names, plain(estimates), strict=True))
    reported["intervals"] = dict(zip(names, plain(ends.T), strict=True))
    reported |= {
        key: values[key] for key in ("n_events", "expected_events", "time") if key in values
    }
    if steps:
        reported["rounding"] = values["rounding"] | dict(zip(names, steps, strict=True))
    cells = {name: plain(each) for name, each in columns.items()}
    table = grid("Discrimination and calibration", "measure", [*names.values()], cells)
    curve, precision = measured["curve"], 0.001 if steps else None
    charts = {"calibration": calibration.calibration_chart(curve, precision)} if curve else {}
    return Outcome(values=reported, tables={"measures": table}, charts=charts)


def own_result(
    names: Mapping[str, str], own: Mapping[str, float], released: Values, *remarks: str
) -> OwnResult:
    """`own` has this site's figure for some keys of the released values."""
    names = {"n": "Patients", "n_events": "Events", "expected_events": "Predicted events", **names}
    keys = [key for key in names if key in own]
    columns = {
        "This site": plain([own[key] for key in keys]),
        "All sites": [released[key] for key in keys],
    }
    table = grid(
        "How the score does on this site's patients", "Measure", [names[k] for k in keys], columns
    )
    few = "With fewer than 30 events, this site's own figures are mostly chance."
    return OwnResult(table=table, remarks=(*remarks, *[few] * bool(own.get("n_events", 0) < 30)))
