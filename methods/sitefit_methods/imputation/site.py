"""One site's part in the chains. It holds each chain's imputed values for the length of a run."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from sitefit_methods import algebra
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Flags, Frame
from sitefit_methods.imputation import batch
from sitefit_methods.imputation.chains import GIVEN, Coding, class_count, seed_from, uniform
from sitefit_methods.interface import Answer, Arrays, Floats, Query, SiteHalf
from sitefit_methods.regression import categories
from sitefit_policies.facts.loads import heaviest_here, is_judged_alone, load_of
from sitefit_policies.scope import Scope
from sitefit_policies.withheld import Hiding
from sitefit_protocol.facts import QueryFacts

_MOST_KEPT = 5_000_000  # numbers in all chains' completed rows; more are made anew in each round


class ImputingHalf(SiteHalf):
    def __init__(
        self,
        frame: Frame,
        variables: Sequence[Expression],
        others: Sequence[Floats],
        chains: int,
        scope: Scope,
        complete: Callable[[Frame], SiteHalf],
    ) -> None:
        """`others` have no missing value. `complete` makes the analysis's own half."""
        self.used, self.dropped, self._scope = frame.used, frame.dropped, scope
        self._frame, self._variables, self._chains = frame, variables, chains
        self._complete = complete
        self._values = np.array([*(frame[each] for each in variables), *others])
        self._missing: Flags = np.isnan(self._values)
        # Nobody else has these rows, so nobody else can tell the draws.
        self._seed = seed_from(np.nan_to_num(self._values))
        self._imputed: dict[int, Floats] = {}  # by variable: a row for each chain
        self._halves: dict[int, SiteHalf] = {}

    def under(self, hiding: Hiding) -> "ImputingHalf":
        half = copy.copy(self)
        half._imputed, half._halves = {}, {}
        return half

    def answer(self, query: Query) -> Answer:
        if query.step == "gaps":
            self._imputed, self._halves = {}, {}
            return Answer(self._totals())
        given = query.arrays
        coding = Coding(*(given[name] for name in Coding._fields))
        if "counts" in given:
            self._start(coding, given)
        if "draws" in given:
            self._draw(round(float(given["drawn"])), coding, given)
        if query.step == "regression":
            return self._regression(round(float(given["target"])), coding, given)
        own = {name: each for name, each in given.items() if name not in GIVEN}
        return batch.answer(replace(query, arrays=own), self._half)

    def _totals(self) -> Arrays:
        known = np.nan_to_num(self._values)
        counts = [
            (values == np.c_[: class_count(each)]).sum(axis=1)
            for each, values in zip(self._variables, self._values, strict=False)
        ]
        moments = [(~self._missing).sum(axis=1), known.sum(axis=1), algebra.squares(known)]
        return {"moments": np.array(moments), "counts": np.concatenate(counts, dtype=float)}

    def _completed(self, at: int, chain: int) -> Floats:
        values = self._values[at].copy()
        values[self._missing[at]] = self._imputed[at][chain] if at in self._imputed else ()
        return np.asarray(values)

    def _predictors(self, target: int, chain: int, coding: Coding, rows: Flags) -> Floats:
        columns = [np.ones((1, np.count_nonzero(rows)))]
        for at, (centre, scale, classes) in enumerate(zip(*coding, strict=True)):
            if at != target:
                values = self._completed(at, chain)[None, rows]
                columns.append(values == np.c_[1:classes] if classes else (values - centre) / scale)
        return np.vstack(columns)

    def _chances(self, target: int, given: Arrays) -> Floats:
        seed = [self._seed, round(float(given["turn"])), target]
        return uniform(seed, (self._chains, int(self._missing[target].sum())))

    def _start(self, coding: Coding, given: Arrays) -> None:
        """From each variable's own pooled distribution."""
        counts = np.split(given["counts"], np.cumsum([*map(class_count, self._variables)])[:-1])
        for target, levels in enumerate(counts):
            drawn = self._chances(target, given)
            if coding.classes[target]:
                drawn = np.searchsorted(np.cumsum(levels) / levels.sum(), drawn).astype(float)
            else:
                drawn = coding.centres[target] + coding.scales[target] * special.ndtri(drawn)
            self._imputed[target] = drawn

    def _draw(self, target: int, coding: Coding, given: Arrays) -> None:
        drawn, self._halves = self._chances(target, given), {}
        for chain, parameters in enumerate(given["draws"] if drawn.size else ()):
            columns = self._predictors(target, chain, coding, self._missing[target])
            if coding.classes[target]:
                logs = categories.log_chances(parameters.reshape(-1, len(columns)) @ columns)
                passed = np.cumsum(np.exp(logs), axis=0)[:-1] < drawn[chain]
                drawn[chain] = np.flatnonzero(given["drawn_levels"])[passed.sum(axis=0)]
            else:
                scaled = parameters[:-1] @ columns + parameters[-1] * special.ndtri(drawn[chain])
                drawn[chain] = coding.centres[target] + coding.scales[target] * scaled
        self._imputed[target] = drawn

    def _regression(self, target: int, coding: Coding, given: Arrays) -> Answer:
        rows = ~self._missing[target]
        values = self._values[target, rows]
        chains = (self._predictors(target, each, coding, rows) for each in range(self._chains))
        if not coding.classes[target]:
            scaled = (values - coding.centres[target]) / coding.scales[target]
            products = (algebra.gram(np.vstack([columns, scaled])) for columns in chains)
            return Answer({"products": np.array([*map(algebra.pack, products)])})

        y = (np.cumsum(given["present"]) - 1).astype(np.intp)[values.astype(np.intp)]
        scores, information, facts, null = [], [], [], categories.null_loglik(y)
        for columns, coefficients in zip(chains, given["coefficients"], strict=True):
            terms = categories.multinomial_terms(columns, y, coefficients)
            scores.append(terms.scores.sum(axis=1))
            information.append(algebra.pack(terms.information))
            loss, loads = null - terms.loglik, (load_of(terms.curvatures),)
            facts.append(
                QueryFacts(
                    likelihood_drop=loss / len(y) if is_judged_alone(len(y), self._scope) else 0.0,
                    top_weight=heaviest_here(loads, [len(y)], self._scope),
                    loss=loss,
                    basis=len(y),
                    loads=loads,
                )
            )
        arrays = {"score": np.array(scores), "information": np.array(information)}
        return Answer(arrays, batch.worst(facts))

    def _half(self, chain: int) -> SiteHalf:
        if chain in self._halves:
            return self._halves[chain]
        frame = self._frame.copy()
        for at, variable in enumerate(self._variables):
            frame.values[variable.label] = self._completed(at, chain)
        half = self._complete(frame)
        if self._chains * self._values.size <= _MOST_KEPT:
            self._halves[chain] = half
        return half
