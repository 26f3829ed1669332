"""Exponential tilts, which move a far tail into the bulk, where round-off cannot hide it.

A tilt c multiplies the density of X by exp(c X - K(c)). K is the cumulant generating function,

    K(c) = ln E[exp(c X)] = sum_i lambda_i (exp(c w_i) - 1) + c x_0 + c^2 sigma^2 / 2

with the symbols of `compound_poisson`, and x_0 the mean of X without events. The tilted X is a sum
of the same kind: its rates are lambda_i exp(c w_i), and its shift is larger by c sigma^2. Its mean
is K'(c), and the tilt with K'(c) = x is the saddle point of x.

A tilt is undone exactly afterwards. So its choice affects only the numerical error, and the
searches here are rough.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.floating_point import (
    LARGEST_EXPONENT,
    LARGEST_SUMMED_EXPONENT,
    TINY_FACTOR,
    TINY_ROOT,
)
from fftcls.engine.per_row import (
    PerRow,
    any_row,
    column,
    larger,
    row_dot,
    row_max,
    row_min,
    row_sum,
    smaller,
    where,
)

# All calibrated, but for the last.
_MOST_STEPS = 200
_NEAR_ENOUGH = 0.4  # the squared distance in standard deviations, and the change of the variance
_SURE_DISTANCE = 16  # squared; from there one step arrives, if it changes no rate by more than e
_NO_EVENTS = 0.05  # a total rate at which the tilted sum has reached the end of its range
_LARGEST_LOG_GROWTH = 30  # of a rate, in one step of the search
_LARGEST_SHRINKAGE = 0.999  # of the variance, in one step of the search
_SINGLE_STEP_LOG_GROWTH, _SINGLE_STEP_SHRINKAGE = 3, 0.5  # the same for `tilt_near`
DEPTH_TOLERANCE = 0.03  # relative
_SHARE_OF_LAST_DEPTH = 0.7  # how far towards the end of the range a tilt may go
_NOT_ZERO = 1e-100  # derived: makes log1p(x) / x come out as 1 at x = 0


def cumulant(total: CompoundPoisson, tilts: Floats) -> Floats:
    """K(c), for `tilts` of the shape (1 or rows, any)."""
    growth = np.expm1(np.minimum(tilts[..., None] * total.weights[:, None], LARGEST_EXPONENT))
    per_tilt = column(total.without_events())
    if total.sigma:
        per_tilt = per_tilt + 0.5 * total.sigma**2 * tilts
    return np.asarray(np.vecdot(growth, total.rates[:, None]) + tilts * per_tilt)


def tilted_rates(total: CompoundPoisson, tilt: PerRow) -> Floats:
    """lambda_i exp(c w_i), with one tilt for each row."""
    growth: Floats = np.exp(np.minimum(column(tilt) * total.weights, LARGEST_EXPONENT))
    return total.rates * growth


class _NewtonStep(NamedTuple):
    size: PerRow  # (x - K') / K''
    variance_change: PerRow  # relative, over that step: size K''' / K''
    variance: PerRow  # K''

    def scaled(self, largest_shrinkage: float) -> PerRow:
        """The size times ln(1 + v) / v, for the change v of the variance: exact for one weight."""
        change = self.variance_change + _NOT_ZERO
        return self.size * (np.log1p(larger(change, -largest_shrinkage)) / change)


class _SaddlePointEquation:
    """K'(c) = `target`, for each row."""

    def __init__(self, total: CompoundPoisson, target: PerRow) -> None:
        self._weights, self._normal_variance = total.weights, total.sigma**2
        self._squares = total.weights * total.weights
        self._cubes = self._squares * total.weights
        self._target = target - total.without_events()

    def newton_step(self, tilt: PerRow, rates: Floats) -> _NewtonStep:
        """From `tilt`, at which the rates are `rates`."""
        mean = row_dot(self._weights, rates) + self._normal_variance * tilt
        variance = row_dot(self._squares, rates) + (self._normal_variance + TINY_ROOT)
        size = (self._target - mean) / variance
        return _NewtonStep(size, row_dot(self._cubes, rates) / variance * size, variance)


def saddle_point(total: CompoundPoisson, target: PerRow) -> Floats:
    """For each row, a tilt that brings the mean near `target`, by Newton's method."""
    equation = _SaddlePointEquation(total, target)
    most_negative = row_min(total.weights, -TINY_FACTOR)
    most_positive = row_max(total.weights, TINY_FACTOR)
    tilt: PerRow = 0.0
    rates = total.rates
    for _ in range(_MOST_STEPS):
        size, change, variance = newton = equation.newton_step(tilt, rates)
        squared_distance = variance * size * size
        moving = larger(squared_distance, abs(change)) > _NEAR_ENOUGH
        if any_row(moving) and not total.sigma:
            # At the end of the range the tilt would grow for ever, to no purpose.
            moving &= ((row_sum(rates) >= _NO_EVENTS) | (change >= 0)) & (variance > 2 * TINY_ROOT)
        if not any_row(moving):
            break
        step = newton.scaled(_LARGEST_SHRINKAGE)
        step = larger(step, _LARGEST_LOG_GROWTH / most_negative - larger(tilt, 0.0))
        step = smaller(step, _LARGEST_LOG_GROWTH / most_positive - smaller(tilt, 0.0))
        tilt = tilt + where(moving, step, 0.0)
        log_growth = abs(size) * larger(most_positive, -most_negative)
        if not any_row(moving & ((log_growth > 1) | (squared_distance > _SURE_DISTANCE))):
            break  # so short a step cannot miss
        rates = tilted_rates(total, tilt)
    return tilt if type(tilt) is np.ndarray else np.array([tilt] * len(rates))


def tilt_near(total: CompoundPoisson, target: float, near: float) -> Floats:
    """One step from the tilt `near` towards the saddle point: a smooth function of the rates."""
    newton = _SaddlePointEquation(total, target).newton_step(near, tilted_rates(total, near))
    change = larger(newton.variance_change, -_SINGLE_STEP_SHRINKAGE)
    step = newton._replace(variance_change=change).scaled(_SINGLE_STEP_SHRINKAGE)
    longest = _SINGLE_STEP_LOG_GROWTH / np.abs(total.weights).max(initial=TINY_FACTOR)
    return np.atleast_1d(near + np.clip(step, -longest, longest))


class TiltAndMean(NamedTuple):
    tilt: float
    mean: float  # of the tilted sum


def tilt_to_depth(total: CompoundPoisson, sigmas: float) -> TiltAndMean:
    """The tilt that moves a sum of one row by about `sigmas` standard deviations.

    The tail beyond the tilted mean is below exp(-depth), with depth = c K'(c) - K(c) (Chernoff's
    bound). Bisection makes that sigmas^2 / 2, as for a normal distribution. If the range ends
    before that, the tilt goes most of the way to the end.
    """
    weights, rates, origin = total.weights[0], total.rates[0], total.origin[0]
    moments = total.moments()
    spread = math.sqrt(moments.variance)
    if sigmas == 0 or spread == 0:
        return TiltAndMean(0.0, float(moments.mean))
    goal = sigmas**2 / 2
    if total.sigma == 0 and not (weights * sigmas > 0).any():
        # The range ends at the outcome without events, whose depth is the total rate.
        goal = min(goal, _SHARE_OF_LAST_DEPTH * float(rates.sum()))
    too_small, too_large, tilt = 0.0, math.inf, sigmas / spread
    for _ in range(_MOST_STEPS):
        exponents = np.minimum(tilt * weights, LARGEST_SUMMED_EXPONENT)
        growth = np.expm1(exponents)
        depth = float(rates.dot(exponents * (growth + 1) - growth)) + (tilt * total.sigma) ** 2 / 2
        if abs(depth - goal) < DEPTH_TOLERANCE * goal:
            break
        if depth < goal:
            too_small = tilt
        else:
            too_large = tilt
        tilt = 2 * tilt if math.isinf(too_large) else (too_small + too_large) / 2
    mean = float(weights @ (rates * (growth + 1) - origin)) + total.shift + tilt * total.sigma**2
    return TiltAndMean(tilt, float(mean))
