"""Rank-k singular value decomposition and principal components."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from sitefit_methods import algebra, form_fields
from sitefit_methods.catalogue.svd.site import SvdSiteHalf
from sitefit_methods.catalogue.svd.solver import Decomposition, by_krylov, from_products
from sitefit_methods.declaring import Formula
from sitefit_methods.formula.design import PLACE, Design
from sitefit_methods.formula.frame import Frame as Frame
from sitefit_methods.formula.frame import Selection
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.interface import Arrays, Effort, Floats, Place, Query, SiteHalf, Solving, Table
from sitefit_methods.method import Method
from sitefit_methods.moments import require_terms_only
from sitefit_methods.options import Iterations, prediction_kind, read_options
from sitefit_methods.queries import ask
from sitefit_methods.reporting import floats, grid, plain, provenance, steps_at, to_precision
from sitefit_methods.wording import Heading, InR, OptionField, Wording, WorkbenchForm
from sitefit_policies.declaration import (
    EVERYONE,
    NO_SPECIAL_GROUPS,
    AsFollowUp,
    Block,
    Declaration,
    Size,
    Sums,
)
from sitefit_policies.result_kinds import Kind, Kinds, Scaled, Values
from sitefit_policies.sum_routes import Route
from sitefit_protocol import limits
from sitefit_protocol.encoding import Record
from sitefit_protocol.errors import FitError, StudyError
from sitefit_protocol.facts import Need, Purpose
from sitefit_protocol.outcome import Chart, Outcome, Series
from sitefit_protocol.study import Task

_TALL = 200  # columns, up to which whole cross-products release no more than Krylov would
_MOST_PRODUCT_COLUMNS = 900
_SPARE_DIRECTIONS = 2
_ROWS_PER_COLUMN = 3
_CHARTED = 20  # variables in the chart of loadings


class Options(Record, frozen=True):
    rank: Annotated[int, Meta(ge=1)] | None = None
    center: bool = False
    scale: bool = False
    algorithm: Literal["products", "krylov"] | None = None
    max_iterations: Iterations = 60


class Svd(Method):
    name = "svd"
    revision = 1
    about = "Singular value decomposition, or principal components, of the pooled rows."
    example = """\
title = "Principal components"
method = "svd"
# For many columns: ~ numbered("gene", 1, 2000)
formula = "~ age + log(marker) + log(time)"

[options]
rank = 2
center = true  # subtract the pooled means, for principal components
scale = true  # divide by the pooled standard deviations
"""
    wording = Wording(
        title="Principal components",
        purpose=Purpose(
            "a search for patterns among variables", "searches for patterns among variables"
        ),
        form=WorkbenchForm(
            about="A singular value decomposition of many variables.",
            heading=Heading.MORE,
            position=4,
            terms="listed",
            options=(
                OptionField("rank", "Components", "number", is_usual=True),
                OptionField("center", "Subtract the means", "tick", is_usual=True, preset=True),
                OptionField("scale", "Divide by the deviations", "tick", is_usual=True),
                form_fields.choice(
                    "algorithm", "Algorithm", "To suit the width", "products", "krylov"
                ),
                form_fields.ITERATIONS,
            ),
        ),
        report="own tables",
        in_r=InR(
            result="model",
            uses_contrasts=False,
            predictions={"scores": ""},
            not_in_glance=("scale",),  # it is of the columns, and not of a distribution
        ),
    )

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.options = options = read_options(task, Options)
        self._design = design = Design(task, intercept="absent", most_columns=limits.VARIABLES)
        require_terms_only(design)
        self._width = width = len(design.names)
        self._rank = options.rank or min(width, 5)
        is_wide = options.algorithm == "krylov" or (options.algorithm is None and width > _TALL)
        self._block = min(self._rank + _SPARE_DIRECTIONS, width) if is_wide else 0
        most = min(width, limits.SHARE_NUMBERS // width - 3) if is_wide else width
        if self._rank > most:
            raise StudyError(f"The rank is too high for {width:,} columns.", f"Use at most {most}.")
        if is_wide and not design.is_plain:
            # Two made-up columns could differ in one row, and wide data hide that from leverage.
            refuse(PLACE, "wide data take plain variables only", "Transform them in the source.")
        if not is_wide and width > _MOST_PRODUCT_COLUMNS:
            refuse(PLACE, "there are too many columns for products", 'Use algorithm = "krylov".')
        self._selection = Selection(task, design.variables)
        self._prediction = Selection(task, design.variables, filtered=False)
        self.columns = tuple(design.names)

    def releases(self) -> tuple[str, ...]:
        width, size = self._width, algebra.triangle(self._width)
        totals = ("Once: each column's total.",) * self.options.center
        if not self._block:
            return (*totals, f"Once, or twice for precision: {size:,} summed products of columns.")
        return (
            *totals,
            "Once: each column's total of squares.",
            f"In each round: the summed products of columns, times {self._block} directions "
            f"({width * self._block:,} numbers). Nothing has an entry for each row.",
        )

    def cautions(self) -> tuple[str, ...]:
        caution = (
            "Where there are about as many columns as rows, or more, enough rounds reveal the "
            "space that the rows span. Whoever already holds a patient's values could then test "
            "whether that patient took part. The budget limits the rounds."
        )
        return (caution,) if self._block else ()

    def effort(self) -> Effort:
        width, products = self._width, algebra.triangle(self._width)
        totals = width * self.options.center
        if not self._block:
            return Effort(once=totals + products, optional=products)
        # How soon the vectors settle turns on gaps between singular values, which pooling moves.
        return Effort(
            once=totals + width,
            step=width * self._block,
            step_names=("multiply",),
            usual_steps=min(5, width // self._block),
            spare_steps=10,
            most_steps=min(self.options.max_iterations, width // self._block + 1),
        )

    @cached_property
    def formula(self) -> Formula:
        return Formula(self.task, self._selection, self._design)

    def declare(self, table: Table) -> Declaration:
        rows, frame = self.formula.read(table)
        options, width = self.options, self._width
        block = Block(self._design.labels, frame.stack(self._design), is_separate=bool(self._block))
        sums = [Sums([EVERYONE], rows.terms, Route.PRINTED, is_hidden_by_rounding=True)]
        if not self._block:  # all the components, or all but one, give back every summed product
            is_whole = self._rank >= width - 1
            route = Route.PRINTED if is_whole else Route.WEIGHTED_IN_COVARIANCE
            sums.append(Sums(rows.terms, rows.terms, route, is_hidden_by_rounding=True))
        # With fewer rows than this, every row has high leverage in the columns together.
        is_tall = self._block and rows.count >= _ROWS_PER_COLUMN * width
        numbers = width * (self._rank + options.center + options.scale)
        return Declaration(
            rows=rows,
            events=(),
            sums=sums,
            blocks=[block],
            blocks_of_own_fit=lambda: [block._replace(is_separate=False)] if is_tall else [],
            special_groups=NO_SPECIAL_GROUPS,
            hides=None,
            is_sums_over_cells=False,
            logarithms_summed=(),
            shares_patient_values=False,
            as_follow_up=AsFollowUp(needs_review="", needs_precedent=""),
            size=Size(self._block or width, values_per_row=width, numbers=numbers),
            result=self._result_kinds(),
        )

    def site(self, table: Table, place: Place) -> SiteHalf:
        return SvdSiteHalf(self._design, self._selection.take(table))

    def solve(self) -> Solving:
        options, width, centre = self.options, self._width, np.zeros(self._width)
        first: Arrays = {}
        if options.center:
            first = yield from ask(Query("totals", {"sums": (width,)}))
            centre = first["sums"] / first["n"]
        step, size = ("squares", width) if self._block else ("products", algebra.triangle(width))
        sums = yield from ask(Query(step, {step: (size,)}, {"centre": centre}))
        rows = float((first or sums)["n"])
        squares = sums[step] if self._block else np.diag(algebra.unpack(sums[step]))
        scale = self._deviations(squares, centre, rows) if options.scale else np.ones(width)
        if self._block:
            found = yield from by_krylov(
                centre, scale, self._rank, self._block, options.max_iterations
            )
        else:
            found = yield from from_products(algebra.unpack(sums[step]), centre, scale, self._rank)
        return self._values(found, centre, scale, squares, rows)

    def _deviations(self, squares: Floats, centre: Floats, rows: float) -> Floats:
        deviations = np.sqrt(squares / (rows - 1))
        if (constant := np.flatnonzero(~(deviations > 1e-14 * np.abs(centre)))).size:
            name = self._design.names[constant[0]]
            raise FitError(f"{name} is constant, so it cannot be scaled.", "Drop it.")
        return deviations

    def _values(
        self, found: Decomposition, centre: Floats, scale: Floats, squares: Floats, rows: float
    ) -> Values:
        # Each vector's largest entry is positive; of entries equal to rounding, the first.
        sizes = np.abs(found.vectors)
        leaders = np.argmax(sizes >= sizes.max(axis=1, keepdims=True) * (1 - 1e-7), axis=1)
        vectors = found.vectors * np.sign(found.vectors[np.arange(self._rank), leaders])[:, None]
        scaled_squares = squares / scale**2
        # A loading is a regression slope of its column on the component, so its error is about:
        errors = np.sqrt(scaled_squares / rows)[:, None] / found.values
        return {
            "terms": self._design.names,
            "d": plain(found.values),
            "v": plain(vectors.T),
            "variance_explained": plain(found.values**2 / float(scaled_squares.sum())),
            "center": plain(centre),
            "scale": plain(scale),
            "errors_of_loadings": plain(errors),
            "deviations": plain(np.sqrt(squares / rows)),
            "converged": found.converged,
            "history": found.history,
        }

    def _result_kinds(self) -> Kinds:
        return {
            **dict.fromkeys(("terms", "converged"), Kind.SETTING),
            **dict.fromkeys(("d", "variance_explained"), Kind.SPREAD),
            "scale": Kind.SPREAD if self.options.scale else Kind.SETTING,
            "v": Scaled(Kind.ESTIMATE, spread="errors_of_loadings"),
            "center": Scaled(Kind.MEAN, spread="deviations"),
            **dict.fromkeys(("errors_of_loadings", "deviations"), Kind.SCALE),
        }

    def present(self, values: Values) -> Outcome:
        options, names, rows = self.options, values["terms"], values["n"]
        vectors, explained = floats(values["v"]).T, floats(values["variance_explained"])
        components, root = _component_names(self._rank), np.sqrt(rows - 1)
        summary = {
            "singular value": values["d"],
            "standard deviation": plain(
                to_precision(floats(values["d"]) / root, floats(steps_at(values, "d")) / root)
            ),
            "variance explained": plain(explained),
            "cumulative": plain(np.cumsum(explained)),
        }
        loadings = dict(zip(components, plain(vectors), strict=True))
        title = "Principal components" if options.center else "Singular value decomposition"
        steps = ["centred"] * options.center + ["scaled"] * options.scale
        prepared = f", {' and '.join(steps)} by pooled values" if steps else ""
        of = "variance" if options.center else "sum of squares"
        return Outcome(
            values=values,
            tables={
                "components": grid(title, "component", components, summary),
                "loadings": grid("Loadings", "variable", names, loadings),
            },
            headline=[f"Rank {self._rank} holds {explained.sum():.1%} of the {of}"],
            warnings=[
                "The vectors did not converge, so they are approximate. "
                "Raise max_iterations, or lower the rank."
            ]
            * (not values["converged"]),
            charts=self._charts(explained, vectors),
            methods_text=(
                f"We computed the rank-{self._rank} singular value decomposition of "
                f"{self._width:,} columns{prepared}. {provenance(self.task, rows)}"
            ),
        )

    def _charts(self, explained: Floats, vectors: Floats) -> dict[str, Chart]:
        components = _component_names(self._rank)
        shown = np.sort(np.argsort(-np.abs(vectors[:3]).max(axis=0), kind="stable")[:_CHARTED])
        loadings = [
            Series(label=label, x=[self._design.names[j] for j in shown], y=plain(vector[shown]))
            for label, vector in zip(components[:3], vectors, strict=False)
        ]
        scree = [Series(x=[*components], y=plain(explained))]
        return {
            "scree": Chart(kind="bars", title="Scree", y_label="variance explained", series=scree),
            "loadings": Chart(kind="bars", title="Loadings", y_label="loading", series=loadings),
        }

    def predictors(self) -> tuple[Need, ...]:
        return self._prediction.needs

    def predict(self, values: Mapping[str, Any], table: Table, kind: str | None) -> Arrays:
        prediction_kind(kind, "scores")
        frame = self._prediction.frame(table, may_be_empty=True)
        as_fitted = [self._design.names.index(name) for name in values["terms"]]
        standard = (frame.matrix(self._design)[as_fitted].T - values["center"]) / values["scale"]
        scores = np.full((table.rows, self._rank), np.nan)
        scores[frame.used] = standard @ np.array(values["v"])
        return dict(zip(_component_names(self._rank), scores.T, strict=True))


def _component_names(rank: int) -> list[str]:
    return [f"PC{k + 1}" for k in range(rank)]


METHOD = Svd
