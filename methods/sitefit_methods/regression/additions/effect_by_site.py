"""The option `effect_by_site`: one term's effect, as a random-effects summary of the sites' own.

Each site fits that term anew, with an intercept or a baseline hazard of its own. The other terms
keep their pooled coefficients. `site_spread` has the sums, which show no site's own estimate.
"""

import numpy as np
from msgspec.structs import replace

from sitefit_methods import intervals
from sitefit_methods.addition import Addition, reasons_in
from sitefit_methods.interface import Floats
from sitefit_methods.options import require_pooled
from sitefit_methods.queries import SolverSteps
from sitefit_methods.regression import heterogeneity, site_spread
from sitefit_methods.regression.model import Model
from sitefit_methods.regression.newton import Optimum
from sitefit_methods.reporting import steps_at
from sitefit_policies.result_kinds import Declared, Values
from sitefit_protocol.errors import StudyError
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

# With any of these, a site's own information would not give its estimate's error.
_EXCLUDED_OPTIONS = ("weights", "propensity", "robust", "impute", "firth")


class EffectBySite(Addition):
    key = "effect_by_site"

    def __init__(self, term: str, model: Model, task: Task) -> None:
        require_pooled(task, "The option `effect_by_site`", "it sums the sites' own estimates")
        excluded = [f"the option `{each}`" for each in _EXCLUDED_OPTIONS if task.options.get(each)]
        excluded += ["cluster()"] * bool(model.design.cluster)
        excluded += ["that family"] * (task.options.get("family") == "negative-binomial")
        if excluded:
            raise StudyError(
                f"The option `effect_by_site` does not allow for {excluded[0]}.",
                "Ask for it in another analysis, without that.",
            )
        self.term = heterogeneity.term_named(term, model.design, self.key)
        _require_one_effect(self.term, model)
        self._span = model.design.spans()[self.term]
        self._names, self._columns = model.design.names, len(self._span)
        self.numbers_asked = site_spread.NUMBERS_ASKED * self._columns
        self.numbers_released = site_spread.NUMBERS_RELEASED * self._columns

    @property
    def kinds(self) -> Declared:
        return site_spread.KINDS

    def releases(self) -> tuple[str, ...]:
        return (
            f"Once, if at least {site_spread.ENOUGH_SITES} sites have information on {self.term}: "
            f"{self.numbers_asked} numbers made from this site's own estimate of it and that "
            "estimate's precision. Only their sums over the sites are seen.",
        )

    def summarise(
        self, optimum: Optimum, centre: Floats, rows: float, dispersion: float = 1.0
    ) -> SolverSteps[Values]:
        """For `solve` to add to its values."""
        intercepts = len(optimum.kept) - len(self._names)
        places = [intercepts + at for at in self._span if optimum.kept[intercepts + at]]
        if not (optimum.converged and places):
            why = (
                "the model has no estimate of it" if optimum.converged else "the fit has no optimum"
            )
            return {self.key: [site_spread.none(self.term, why)]}
        wanted = [
            site_spread.Varying(
                self._names[place - intercepts],
                optimum.coefficients,
                np.diag(optimum.last.information),
                [place, *(each for each in places if each != place), *[0] * bool(intercepts)],
            )
            for place in places
        ]
        return {self.key: (yield from site_spread.summaries(wanted, centre, rows, dispersion))}

    def completed(self, fit: Values) -> Values:
        return fit

    def added_to(self, outcome: Outcome) -> Outcome:
        values, ratio = outcome.values, intervals.ratio_name(outcome)
        records = [
            site_spread.with_intervals(each, steps_at(values, self.key, place))
            for place, each in enumerate(values[self.key])
        ]
        title = f"The effect of {self.term} across the sites" + f", as a log {ratio}" * bool(ratio)
        return replace(
            outcome,
            values=values | {self.key: records},
            tables=outcome.tables | {self.key: site_spread.table(title, records)},
            charts=outcome.charts | site_spread.charts(self.key, records, ratio, 1.0 * bool(ratio)),
            warnings=outcome.warnings + reasons_in(records),
            methods_text=f"{outcome.methods_text} We summed up the sites' own effects of "
            f"{self.term} {site_spread.IN_WORDS}.",
        )


def _require_one_effect(label: str, model: Model) -> None:
    """Otherwise a site's estimate would lean on coefficients that it may not fit for itself."""
    if model.intercept == "fitted":
        model.require_intercept()
    terms = model.design.terms
    inputs = {t.label: {name for p in t.parts for name in p.variable.inputs} for t in terms}
    for other in (each for each in inputs if each != label and inputs[each] & inputs[label]):
        raise StudyError(
            f"The option `effect_by_site` names {label}, which has no single effect beside "
            f"{other}.",
            "Ask for it in a model without that term.",
        )
