"""What every regression does by asking its model."""

from collections.abc import Mapping
from typing import Any

from sitefit_methods.formula.frame import Flags, Frame
from sitefit_methods.interface import Arrays, Place, Summed, Table
from sitefit_methods.outline import Block, Plannable, Split
from sitefit_methods.regression.earlier import review_of_weights, trimmed_cells
from sitefit_methods.regression.model import Model
from sitefit_protocol.facts import Need
from sitefit_protocol.study import Task


class Regression(Plannable):
    model: Model

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.needs_review = self.needs_review or review_of_weights(task)

    def cells(self, frame: Frame) -> list[Split]:
        return trimmed_cells(self.task, self.model.weights, frame)

    def events(self, frame: Frame) -> dict[str, Flags]:
        return self.model.events(frame)

    def blocks(self, frame: Frame, place: Place) -> list[Block]:
        return [self.model.block(frame)]

    def summed(self, table: Table) -> Summed:
        return self.model.summed(table)

    def predictors(self) -> tuple[Need, ...]:
        return self.model.prediction.needs

    def predict(self, values: Mapping[str, Any], table: Table, kind: str | None) -> Arrays:
        return self.model.predict(values, table, kind)
