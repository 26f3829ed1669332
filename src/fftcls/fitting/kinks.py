"""Fits at floors: steps along their valleys, and starts across their ridges.

With the kinks of `template_floors.py` and `bin_floors.py`, a step d changes -ln L by about

    g.d + d.H.d / 2 + sum over the kinks that it crosses of  w |m + a.d|

For w > 0 each term is the largest of l (m + a.d), over a *multiplier* l between 0 and -w sign(m).
For given multipliers the best step is an ordinary one, with the tilted gradient g + sum l a. The
multipliers in turn maximise a quadratic within their ranges, and one that ends inside its range
holds the step on its kink. This is the dual of the piecewise quadratic model, so that

    -(g + sum l a).d - 2 sum l m

is at least twice the fall that is left, for any multipliers. It serves as the Newton decrement.

Kinks are curved. A second pass therefore adds sum l b to the Hessian, and aims at where the kinks
really lie at the end of the first pass's step.

At a ridge, w < 0, the same tilt l = -w sign(m) gives the minimum of the other side. It is lower by
w^2 s^2 / 2 - |w m|, where s^2 = a.H^-1.a is the variance of the margin.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.fitting.linear_systems import unit_scale
from fftcls.fitting.objective import Evaluated, Objective
from fftcls.fitting.quadratic import Quadratic
from fftcls.fitting.rows import joined
from fftcls.likelihood.bin_floors import BinFloorsAt
from fftcls.likelihood.grid import diagonal
from fftcls.likelihood.template_floors import FloorsAt, Kinks

# These steer the search, and do not move the minimum.
_HARMLESS_SHARE = 0.1  # of the decrement, or of its square, that a plain step may lose in valleys
_REACH = 1.5  # in lengths of the plain step: kinks within it are taken into account
_WORTH_CROSSING = 0.7  # of |w| s^2. It would be 1/2 if -ln L were quadratic on both sides
_LEAST_PRECISION = 1e-2  # stands in for the constraint of a shape parameter that has none
_MOST_KINKS = 24  # of one block; the nearest are taken
_REGULARISER = 1e-12  # added to a unit diagonal, since several cells may have the same kink
_CROSSED = 1e-10  # in standard deviations: a step that ends no further beyond a kink ends on it

Floors = FloorsAt | BinFloorsAt

ActiveSet = Callable[[Quadratic], tuple[Mask, Floats]]
"""Gives the parameters that the bounds hold, and their moves."""


class KinkedStep(NamedTuple):
    move: Floats
    held: Mask
    to_kinks: Floats  # -2 sum l m, the part of the decrement that the tilted gradient lacks
    multipliers: Floats


def valleys_in_the_way(
    floors: Sequence[Floors], move: Floats, decrement: Floats
) -> tuple[Indices, Kinks] | None:
    """The points whose `move` is spoilt by valleys, and all the valleys within their reach."""
    changes, lost = [at.change(move) for at in floors], np.zeros(len(move))
    for at, change in zip(floors, changes, strict=True):
        after = at.margin + change
        beyond = np.abs(after) * ((after > 0) != (at.margin > 0))
        lost += np.vecdot(np.maximum(at.weight, 0.0), beyond)
    # Newton's method leaves about the square of the decrement anyway.
    harmless = _HARMLESS_SHARE * decrement * np.minimum(decrement, 1.0)
    if not len(rows := np.flatnonzero(lost > harmless)):
        return None
    distances = [
        np.abs(at.margin / (_REACH * change * (at.weight > 0)))
        for at, change in zip(floors, changes, strict=True)
    ]
    return rows, _nearest(floors, distances, rows)


class RidgeStarts:
    """Starts across the ridges beyond which a lower minimum may lie, gathered as fits end."""

    def __init__(self) -> None:
        self.origins: list[Indices] = []  # the fit that each came from
        self.points: list[Floats] = []

    def add(
        self, objective: Objective, at: Evaluated, quadratic: Quadratic, held: Mask, fits: Indices
    ) -> None:
        """`fits` numbers the points that are minima, and is negative for the others."""
        floors = objective.floors(at)
        # The constraints alone give a larger variance, which rules most ridges out.
        variances = np.zeros(held.shape)
        variances[:, quadratic.shared] = 1 / np.maximum(quadratic.of_constraints, _LEAST_PRECISION)
        distances = [
            _ridge_distance(each.margin, each.weight, each.floors.variance(each, variances))
            for each in floors
        ]
        is_near = np.any([(distance < 1).any(axis=1) for distance in distances], axis=0)
        if not len(rows := np.flatnonzero(is_near & (fits >= 0))):
            return
        margin, weight, normal, *_ = kinks = _nearest(floors, distances, rows)
        responses = quadratic.take(rows).solve_many(normal.mT, held[rows]).mT
        row, kink = np.nonzero(_ridge_distance(margin, weight, np.vecdot(normal, responses)) < 1)
        multipliers = _full_tilt(kinks)[row, kink, None]
        self.origins.append(fits[rows[row]])
        self.points.append(at.points[rows[row]] - multipliers * responses[row, kink])

    def gathered(self) -> tuple[Indices, Floats]:
        if not self.origins:
            return np.empty(0, np.intp), np.empty((0, 0))
        return np.concatenate(self.origins), np.concatenate(self.points)


def _full_tilt(kinks: Kinks) -> Floats:
    """The multipliers that give the gradient on the other side. On its floor, a cell is below."""
    return np.where(kinks.margin > 0, -kinks.weight, kinks.weight)


def _ridge_distance(margin: Floats, weight: Floats, variance: Floats) -> Floats:
    """Below 1 if the other side of a ridge is worth a fit."""
    return np.abs(margin / (_WORTH_CROSSING * np.minimum(weight, 0.0) * variance))


def _nearest(floors: Sequence[Floors], distances: list[Floats], rows: Indices) -> Kinks:
    """For `rows`, the kinks at a distance below 1. Those that fill up a row have no weight."""
    parts = []
    for at, of_all_rows in zip(floors, distances, strict=True):
        distance = of_all_rows[rows]
        if count := min(int((distance < 1).sum(axis=1).max()), _MOST_KINKS):
            cells = np.argsort(distance, axis=1)[:, :count]
            kinks = at.kinks(rows, cells)
            kinks.weight[~(np.take_along_axis(distance, cells, axis=1) < 1)] = 0.0
            parts.append(kinks)
    return joined(parts, axis=1)


def step_along_valleys(quadratic: Quadratic, kinks: Kinks, active_set: ActiveSet) -> KinkedStep:
    """The best step of the piecewise model. It tilts and bends `quadratic` in place."""
    margin, _, normal, bend, _ = kinks
    at_most = _full_tilt(kinks)
    low, high = np.minimum(at_most, 0.0), np.maximum(at_most, 0.0)
    gradient, multipliers, aim = quadratic.gradient, np.zeros(margin.shape), margin
    right = np.concatenate([gradient[:, None], normal], axis=1).mT
    for is_last in (False, True):
        held, forced = active_set(quadratic)
        solved = quadratic.solve_many(right, held)
        plain, responses = forced - solved[..., 0], solved[..., 1:]
        beyond = aim + np.vecdot(normal, plain[:, None])
        multipliers = _within_ranges(normal @ responses, beyond, low, high, multipliers)
        move = plain - np.vecdot(responses, multipliers[:, None])
        quadratic.gradient = gradient + np.vecdot(normal.mT, multipliers[:, None])
        if not is_last:
            quadratic.add_to_diagonal(np.vecdot(bend.mT, multipliers[:, None]))
            aim = margin + 0.5 * np.vecdot(bend, (move * move)[:, None])
    return KinkedStep(move, held, -2 * np.vecdot(multipliers, margin), multipliers)


def floor_shares(
    kinks: Kinks, multipliers: Floats, rows: Indices, shape: tuple[int, ...]
) -> Floats:
    """For each fit and bin, the share of its floor's weight that a step of `rows` felt, or NaN."""
    shares = np.full(shape, np.nan)
    where = np.nonzero((kinks.bin >= 0) & (kinks.weight > 0))
    of_side = kinks.margin[where] > 0
    shares[rows[where[0]], kinks.bin[where]] = of_side + multipliers[where] / kinks.weight[where]
    return shares


def _within_ranges(
    matrix: Floats, right: Floats, low: Floats, high: Floats, start: Floats
) -> Floats:
    """Maximise right.x - x.matrix.x / 2 from `low` to `high`, for matrices that are not negative.

    Each round goes towards the maximum over the entries inside their ranges, until one reaches an
    end. Where it has got there, the next one releases the entry that pulls hardest at its end.
    """
    scale = unit_scale(matrix)[..., 0]
    matrix = matrix * scale[:, :, None] * scale[:, None]
    diagonal(matrix)[...] += _REGULARISER
    right, low, high, x = right * scale, low / scale, high / scale, start / scale
    rows, unit = np.arange(len(x)), np.eye(x.shape[1])
    arrived = ~((x > low) & (x < high)).any(axis=1)
    for _ in range(3 * len(unit) + 1):
        slope = right - np.vecdot(matrix, x[:, None])
        free = (x > low) & (x < high)
        pull = np.abs(slope) * (np.where(slope > 0, x < high, x > low) & ~free)
        hardest = pull.argmax(axis=1)
        releases = arrived & (pull[rows, hardest] > _CROSSED)
        if not len(going := np.flatnonzero(releases | ~arrived)):
            break
        free[rows, hardest] |= releases
        free, step = free[going], np.zeros(x.shape)
        among_free = np.where(free[:, :, None] & free[:, None], matrix[going], unit)
        step[going] = np.linalg.solve(among_free, (slope[going] * free)[..., None])[..., 0]
        end = np.where(step > 0, high, low)
        shares = np.where(step != 0, (end - x) / step, np.inf)
        share = np.minimum(shares.min(axis=1, keepdims=True), 1.0)
        x, arrived = np.where(shares <= share, end, x + share * step), ~(share[:, 0] < 1)
    return x * scale
