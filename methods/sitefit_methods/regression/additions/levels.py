"""The design's columns as they would be if every patient had one level of a variable."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Flags, Frame, Indices
from sitefit_methods.formula.syntax import Name, bare, refuse
from sitefit_methods.interface import Arrays, Floats
from sitefit_methods.regression.model import Model, Sample
from sitefit_protocol.study import Task, Variable

MOST_LEVELS = 12
_PLACE = "the option `effects`"


class Levels:
    """The levels of the variable that `effects` names. It rests on the study alone."""

    def __init__(self, variable: str, model: Model, task: Task) -> None:
        self.variable, design = variable, model.design
        self.made_from_it = [each for each in design.variables if variable in each.inputs]
        self._require_plain_term(model)
        first, declared = self.made_from_it[0], task.variables.get(variable, Variable())
        self.is_yes_no = not (declared.levels or first.is_categorical)
        self.names = declared.levels or (("0", "1") if self.is_yes_no else first.levels)
        codes = np.arange(float(len(self.names)))
        is_bare = isinstance(bare(first.node), Name)
        if not declared.levels and (self.made_from_it[1:] or (self.is_yes_no and not is_bare)):
            advice = (
                "Name a variable with levels, or one that is 0 or 1. For a number, use `shape`."
            )
            refuse(_PLACE, f"{variable} has no levels to compare", advice)
        if len(self.names) > MOST_LEVELS:
            refuse(_PLACE, f"{variable} has more than {MOST_LEVELS} levels", "Merge some.")
        # For each of those expressions, its value at each level. It is NaN if it has none there.
        self.values = {
            each.label: each.evaluate({variable: codes}) if declared.levels else codes
            for each in self.made_from_it
        }
        self.terms = [
            t for t in design.terms if any(p.variable.label in self.values for p in t.parts)
        ]
        self.column_names = [name for term in self.terms for name in term.names]
        self.places = np.array([*map(design.names.index, self.column_names)])

    def _require_plain_term(self, model: Model) -> None:
        design, variable = model.design, self.variable
        if not self.made_from_it:
            known = ", ".join(dict.fromkeys(n for each in design.variables for n in each.inputs))
            advice = f"Use one of: {known}." if known else "Add it to the formula."
            refuse(_PLACE, f"{variable} is not a variable of the model's terms", advice)
        mixed = [each for each in self.made_from_it if len(each.inputs) > 1]
        others: list[Expression] = [*model.outcome, *design.offsets, *design.strata]
        if fixed := mixed + [each for each in others if variable in each.inputs]:
            advice = f"Use {variable} only as a term, or in interactions that are written with *."
            refuse(_PLACE, f"{variable} is also a part of {fixed[0].label}", advice)

    @property
    def is_defined(self) -> Flags:
        """For each level. A term such as factor(x, levels = ...) may leave some out."""
        return np.asarray(np.isfinite([*self.values.values()]).all(axis=0))


class RowsAtLevels:
    """One site's rows. It is built before the design matrix uses the frame up."""

    def __init__(self, levels: Levels, frame: Frame) -> None:
        self.levels, self._rows = levels, frame.rows
        parts = (part.variable for term in levels.terms for part in term.parts)
        self._others = {e.label: frame[e] for e in parts if e.label not in levels.values}
        own = frame[levels.made_from_it[0]]
        self.has_other_values = levels.is_yes_no and not ((own == 0) | (own == 1)).all()

    def totals(self, weight: float, means: ArrayLike, slopes: ArrayLike) -> Arrays:
        """As `Effects.shapes` names them."""
        found = {
            "weight": weight,
            "not_yes_no": self.has_other_values,
            "means": means,
            "slopes": slopes,
        }
        return {name: np.array(each, dtype=float) for name, each in found.items()}

    def shifts(self, sample: Sample, order: Indices | slice = slice(None)) -> Iterator[Floats]:
        """For each level, what must be added to the sample's columns at `levels.places`."""
        levels = self.levels
        actual = sample.matrix[levels.places] + sample.centres[levels.places, None]
        for level in range(len(levels.names)):
            values = {label: each[order] for label, each in self._others.items()}
            for label, at_levels in levels.values.items():
                values[label] = np.full(self._rows, np.nan_to_num(at_levels[level]))
            made = (t.columns(values[p.variable.label] for p in t.parts) for t in levels.terms)
            yield np.array([column for each in made for column in each], dtype=float) - actual
