"""The option `contrasts`: weighted sums of coefficients, such as one dose against another."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from sitefit_methods import intervals
from sitefit_methods.addition import NO_ESTIMATE, Addition, reasons_in
from sitefit_methods.interface import Floats
from sitefit_methods.reporting import is_rounded, steps_at
from sitefit_policies.result_kinds import ByName, Declared, Kind, Values
from sitefit_protocol.errors import StudyError
from sitefit_protocol.outcome import Outcome

MOST_CONTRASTS = 12
_LONGEST_NAME = 100


class Contrasts(Addition):
    key = "contrasts"

    def __init__(self, written: Mapping[str, Mapping[str, float]], terms: Sequence[str]) -> None:
        """`terms` are the names of all the model's coefficients."""
        if len(written) > MOST_CONTRASTS or max(map(len, written)) > _LONGEST_NAME:
            raise StudyError(
                "The option `contrasts` has too many contrasts, or too long a name.",
                f"Give at most {MOST_CONTRASTS}, with names of up to {_LONGEST_NAME} characters.",
            )
        # A study's id does not depend on their order, so neither may its result.
        self._weights = {name: _weights_of(name, written[name], terms) for name in sorted(written)}
        self._terms = np.array(terms)

    @property
    def kinds(self) -> Declared:
        kinds = intervals.estimate_kinds("estimate", among=len(self._weights))
        return ByName({**kinds, NO_ESTIMATE: Kind.SETTING})

    def completed(self, fit: Values) -> Values:
        sums = {
            name: intervals.weighted_sum(fit, weights, f"contrast {name}")
            for name, weights in self._weights.items()
        }
        return fit | {self.key: sums}

    def added_to(self, outcome: Outcome) -> Outcome:
        values, found = outcome.values, {}
        for name, weights in self._weights.items():
            df = intervals.degrees_of_freedom(values, self._terms[weights != 0])
            record, steps = values[self.key][name], steps_at(values, self.key, name)
            p = intervals.p_value(record, "estimate", df, rounded=is_rounded(values))
            found[name] = intervals.with_interval(record, "estimate", steps, df) | {"p": p}
        ratio = intervals.ratio_name(outcome)
        table = intervals.estimates_table(
            "Contrasts", "contrast", [*found], [*found.values()], ratio
        )
        return replace(
            outcome,
            values=values | {self.key: found},
            tables=outcome.tables | {self.key: table},
            warnings=outcome.warnings + reasons_in(found),
            methods_text=f"{outcome.methods_text} We tested contrasts of the coefficients by "
            "Wald's test.",
        )


def _weights_of(name: str, written: Mapping[str, float], terms: Sequence[str]) -> Floats:
    """A column may be written without the spaces in its name."""
    places = {term.replace(" ", ""): place for place, term in enumerate(terms)}
    weights = np.zeros(len(terms))
    for column, weight in written.items():
        if (place := places.get(column.replace(" ", ""))) is None:
            raise StudyError(
                f"In the option `contrasts`, {name} has a weight for {column}, which is no "
                "coefficient of the model.",
                f"Use some of: {', '.join(terms)}.",
            )
        weights[place] += weight
    if not weights.any():
        raise StudyError(
            f"In the option `contrasts`, {name} has no weight other than 0.",
            "Write it as in dose = { heparinmedium = 1, heparinlow = -1 }.",
        )
    return weights
