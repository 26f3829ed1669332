"""One Newton step that stays within the bounds, by an active-set method.

With g the gradient of -ln L and H its Hessian, the step d solves H d = -g for the parameters that
may move. The others are the *active set*: those that are held, and those that press against a
bound. The Newton decrement -g.d is the squared distance to the minimum in standard deviations,
and twice the fall in -ln L that the step promises.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.fitting.kinks import Floors, floor_shares, step_along_valleys, valleys_in_the_way
from fftcls.fitting.objective import Evaluated, Objective
from fftcls.fitting.quadratic import Quadratic
from fftcls.likelihood.compiled import MU_INDEX

# These steer the search, and do not move the minimum.
_NEAR_BOUND = 0.1  # the squared distance, in standard deviations, within which a bound attracts
_ACTIVE_SET_ROUNDS = 4  # of adding parameters to the active set and solving again
_POOR_SHARE = 0.05  # of the decrement: a step that promises less is worked out more carefully
_LARGEST_FALL = 0.9  # of a Poisson-constrained parameter in one step, as a share of its value


class Box(NamedTuple):
    """The range of every parameter, mu included, in one row for all fits or in a row for each.

    A parameter whose bounds are equal is held at that value.
    """

    low: Floats
    high: Floats
    free_mu: bool  # False if all rows hold mu, which saves its derivatives

    @classmethod
    def holding(cls, low: Floats, high: Floats, points: Floats, held: Mask) -> Box:
        """The ranges from `low` to `high`, with the `held` parameters at their `points`."""
        free_mu = not held[..., MU_INDEX].all()
        if not free_mu:  # it has no gradient then, and needs no place in the active set
            held = held.copy()
            held[..., MU_INDEX] = False
        if held.any():
            low, high = np.where(held, points, low), np.where(held, points, high)
        return cls(low, high, free_mu)

    def clip(self, points: Floats) -> Floats:
        return np.minimum(np.maximum(points, self.low), self.high)

    def on_a_bound(self, points: Floats) -> Mask:
        return (points <= self.low) | (points >= self.high)

    def take(self, rows: Indices | Mask) -> Box:
        return self if len(self.low) == 1 else Box(self.low[rows], self.high[rows], self.free_mu)


class NewtonStep(NamedTuple):
    """For each fit."""

    move: Floats
    decrement: Floats  # small only at a minimum
    descent: Floats  # -g.move, which is the decrement unless bounds cut the move
    floor_shares: Floats  # for the next `Evaluated`; without columns if no bin's floor was met


def bounded_step(
    objective: Objective, at: Evaluated, quadratic: Quadratic, residuals: Floats | None, box: Box
) -> NewtonStep:
    """The step from `at`, where -ln L was expanded with these `residuals`."""
    allowed = _allowed_moves(objective, at.points, box)
    active, move = _active_set(quadratic, allowed)
    move += quadratic.solve(-quadratic.gradient, active if np.count_nonzero(active) else None)
    decrement, to_kinks = -np.vecdot(quadratic.gradient, move), np.zeros(len(move))
    floors: list[Floors] = [*objective.floors(at, residuals, move)]
    if quadratic.bin_floors:
        floors += [each for each in quadratic.bin_floors if each.is_in_reach(allowed.clip(move))]
    shares = move[:, :0]
    if floors and (in_the_way := valleys_in_the_way(floors, allowed.clip(move), decrement)):
        rows, kinks = in_the_way
        part, active_set = quadratic.take(rows), partial(_active_set, allowed=allowed.take(rows))
        step = step_along_valleys(part, kinks, active_set)
        move[rows], active[rows], to_kinks[rows] = step.move, step.held, step.to_kinks
        quadratic.put(rows, part)
        if quadratic.bin_floors:
            shares = floor_shares(kinks, step.multipliers, rows, at.yields.shape)
        decrement = to_kinks - np.vecdot(quadratic.gradient, move)
    gradient = quadratic.gradient
    beyond = (move < allowed.low) | (move > allowed.high)
    if not np.count_nonzero(beyond):
        return NewtonStep(move, decrement, decrement, shares)
    outside = np.flatnonzero(beyond.any(axis=1))
    if len(outside) < len(move):
        quadratic, allowed = quadratic.take(outside), allowed.take(outside)
    move[outside] = _within_bounds(
        quadratic, move[outside], decrement[outside], active[outside], allowed
    )
    return NewtonStep(move, decrement, to_kinks - np.vecdot(gradient, move), shares)


def _active_set(quadratic: Quadratic, allowed: Box) -> tuple[Mask, Floats]:
    """Those near a bound that they would reach on their own go there, whatever the others do."""
    gradient = quadratic.gradient
    room = np.where(gradient > 0, allowed.low, allowed.high)
    resistance = np.abs(quadratic.curvature * room)
    active = np.abs(gradient) >= resistance
    if not np.count_nonzero(active):
        return active, np.zeros(active.shape)
    active &= resistance * np.abs(room) < _NEAR_BOUND
    return active, np.where(active & (gradient != 0), room, 0.0)


def _allowed_moves(objective: Objective, points: Floats, box: Box) -> Box:
    down, up = box.low - points, box.high - points
    if (poisson := objective.measurements.poisson) is not None:
        # Newton overshoots on a logarithm, and one such parameter would hold up all the others.
        index = objective.likelihood.poisson
        least = np.maximum(down[:, index], -_LARGEST_FALL * points[:, index])
        down[:, index] = np.where(poisson.counts > 0, least, down[:, index])
    return Box(down, up, box.free_mu)


def _within_bounds(
    quadratic: Quadratic, move: Floats, decrement: Floats, active: Mask, allowed: Box
) -> Floats:
    """Mend a move that leaves the bounds: in the quick way, or else in the sure way."""
    quick, settled = _enlarge_active_set(quadratic, move, active, allowed, all_at_once=True)
    promised = _promised_fall(quadratic, quick)
    # An uphill move may still promise much, if the Hessian is not positive.
    uphill = np.vecdot(quadratic.gradient, quick) >= 0
    poor = uphill | ~settled | (promised < _POOR_SHARE * decrement)
    if not poor.any():
        return quick
    sure, _ = _enlarge_active_set(quadratic, move, active, allowed, all_at_once=False)
    poor &= (_promised_fall(quadratic, sure) > promised) | uphill
    return np.where(poor[:, None], sure, quick)


def _promised_fall(quadratic: Quadratic, move: Floats) -> Floats:
    fall: Floats = -np.vecdot(quadratic.gradient + 0.5 * quadratic.times(move), move)
    return fall


def _enlarge_active_set(
    quadratic: Quadratic, target: Floats, active: Mask, allowed: Box, all_at_once: bool
) -> tuple[Floats, Mask]:
    """Stop the parameters that `target` takes outside, and let the others make up for it.

    Stopping them all at once is quick. Stopping at the first of them always leads downhill.
    Returns the move, and for which fits no further parameter left its bounds.
    """
    move = np.zeros(target.shape)
    for rounds_left in range(_ACTIVE_SET_ROUNDS, -1, -1):
        clipped = allowed.clip(target)
        beyond = clipped != target
        if all_at_once:
            move = clipped
        else:
            shares = np.where(beyond, (clipped - move) / (target - move), 1.0)
            share = shares.min(axis=1, keepdims=True)
            beyond &= shares <= share
            move = np.where(beyond, clipped, move + share * (target - move))
        settled = ~beyond.any(axis=1)
        if settled.all() or not rounds_left:
            break
        active = active | beyond
        forced = np.where(active, clipped, 0.0)
        again = forced + quadratic.solve(-quadratic.gradient - quadratic.times(forced), active)
        target = np.where(settled[:, None], move, again)
        # With a Hessian that had to be made positive, the new target may lie uphill.
        if not all_at_once:
            uphill = np.vecdot(quadratic.gradient, target) >= 0
            target = np.where(uphill[:, None], move, target)
    return move, settled
