"""What every regression does by asking its model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from sitefit_methods.declaring import Formula
from sitefit_methods.formula.frame import Frame
from sitefit_methods.interface import Arrays, Table
from sitefit_methods.method import Method
from sitefit_methods.regression.earlier import review_of_weights, trimmed_cells
from sitefit_methods.regression.model import Model
from sitefit_policies.declaration import NO_SPECIAL_GROUPS, AsFollowUp, Declaration
from sitefit_policies.result_kinds import Kinds
from sitefit_policies.sum_routes import Route
from sitefit_protocol.facts import Need


class Regression(Method):
    model: Model

    @property
    def formula(self) -> Formula:
        return self.model.formula

    def _declared(
        self,
        table: Table,
        *,
        numbers: int,
        result: Kinds,
        is_sums_over_cells: bool,
        needs_precedent: str,
        covariance: Route = Route.WEIGHTED_IN_COVARIANCE,
    ) -> tuple[Declaration, Frame]:
        """What every regression reveals. A method adds to it whatever else its result does."""
        model = self.model
        rows, frame = model.formula.read(table)
        events, block = model.events(frame), model.block(frame)
        trimmed = trimmed_cells(self.task, model.weights, frame)
        declared = Declaration(
            rows=rows,
            events=events,
            sums=model.sums(rows, events, covariance),
            blocks=[block],
            blocks_of_own_fit=lambda: model.blocks_of_own_fit(frame, block),
            special_groups=dataclasses.replace(NO_SPECIAL_GROUPS, counted=trimmed),
            hides=None,
            is_sums_over_cells=is_sums_over_cells,
            logarithms_summed=[*map(model.formula.variable, model.logarithms_summed())],
            shares_patient_values=False,
            as_follow_up=AsFollowUp(review_of_weights(self.task), needs_precedent),
            size=model.size(numbers),
            result=result,
        )
        return declared, frame

    def predictors(self) -> tuple[Need, ...]:
        return self.model.prediction.needs

    def predict(self, values: Mapping[str, Any], table: Table, kind: str | None) -> Arrays:
        return self.model.predict(values, table, kind)


def with_special_groups(declared: Declaration, **changes: Any) -> Declaration:
    groups = dataclasses.replace(declared.special_groups, **changes)
    return dataclasses.replace(declared, special_groups=groups)


def for_review(declared: Declaration, what: str) -> Declaration:
    """No follow-up may have `what`."""
    as_follow_up = declared.as_follow_up._replace(needs_review=what)
    return dataclasses.replace(declared, as_follow_up=as_follow_up)
