"""How much of a Newton step d to take.

A share a of it is accepted if -ln L falls by at least c a |g.d|, with g the gradient and c a small
constant (Armijo's condition). Otherwise the share is cut.

Bins with very many events confine the minimum to a narrow, curved valley, which every straight
step leaves a little. There a full step that ends too high first gets a few more full steps to come
down again (a watchdog), since cutting it would make the fit crawl.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Mask
from fftcls.fitting.bounds import Box, NewtonStep, bounded_step
from fftcls.fitting.objective import Evaluated, Objective

# These steer the search, and do not move the minimum.
_SUFFICIENT_SHARE = 1e-2  # c
_NLL_ROUNDING = 1e-12  # of -ln L, relative to 1 + its value
_MAX_CUTS = 30
_MAX_WATCHDOG_STEPS = 4
_WATCHDOG_PROGRESS = 0.5  # the most that each of them may leave of the excess in -ln L


class Searched(NamedTuple):
    reached: Evaluated
    lengths: Floats | None  # the share of each step that was taken; None if all are 1


def line_search(
    objective: Objective,
    points: Floats,
    value: Floats,
    step: NewtonStep,
    first_lengths: Floats | None,
    box: Box,
    residuals: Floats | None,
) -> Searched:
    """Search from `points`, where -ln L is `value`. Giving `residuals` turns the watchdog on."""
    move = step.move
    trial = box.clip(points + (move if first_lengths is None else move * first_lengths[:, None]))
    there = objective.at(trial, box.free_mu)
    if np.count_nonzero(value - there.value >= _SUFFICIENT_SHARE * abs(step.descent)) == len(value):
        return Searched(there, first_lengths)  # the usual case, without the allowances below
    ceiling = value + _NLL_ROUNDING * (1.0 + np.abs(value))
    wanted = _SUFFICIENT_SHARE * np.minimum(np.abs(step.descent), 1.0)
    accepted = there.value <= ceiling - wanted
    if np.count_nonzero(accepted) == len(points):
        return Searched(there, first_lengths)
    if residuals is not None:
        there, accepted = _watchdog_steps(objective, there, ceiling - wanted, residuals, box)
        if accepted.all():
            return Searched(there, None)
        trial = there.points.copy()

    lengths = np.ones(len(points)) if first_lengths is None else first_lengths.copy()
    rows = np.flatnonzero(~accepted)
    part = objective.take(rows) if accepted.any() else objective
    for cut in range(_MAX_CUTS):
        shorter = lengths[rows] * (0.5 if cut < 2 else 0.2)
        lengths[rows] = np.where(lengths[rows] > 1, 1.0, shorter)
        trial[rows] = box.take(rows).clip(points[rows] + move[rows] * lengths[rows, None])
        there = part.at(trial[rows], box.free_mu)
        accepted = there.value <= ceiling[rows] - wanted[rows] * lengths[rows]
        if accepted.all():
            whole = there if part is objective else objective.at(trial, box.free_mu)
            return Searched(whole, lengths)
        if accepted.any():
            rows, part = rows[~accepted], part.take(~accepted)
    trial[rows], lengths[rows] = points[rows], 0.0
    return Searched(objective.at(trial, box.free_mu), lengths)


def _watchdog_steps(
    objective: Objective, there: Evaluated, goal: Floats, residuals: Floats, box: Box
) -> tuple[Evaluated, Mask]:
    """Take full steps from points that are too high, and say which of them reach the goal."""
    before = np.full(len(goal), np.inf)
    for _ in range(_MAX_WATCHDOG_STEPS):
        hopeful = (there.value > goal) & (there.value - goal < _WATCHDOG_PROGRESS * (before - goal))
        before = np.where(hopeful, there.value, -np.inf)
        if not hopeful.any():
            break
        quadratic = objective.expand_for_step(there, box.free_mu, residuals)
        step = bounded_step(objective, there, quadratic, residuals, box)
        move = np.where(hopeful[:, None], step.move, 0.0)
        residuals = objective.residuals_after(there, move, box.free_mu)
        there = objective.at(box.clip(there.points + move), box.free_mu)
    return there, there.value <= goal
