"""Solves a site's answers for its rows.

Each answer is a set of sums over the rows, Σ f(x), for known functions f. With enough of them the
rows are the only solution. The equations are nearly dependent, so they are whitened by an SVD of
their values on rows drawn at random, and the weak directions are let in by stages.

A row is (1, a yes/no value, three standardised numbers). How many rows say yes is known.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

WIDTH = 5
_LOWER = np.tril_indices(WIDTH)
_FLOORS = 10.0 ** -np.arange(2, 12)
_DRAWN = 4000


def logistic_terms(predictor):
    """The cumulant function and its first two derivatives."""
    mean = 1 / (1 + np.exp(-predictor))
    weight = mean * (1 - mean)
    return np.log(1 + np.exp(predictor)), mean, weight


def exponential_terms(predictor):
    return (np.exp(predictor),) * 3


class Equations:
    """At each of `points`: Σ b(η), Σ b'(η)·x and Σ b''(η)·x·xᵀ, where η = x·point.

    A site's log-likelihood and score also hold Σ y·x. The first answer, taken from the others,
    removes that and the log-likelihood's constant.
    """

    def __init__(self, terms, points):
        self._terms, self._points = terms, np.array(points)

    def observed(self, logliks, scores, informations):
        values = self._points @ scores[0] - np.array(logliks)
        gradients = scores[0] - np.array(scores)
        curvatures = [each[_LOWER] for each in informations]
        return np.concatenate([values - values[0], *gradients, *curvatures])

    def of(self, rows):
        """A line for each row."""
        value, first, second = self._terms(rows @ self._points.T)
        products = rows[:, _LOWER[0]] * rows[:, _LOWER[1]]
        value = value - first[:, :1] * (rows @ self._points.T)
        parts = (
            value - value[:, :1],
            (first - first[:, :1])[:, :, None] * rows[:, None],
            second[:, :, None] * products[:, None],
        )
        return np.hstack([part.reshape(len(rows), -1) for part in parts])

    def slopes(self, rows):
        """The derivative of `of` by each row's three numbers, by the complex step."""
        steps = 1e-30j * np.eye(WIDTH)[2:]
        return np.stack([self.of(rows + step).imag / 1e-30 for step in steps], axis=1)


def _drawn(random, yes, count):
    flags = np.arange(count) < yes
    return np.column_stack([np.ones(count), flags, random.normal(size=(count, WIDTH - 2))])


def solve(equations, observed, count, yes, seed, iterations=150):
    """Levenberg-Marquardt from a random start. Returns `count` guesses."""
    random = np.random.default_rng(seed)
    sample = equations.of(_drawn(random, _DRAWN // 2, _DRAWN))
    scale = np.sqrt((sample**2).mean(axis=0))
    scale[scale == 0] = np.inf  # the first answer, taken from itself
    _, sizes, directions = np.linalg.svd(sample / scale, full_matrices=False)
    rows = _drawn(random, yes, count)
    for floor in _FLOORS:
        whitening = directions / np.maximum(sizes, floor * sizes[0])[:, None] / scale
        rows = _descend(equations, observed, whitening, rows, iterations)
    return rows


def _descend(equations, observed, whitening, rows, iterations):
    def misfit(rows):
        return whitening @ (equations.of(rows).sum(axis=0) - observed)

    residual, damping = misfit(rows), 1e-2
    for _ in range(iterations):
        jacobian = equations.slopes(rows).reshape(-1, len(observed)) @ whitening.T
        step_for = _damped_steps(jacobian, residual)
        while damping < 1e6:
            moved = rows.copy()
            moved[:, 2:] -= step_for(damping).reshape(len(rows), -1)
            if (after := misfit(moved)) @ after < residual @ residual:
                break
            damping *= 4
        else:
            return rows
        gain = 1 - after @ after / (residual @ residual)
        rows, residual, damping = moved, after, max(damping / 5, 1e-15)
        if gain < 1e-4:
            break
    return rows


def _damped_steps(jacobian, residual):
    """Gives the step (J·Jᵀ + λ)⁻¹·J·r for a damping, where J has a line for each unknown.

    The step also equals J·(Jᵀ·J + λ)⁻¹·r, which is quicker if there are fewer equations than
    unknowns, as there are at a site of 300 rows.
    """
    unknowns, equations = jacobian.shape
    normal = jacobian.T @ jacobian if equations < unknowns else jacobian @ jacobian.T
    unit = np.trace(normal) / unknowns * np.eye(len(normal))

    def step_for(damping):
        if equations < unknowns:
            return jacobian @ np.linalg.solve(normal + damping * unit, residual)
        return np.linalg.solve(normal + damping * unit, jacobian @ residual)

    return step_for


def matched(guesses, truth, tolerance):
    """How many rows have a guess of their own within `tolerance` in every column."""
    is_near = (np.abs(guesses[:, None] - truth) < tolerance).all(axis=2)
    return int(is_near[linear_sum_assignment(is_near, maximize=True)].sum())
