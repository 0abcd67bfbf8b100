"""The columns that a study adds up, as its formula makes them, for the difference rule."""

from collections.abc import Iterator, Sequence

import numpy as np

from sitefit_methods.formula.design import Design
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Frame
from sitefit_methods.grouping import Grouping
from sitefit_methods.interface import Column, Summed


def of_design(
    frame: Frame,
    design: Design,
    others: Sequence[Expression] = (),
    *,
    weights: Expression | None = None,
    grouping: Grouping | None = None,
    squared: bool = False,
) -> Summed:
    """The design's columns and the `others`, times any `weights`; with `squared`, squares too."""

    def unweighted() -> Iterator[Column]:
        for term in design.terms:
            inputs = tuple({name: None for part in term.parts for name in part.variable.inputs})
            made = term.columns(frame[part.variable] for part in term.parts)
            for name, values in zip(term.names, made, strict=True):
                yield Column(name, inputs, np.asarray(values, dtype=float))
                if squared and not term.parts[0].variable.is_categorical:
                    yield Column(f"{name} squared", inputs, values * values)
        yield from (Column(each.label, each.inputs, frame[each]) for each in others)

    def weighted(by: Expression) -> Iterator[Column]:
        yield Column(by.label, by.inputs, frame[by])
        yield from (each._replace(values=each.values * frame[by]) for each in unweighted())

    groups = grouping.codes(frame) if grouping and grouping.variables else None
    return Summed(frame.used, weighted(weights) if weights else unweighted(), groups)
