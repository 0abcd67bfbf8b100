"""A generalised linear model on one site's rows.

At given coefficients, `families` gives each row's deviance, residual and information. With prior
weights w and a row's columns x, a site's answer is made of

    Σ w·deviance        score = Σ w·residual·x        information = Σ w·information·x·xᵀ

Each is a sum over rows, so the sites' answers add up to those of the pooled rows. The columns are
centred on a point that the query names, which keeps large means from costing digits.

With each answer come two facts for the rules on queries: how much worse the coefficients fit than
the site's own intercept-only model, and the largest part of the weight that one row holds. Both
grow at the extreme coefficients that would expose a row.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from msgspec.structs import replace

from sitefit_methods import algebra
from sitefit_methods.declaring import each_alone
from sitefit_methods.formula.design import PLACE
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Frame, Indices, check_magnitude
from sitefit_methods.formula.syntax import Call, refuse
from sitefit_methods.interface import Answer, Arrays, Floats, Place, Table
from sitefit_methods.options import prediction_kind
from sitefit_methods.regression.additions.levels import RowsAtLevels
from sitefit_methods.regression.families import (
    Binomial,
    Family,
    Gamma,
    InverseGaussian,
    Measured,
    Poisson,
)
from sitefit_methods.regression.model import Derivatives, Likelihood, Model, Sample
from sitefit_policies.declaration import EVERYONE, Block, Rows, Subset, Sums
from sitefit_policies.facts.loads import heaviest, load_of
from sitefit_policies.sum_routes import Route
from sitefit_protocol.errors import FitError
from sitefit_protocol.facts import Load, QueryFacts
from sitefit_protocol.study import Task

_NULL_ITERATIONS = 20
_RARE = 0.1
_EQUALLY_WEIGHTED = (("gaussian", "identity"), ("gamma", "log"))


def starting_intercept(family: Family, totals: Arrays) -> float:
    """Of the intercept-only model: exact without an offset, and near with one."""
    mean, offset = totals["outcome"] / totals["weight"], totals["offset"] / totals["weight"]
    shift = np.log(offset) if family.link.name == "log" else offset
    return float(family.link.of_mean(np.asarray(mean)) - shift)


def _bordered_products(part: Floats, weights: Floats) -> Floats:
    """Σ w·z·zᵀ, where z is a row's columns with a 1 before them."""
    scaled = part * np.sqrt(weights)
    products = np.empty((len(part) + 1,) * 2)
    products[0, 0] = weights.sum()
    products[0, 1:] = products[1:, 0] = part @ weights
    products[1:, 1:] = scaled @ scaled.T
    return products


class GlmRows(Likelihood):
    """Coefficients start with the intercepts; `intercepts` is 1 for those that apply here."""

    def __init__(self, sample: Sample, y: Floats, family: Family, intercepts: Floats) -> None:
        self.sample = sample
        self.y = y
        self._family = family
        self._intercepts = intercepts
        self._weights = sample.weights_or_ones()
        self._offset = np.broadcast_to(0.0, len(y)) if sample.offset is None else sample.offset
        self._least_deviance = family.least_deviance(y, self._weights)

    def subset(self, rows: Indices) -> "GlmRows":
        return GlmRows(self.sample.subset(rows), self.y[rows], self._family, self._intercepts)

    def in_family(self, family: Family) -> "GlmRows":
        """The same rows, under another member of their family."""
        rows = copy.copy(self)
        rows._family = family
        vars(rows).pop("null", None)
        return rows

    def totals(self) -> Arrays:
        offset = np.exp(self._offset) if self._family.link.name == "log" else self._offset
        totals = {
            "weight": self._weights.sum(),
            "outcome": self._weights @ self.y,
            "offset": self._weights @ offset,
        }
        return {name: np.asarray(total) for name, total in totals.items()}

    def constant(self) -> float:
        return self._family.constant(self.y, self._weights)

    def products(self) -> Floats:
        """Σ w·x·xᵀ."""
        return algebra.products_about(self.sample.matrix, self.sample.centres, self.sample.weights)

    @cached_property
    def flat_products(self) -> Floats:
        matrix = self.sample.matrix
        parts = (_bordered_products(matrix[:, b], self._weights[b]) for b in algebra.blocks(matrix))
        return sum(parts, np.zeros((len(matrix) + 1,) * 2))

    def basis(self, centre: Floats) -> Floats:
        """Gives the study's columns from a column of ones and the site's own centred columns."""
        slopes = np.vstack([self.sample.centres - centre, np.eye(len(centre))])
        intercepts = np.zeros((len(slopes), len(self._intercepts)))
        intercepts[0] = self._intercepts
        return np.hstack([intercepts, slopes])

    def predictor(self, coefficients: Floats, centre: Floats) -> Floats:
        local = self.basis(centre) @ coefficients
        return np.asarray(local[1:] @ self.sample.matrix + local[0] + self._offset)

    def means(self, coefficients: Floats, centre: Floats) -> Floats:
        return self._family.link.mean(self.predictor(coefficients, centre))

    def at(self, coefficients: Floats, centre: Floats, *, curved: bool = True) -> Derivatives:
        basis, matrix = self.basis(centre), self.sample.matrix
        local = basis @ coefficients
        score, information = np.zeros(len(local)), np.zeros((len(local), len(local)))
        predictor, working = np.empty_like(self.y), np.empty_like(self.y)
        deviance, pearson = self._least_deviance, 0.0
        # At a fit's first point every row has one predictor, so the products are known already.
        is_flat = curved and self.sample.offset is None and not local[1:].any()
        for block in algebra.blocks(matrix):
            part, weights = matrix[:, block], self._weights[block]
            predictor[block] = local[1:] @ part + local[0] + self._offset[block]
            terms = self._family.terms(self.y[block], predictor[block])
            residuals = weights * terms.residual
            working[block] = weights * terms.information
            deviance += float(weights @ terms.deviance)
            score[0] += residuals.sum()
            score[1:] += part @ residuals
            if self._family.has_dispersion:
                pearson += float(residuals @ (terms.residual / (terms.information + 1e-300)))
            if curved and not is_flat:
                information += _bordered_products(part, working[block])
        if is_flat:
            information = self.flat_products * (working.sum() / self.flat_products[0, 0])
        facts = self._facts(deviance, predictor, local[0], self.sample.load(working))
        pooled = basis.T @ information @ basis if curved else None
        return Derivatives(-deviance / 2, score @ basis, pooled, facts, pearson)

    def pearson_terms(self, coefficients: Floats, centre: Floats) -> tuple[Floats, Floats]:
        """The root of each row's information, and its Pearson residual. They ignore any weights."""
        terms = self._family.terms(self.y, self.predictor(coefficients, centre))
        roots = np.sqrt(np.broadcast_to(terms.information, len(self.y)) + 1e-300)
        return roots, terms.residual / roots

    def by_intercept(self, coefficients: Floats, centre: Floats) -> Answer:
        """The likelihood, with its derivatives by the first coefficient alone."""
        found = self.at(coefficients, centre)
        assert found.information is not None
        found = found._replace(score=found.score[:1], information=found.information[:1, :1])
        return Answer(found.packed(), found.facts)

    def robust(self, coefficients: Floats, centre: Floats) -> Answer:
        """The middle of the sandwich: cross-products of each row's or cluster's score."""
        basis, sample = self.basis(centre), self.sample
        predictor = self.predictor(coefficients, centre)
        residuals = self._weights * self._family.terms(self.y, predictor).residual
        totals = sample.by_cluster(residuals)
        scores = np.empty((len(basis), len(totals)))
        scores[0] = totals
        for target, column in zip(scores[1:], sample.matrix, strict=True):
            target[:] = sample.by_cluster(column * residuals)
        facts = self.at(coefficients, centre, curved=False).facts
        loads = (*facts.loads, load_of(totals**2))
        return Answer(
            {"meat": algebra.pack(basis.T @ algebra.gram(scores) @ basis)},
            replace(facts, top_weight=heaviest(loads), loads=loads),
        )

    def standardised(self, coefficients: Floats, centre: Floats, at_levels: RowsAtLevels) -> Answer:
        """For each level, the total of the rows' means and its derivatives by the coefficients."""
        link, weights, places = self._family.link, self._weights, at_levels.levels.places
        predictor, basis = self.predictor(coefficients, centre), self.basis(centre)
        means, slopes, pulls = [], [], np.zeros(len(weights))
        for shift in at_levels.shifts(self.sample):
            shifted = predictor + coefficients[len(self._intercepts) + places] @ shift
            pull = weights * link.derivative(shifted)
            local = np.r_[pull.sum(), self.sample.matrix @ pull]
            local[1 + places] += shift @ pull
            means.append(weights @ link.mean(shifted))
            slopes.append(local @ basis)
            pulls += np.abs(pull)
        facts = self.at(coefficients, centre, curved=False).facts
        loads = (*facts.loads, self.sample.load(pulls))
        return Answer(
            at_levels.totals(weights.sum(), [means], [slopes]),
            replace(facts, top_weight=heaviest(loads), loads=loads),
        )

    def _facts(self, deviance: float, predictor: Floats, level: float, load: Load) -> QueryFacts:
        family, weights = self._family, self._weights
        null = self.null[0]
        loss, basis = (deviance - null) / 2, float(weights.sum())
        drop = loss / basis
        if isinstance(family, Measured):
            # Sites differ in level by far more than the noise in a count or a measurement, and a
            # wrong level singles out no row. So level the means, and use the site's own dispersion.
            levelled = family.levelled(self.y, family.link.mean(predictor), weights)
            loss, basis = float(weights @ family.deviance(self.y, levelled) - null) / 2, null
            basis = max(basis, float(weights.sum()) * family.is_scaled)
        if isinstance(family, Measured) and basis > 0:
            drop = loss / basis
        elif self._rare_outcome is not None:
            # Where an outcome is rare, a low intercept makes any slopes cheap per row.
            per_event = self._tilt(predictor) - self._tilt(level + self._offset)
            drop = float(np.max([drop, per_event / 2]))
        return QueryFacts(
            likelihood_drop=drop, top_weight=load.share, loss=loss, basis=basis, loads=(load,)
        )

    @cached_property
    def _rare_outcome(self) -> float | None:
        share = self._weights @ self.y / self._weights.sum()
        if isinstance(self._family, Binomial) and share > 1 - _RARE:
            return 0.0
        return 1.0 if isinstance(self._family, Binomial | Poisson) and share < _RARE else None

    def _tilt(self, predictor: Floats) -> float:
        """Per event, minus the log-likelihood of which rows have the events, given how many do.

        With no events, every row stands in for one.
        """
        family, weights = self._family, self._weights
        if isinstance(family, Binomial):
            logs = family.terms(np.array(self._rare_outcome), predictor).deviance / -2
        else:
            logs = np.log(family.link.mean(predictor))
        events = weights * (self.y if self._rare_outcome else 1 - self.y)
        logs -= logs.max()
        typical = np.average(logs, weights=events if events.any() else weights)
        return float(np.log(np.average(np.exp(logs), weights=weights)) - typical)

    @cached_property
    def null(self) -> tuple[float, Floats]:
        """The deviance and the working weights of this site's own intercept-only fit."""
        family, weights = self._family, self._weights
        is_constant = self.y.min() == self.y.max()
        if is_constant and (self.sample.offset is None or self.y[0] in (0, family.highest)):
            return 0.0, weights
        best = np.inf, weights
        intercept, step = starting_intercept(family, self.totals()), 0.0
        # With no offset all rows have one predictor, which then needs no array as long as `y`.
        offset = np.zeros(1) if self.sample.offset is None else self._offset
        for _ in range(1 if self.sample.offset is None else _NULL_ITERATIONS):
            terms = family.terms(self.y, intercept + step + offset)
            deviance = float(weights @ terms.deviance) + self._least_deviance
            if abs(deviance - best[0]) < 1e-9 * deviance:
                break
            if deviance < best[0]:
                best, intercept = (deviance, weights * terms.information), intercept + step
                step = float(weights @ terms.residual / best[1].sum())
            else:
                step /= 2
        return best if np.isfinite(best[0]) else (0.0, weights)


class GlmModel(Model):
    def __init__(
        self,
        task: Task,
        weights: Expression | None,
        family: Family,
        *,
        specials: Sequence[str],
        site_intercepts: int = 0,  # beyond the first site's
        unwritten: Sequence[Expression] = (),
    ) -> None:
        self.family = family
        super().__init__(task, weights, intercept="fitted", specials=specials, unwritten=unwritten)
        self.intercepts = int(self.design.intercept) + site_intercepts

    def _read_outcome(self) -> list[Expression]:
        response, compiler = self.design.response, self.design.compiler
        if response is None:
            refuse(PLACE, "there is no outcome", "Write it before the ~.")
        if isinstance(self.family, Binomial):
            if isinstance(response, Call) and response.function == "cbind":
                bound = compiler.bind(response, "successes", "failures", required=2)
                return [compiler.number(bound["successes"]), compiler.number(bound["failures"])]
            outcome = compiler.compile(response)
            if outcome.is_categorical and len(outcome.levels) == 2:
                return [outcome]
        return [compiler.number(response)]

    def start(self, totals: Arrays) -> float:
        intercept = starting_intercept(self.family, totals)
        if not np.isfinite(intercept):
            raise FitError(
                f"The outcome {self.outcome[0].label} is the same at every site and row, or its "
                f"mean is outside what the {self.family.link.name} link allows.",
                "Check the outcome, the offset and `where`.",
                code="no-events",
            )
        return intercept

    def rows_of(self, frame: Frame, place: Place) -> GlmRows:
        y, weights = self._outcome_and_weights(frame)
        for name, values in {self.outcome[0].label: y, **self._also_summed(y)}.items():
            check_magnitude(name, values)
        sample = self._sample(frame, weights)
        intercepts = np.isin(np.arange(self.intercepts), (0, place.position)).astype(float)
        rows = GlmRows(sample, y, self.family, intercepts)
        if sample.offset is None:
            rows.flat_products  # noqa: B018 (worked out at approval, and not during a run)
        deviance, working = rows.null
        typical = float(working.mean())
        residual = typical * deviance / len(y)
        self._check_products(sample, typical**0.5, residual**0.5)
        return rows

    def events(self, frame: Frame) -> list[Subset]:
        label, y = self.outcome[0].label, self._outcome_and_weights(frame)[0]
        if isinstance(self.family, Binomial):
            out_of = "".join(f" beside {each.label}" for each in self.outcome[1:])
            both = {f"{label} = 1 (events)": y > 0, f"{label} = 0": y < 1}
            return [self._events(name, flags, out_of) for name, flags in both.items()]
        is_count = isinstance(self.family, Poisson)
        return [self._events(f"{label} above 0 (events)", y > 0)] if is_count else []

    def sums(self, rows: Rows, events: Sequence[Subset], covariance: Route) -> list[Sums]:
        found = super().sums(rows, events, covariance)
        if (self.family.name, self.family.link.name) == ("gaussian", "identity"):
            # Even beside a robust covariance, the coefficients are linear equations in these.
            outcome = each_alone(rows.others[:1])
            found.append(Sums(outcome, [EVERYONE, *rows.terms], Route.PLAIN_IN_COVARIANCE))
        if isinstance(self.family, Poisson):
            found.append(Sums([EVERYONE], each_alone(rows.others[:1]), Route.ESTIMATED))
        if self.family.name.endswith("poisson") and self.family.link.name == "log":
            # Each row's weight is its fitted count, and at the optimum those add up as the
            # observed counts do. So the matrix's first row is each column's total over the events.
            outcomes = [(each,) for each in events]
            found.append(Sums(outcomes, [EVERYONE, *rows.terms], Route.PLAIN_IN_COVARIANCE))
        return found

    def has_equal_weights(self) -> bool:
        """Whether the fit weighs all rows alike, so that its information is plain totals."""
        return (self.family.name, self.family.link.name) in _EQUALLY_WEIGHTED

    def logarithms_summed(self) -> list[Expression]:
        return [] if self.family.name == "gaussian" else self.outcome

    def _outcome_columns(self) -> int:
        return 1

    def _blocks_of_null_fit(self, frame: Frame, block: Block) -> Iterator[Block]:
        y, weights = self._outcome_and_weights(frame)
        if weights is not None:
            yield block._replace(weights=None)
        if (offset := frame.total(self.design.offsets)) is not None:
            no_terms = Sample(np.zeros((0, len(y))), np.zeros(0), weights, offset, None)
            yield block._replace(weights=GlmRows(no_terms, y, self.family, np.ones(1)).null[1])

    def block(self, frame: Frame) -> Block:
        y, weights = self._outcome_and_weights(frame)
        trials = {"the trials": weights} if self.outcome[1:] and weights is not None else {}
        block = self._block(frame, y, weights, **self._also_summed(y), **trials)
        if self.intercepts > 1:
            return block._replace(
                groups=np.zeros(frame.rows, np.intp), own_option="site_intercepts"
            )
        return block

    def _also_summed(self, y: Floats) -> Arrays:
        """An inverse Gaussian deviance sums 1/y, which one tiny outcome could dominate."""
        is_inverse = isinstance(self.family, InverseGaussian)
        return {f"1/{self.outcome[0].label}": 1 / y} if is_inverse else {}

    def predict(self, values: Mapping[str, Any], table: Table, kind: str | None) -> Arrays:
        kind = prediction_kind(kind, "response", "linear")
        predictor = self._linear_predictor(values, table)
        return {kind: self.family.link.mean(predictor) if kind == "response" else predictor}

    def _outcome_and_weights(self, frame: Frame) -> tuple[Floats, Floats | None]:
        family, y = self.family, frame[self.outcome[0]]
        weights = frame[self.weights] if self.weights else None
        subject = f"The outcome {self.outcome[0].label}"
        if len(self.outcome) == 2:
            failures = frame[self.outcome[1]]
            trials = y + failures
            sound = (y >= 0) & (failures >= 0) & (trials > 0)
            frame.require(sound, f"{subject} has a negative count or no trials", "Correct it.")
            return y / trials, trials if weights is None else trials * weights
        if isinstance(family, Binomial):
            is_share = (y > 0) & (y < 1) & (family.is_quasi or weights is not None)
            advice = "Say which value is the event, as in (status == 2) ~ ..."
            frame.require((y == 0) | (y == 1) | is_share, f"{subject} is not 0 or 1", advice)
        elif isinstance(family, Poisson):
            frame.require(y >= 0, f"{subject} is negative", "Correct the value.")
            is_count = (np.abs(y - np.rint(y)) < 1e-7) | family.is_quasi
            frame.require(is_count, f"{subject} is not a whole number", "Use quasipoisson.")
            problem = f"{subject} is above {family.largest:,}"
            frame.require(y <= family.largest, problem, "Use quasipoisson.")
        elif isinstance(family, Gamma | InverseGaussian):
            frame.require(y > 0, f"{subject} is not positive", "Use another family.")
        return y, weights
