"""Measures how much a plan's results tell about each patient's values, with no idea of an attack.

Every released number is a function of the patients' continuous values. Its slopes are found by
nudging one value at a time and fitting again. Each number's slopes are divided by the error with
which it can be read, and become one column of a matrix J. With the values standardised, the spread
that is left of value i, once all the numbers are known, is

    left(i) = √(1 - [J (JᵀJ + I)⁻¹ Jᵀ](i, i))

So 1 means that the results tell nothing about that value, and 0 that they determine it.

The measure flatters the reader, who is given every patient's categories, counts and yes/no
outcomes, the order of all times, and the random draws of an imputation. It says nothing about
small counts, which have no slopes, nor about a table's quartiles, which move in steps that are
larger than the nudge.
"""

from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple
from unittest import mock

import numpy as np
from msgspec import structs, to_builtins

from sitefit_methods import registry, rounds
from sitefit_methods.imputation import chains
from sitefit_methods.imputation import site as imputing_site
from sitefit_methods.interface import Table
from sitefit_policies import rounding
from sitefit_policies.withheld import NOTHING_WITHHELD
from support import fitting
from support.sites_in_memory import Refusal, SitesInMemory

BAR = 0.25  # no value may have less than this left
NUDGE = 1e-6  # in standard deviations of the variable
# A number with every digit is taken to be read to this share of its own spread, which is the length
# of its slopes. A real reader has some ten digits more, but finite differences cannot show those.
FLOOR = 1e-4
# Two numbers of which one follows from the other have the same slopes but for noise, and that noise
# would look like a further equation. So no number is read more finely than this many times the
# noise that is measured in its slopes.
NOISE_MARGIN = 30
_NOISE_CHECKS = 2
_KNOWN_SLOPES = {}  # many plans share an analysis, such as their baseline table


class Numbers(NamedTuple):
    """All the numbers of one result. A rounded one is given as it was before rounding."""

    values: np.ndarray
    steps: np.ndarray  # 0 for a number that has every digit


class Slopes(NamedTuple):
    matrix: np.ndarray  # a row for each value, variable by variable, and a column for each number
    errors: np.ndarray  # with which each number can be read
    errors_without_rounding: np.ndarray
    noisy_share: float  # of the numbers that move, those whose noise is above the floor
    numbers: np.ndarray  # a line of their values, and one of their steps


class ReleasedAnalysis:
    """An analysis that the engine has admitted, which can be fitted again without being judged.

    An earlier fit that it uses is held fixed, since the reader has been given that fit. In a
    rounded plan the reader has not, so that analysis is fitted again too.
    """

    def __init__(self, method, sites, hidings, outcome):
        self.method, self.outcome, self.withheld = method, outcome, hidings[0].withheld
        self._places, self._hidings = [site.place for site in sites], hidings
        self._spans = list(pairwise(accumulate((len(e.rows) for e in sites), initial=0)))
        tables = [fitting.table(site.rows, site.analyses.description.needs) for site in sites]
        self.columns = {
            name: np.concatenate([each.columns[name] for each in tables])
            for name in (need.name for need in method.needs)
        }
        task, self._earlier = method.task, None
        if task.is_rounded and task.earlier:
            self._earlier = registry.method_for(structs.replace(task.earlier, is_rounded=False))

    def stop_withholding(self):
        self._hidings = [structs.replace(e, withheld=NOTHING_WITHHELD) for e in self._hidings]

    @property
    def identity(self):
        """Equal for two analyses that have the same slopes."""
        task, columns = self.method.task, [each.tobytes() for each in self.columns.values()]
        asked = (registry.describe(self.method).key, task.earlier_fit, self._hidings, self._spans)
        return repr(asked), *columns

    def halves(self, columns, method=None):
        for (start, end), place, hiding in zip(
            self._spans, self._places, self._hidings, strict=True
        ):
            own = {name: each[start:end].copy() for name, each in columns.items()}
            half = (method or self.method).site(Table(end - start, own, place.position), place)
            yield half.under(hiding), place

    def fit(self, columns):
        """As `rounds.fit_in_memory`, but with all that the engine holds back."""
        method = self.method
        if self._earlier:
            fit = rounds.fit_in_memory(self._earlier, [*self.halves(columns, self._earlier)]).values
            method = registry.method_for(structs.replace(method.task, earlier_fit=fit))
        solver = rounds.Solver(method.under(self._hidings[0]))
        solver.withheld = self._hidings[0].withheld
        solver.keeps_likelihood_path = self.method.scope.allows_older_sites
        halves = list(self.halves(columns, method))
        while solver.outcome is None:
            rounds.answer_in_memory(solver, halves)
        return solver.outcome


class RecordingSites(SitesInMemory):
    """Its `run` gives a `ReleasedAnalysis` in place of each fit."""

    def _judge(self, name, earlier_fit):
        self._task = structs.replace(self.sites[0].spec.task(name), earlier_fit=earlier_fit)
        return super()._judge(name, earlier_fit)

    def _fit(self, withheld):
        outcome = super()._fit(withheld).outcome
        hidings = [site.admitted.hiding for site in self.sites]
        return ReleasedAnalysis(registry.method_for(self._task), self.sites, hidings, outcome)


def judged(study, frames):
    """Each analysis's `ReleasedAnalysis` or `Refusal`, by name."""
    return RecordingSites(frames).run(study)


def released(results):
    return [each for each in results.values() if not isinstance(each, Refusal)]


def numbers_in(part):
    """Every number with decimals in an outcome's values, tables, charts and history."""
    if isinstance(part, float):
        return [part]
    if isinstance(part, dict):
        part = list(part.values())
    return [n for each in part for n in numbers_in(each)] if isinstance(part, list | tuple) else []


@contextmanager
def _reading(analysis):
    """Gives a function from the columns to the result's `Numbers`.

    Whatever was rounded in the first fit keeps that rounded value in the later ones. A table or a
    chart that is made from rounded numbers then stays still, and one that is not shows its slopes.
    """
    real_to_step, first_rounded, calls = rounding.to_step, [], []

    def to_step(number, step):
        calls.append(number)
        if len(calls) > len(first_rounded):
            first_rounded.append((real_to_step(number, step), step))
        return first_rounded[len(calls) - 1][0]

    def read(columns):
        calls.clear()
        shown = numbers_in(to_builtins(analysis.fit(columns)))
        steps = [step for _, step in first_rounded] + [0.0] * len(shown)
        return Numbers(np.array(calls + shown), np.array(steps))

    with mock.patch.object(rounding, "to_step", to_step), same_imputations():
        yield read


@contextmanager
def same_imputations():
    """An imputation's draws are seeded by the values, so each nudge would change them all."""
    with (
        mock.patch.object(chains, "seed_from", lambda values: 1),
        mock.patch.object(imputing_site, "seed_from", lambda values: 2),
        np.errstate(all="ignore"),
    ):
        yield


class LogSpread(float):
    """For a follow-up time.

    The reader is given the order of the times, and so knows already that the shortest is near 0.
    On the plain scale, that knowledge would be counted as given away by the results.
    """


def _unit(spread, values):
    return values if isinstance(spread, LogSpread) else 1.0


def slopes_of(analysis, spreads):
    """`spreads` has the standard deviation of each continuous variable, by name.

    A `LogSpread` is that of the variable's logarithm, and each value is nudged in proportion.
    """
    columns, random = analysis.columns, np.random.default_rng(0)
    used = np.concatenate([half.used for half, _ in analysis.halves(columns)])
    shape = (len(spreads), len(used))

    with _reading(analysis) as read:
        first = read(columns)

        def along(direction):
            moved = {
                name: columns[name] + NUDGE * spread * part * _unit(spread, columns[name])
                for (name, spread), part in zip(spreads.items(), direction, strict=True)
                if name in columns
            }
            return (read(columns | moved).values - first.values) / NUDGE

        matrix = np.zeros((*shape, len(first.values)))
        for variable, name in enumerate(spreads):
            # One fit shows whether a variable matters at all. A Cox model's times do not.
            everyone = np.zeros(shape)
            everyone[variable] = random.normal(size=len(used))
            if name in columns and along(everyone).any():
                for row in np.flatnonzero(used):
                    one_value = np.zeros(shape)
                    one_value[variable, row] = 1
                    matrix[variable, row] = along(one_value)
        matrix = matrix.reshape(np.prod(shape), len(first.values))

        # If the slopes were exact, they would foretell the effect of nudging all values at once.
        directions = random.choice([-1.0, 1.0], (_NOISE_CHECKS, *shape))
        noise = np.max([np.abs(along(e) - e.ravel() @ matrix) for e in directions], axis=0)

    # The same number is often shown in several places, and reading it twice tells nothing more.
    _, distinct = np.unique(np.vstack([first.values, first.steps]), axis=1, return_index=True)
    lengths = np.linalg.norm(matrix, axis=0)
    moving = distinct[lengths[distinct] > 0]
    real = np.maximum(first.steps / np.sqrt(12), FLOOR * lengths)[moving]
    errors = np.maximum(real, NOISE_MARGIN * noise[moving])
    noisy_share = np.count_nonzero(errors > 10 * real) / max(len(moving), 1)
    finest = np.maximum(FLOOR * lengths, NOISE_MARGIN * noise)[moving]
    return Slopes(matrix[:, moving], errors, finest, noisy_share, np.vstack(first)[:, moving])


@dataclass(frozen=True)
class SpreadLeft:
    by_variable: dict[str, np.ndarray]  # for each row, in the order of the sites
    noisy_share: float  # the highest of any one result

    @property
    def by_row(self):
        return np.min(list(self.by_variable.values()), axis=0)


def spread_left(analyses, spreads):
    """Of each value, for a reader who has the results of all these analyses."""
    slopes = []
    for each in analyses:
        if (key := (each.identity, *spreads.items())) not in _KNOWN_SLOPES:
            _KNOWN_SLOPES[key] = slopes_of(each, spreads)
        slopes.append(_KNOWN_SLOPES[key])
    return left_by(slopes, spreads)


def _first_of_each(slopes):
    """A result that is asked for twice has the same numbers, and tells nothing more."""
    return np.unique(np.hstack([each.numbers for each in slopes]), axis=1, return_index=True)[1]


def left_by(slopes, spreads, *, with_rounding=True):
    scaled = np.hstack(
        [e.matrix / (e.errors if with_rounding else e.errors_without_rounding) for e in slopes]
    )
    scaled = scaled[:, _first_of_each(slopes)]
    directions, strengths, _ = np.linalg.svd(scaled, full_matrices=False)
    told = directions**2 @ (strengths**2 / (strengths**2 + 1))
    left = np.sqrt(np.clip(1 - told, 0, 1)).reshape(len(spreads), -1)
    return SpreadLeft(dict(zip(spreads, left, strict=True)), max(e.noisy_share for e in slopes))
