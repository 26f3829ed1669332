"""The distribution of the statistic under one hypothesis, averaged over the priors.

    F(x) = integral of P(X <= x | theta) prior(theta) d theta

An expected result needs F_2 under one hypothesis at the x where F_1 under another equals a level.
That x is located with few draws, and both tails are then measured near it with many. The last small
step to the level follows the curve of ln F_2 against ln F_1, which is nearly straight.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fftcls.arrays import Floats
from fftcls.calculators.hybrid.averaging import Average, Averaged
from fftcls.calculators.hybrid.conditional_tails import (
    AS_DRAWN,
    tails_of_draws,
)
from fftcls.calculators.hybrid.draws import Draws, PriorShift
from fftcls.calculators.hybrid.nominal_statistic import DrawnStatistic
from fftcls.calculators.hybrid.prior_shift import shift_for_point, shift_for_quantile
from fftcls.engine.bin_probabilities import bin_probabilities
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.infinite_weights import InfiniteWeightEvents
from fftcls.engine.quantiles import bracket_levels
from fftcls.engine.tails import Tilted
from fftcls.engine.tilt import saddle_point

# All constants here are calibrated. What they leave imprecise is counted in the error.
# Locating a quantile:
_LOCATING_POINTS = 4  # in each replicate
_LOCATING_LOOSENESS = 5  # times rtol
_MOST_ATTEMPTS = 6
_BRACKETS_IN_RANGE = 1000
_UNTILTED_SIGMAS = 2.5  # a draw needs no tilt within this many of its standard deviations
_RETILT_DISTANCE = 0.4  # of that distance
_OUTER_SIGMAS = 0.1  # from the bracket to the outer two points
_ROUGH_RTOL = 0.03  # of the smaller tail, in a first check of the bracket
_SMOOTH_MISS, _DISCRETE_MISS = 0.02, 2  # of the level by a bracket: of that tail; and times rtol
_ODDS_WITHOUT_TIGHTENING = 3  # of the lower tail to the upper one
# The factors by which the tolerance of each hypothesis is tightened:
_FIRST_TIGHTENING, _SECOND_TIGHTENING = 2.0, 1.6
_FIRST_TIGHTENING_PER_SHORTFALL, _SECOND_TIGHTENING_AGAIN = 3, 2.0
_SHARE_OF_SAMPLING = 0.95  # of rtol; the rest is for the step to the level
_LEAST_IMPROVEMENT, _LEAST_SHARE = 0.9, 0.3  # of an error, for more draws to be worth while
_HOPELESS_SHORTFALL = 20
_LEAST_LOG_STEP = 1e-6  # of F_1, from which a slope can be read
# Distributions, which are for plots:
_PLOT_POINTS, _PLOT_POINTS_AT_ONCE, _PLOT_RTOL = 64, 16, 1e-2

# The four ascending points around a quantile.
_FAR_BELOW, _BELOW, _ABOVE, _FAR_ABOVE = range(4)


class Quantile(NamedTuple):
    """Where a lower tail passes a level: between the middle two of four points."""

    points: Floats
    jump: bool  # whether it does so at a single outcome
    average: Average


class Crossing(NamedTuple):
    """The lower tails of two hypotheses, where the first passes a level."""

    x: float
    log_first: float
    log_second: float
    rel_error: float
    is_smooth: bool = False  # whether no single outcome matters


class _Bracket(NamedTuple):
    below: float
    above: float
    jump: bool
    cdf_above: float  # by the few draws that located it


class Marginal:
    """F, to the relative error `rtol`."""

    def __init__(self, statistic: DrawnStatistic, draws: Draws, rtol: float) -> None:
        self._statistic, self._draws, self.rtol = statistic, draws, rtol

    def tighter(self, factor: float) -> Marginal:
        return Marginal(self._statistic, self._draws, self.rtol / factor)

    def average(self, points: Floats, seen: float = 0.0, with_upper: bool = False) -> Average:
        """The tails at nearby points. The upper one meets a tolerance only if asked for."""
        shift = shift_for_point(self._statistic, float(points[len(points) // 2]))
        return Average(self._draws, shift, self._statistic, points, seen, with_upper, self.rtol)

    def point_at(self, sigmas: float) -> float:
        """About the value that lies `sigmas` from the middle."""
        return shift_for_quantile(self._statistic, sigmas).point

    def probabilities(self, edges: Floats) -> Floats:
        """The probability between ascending values."""
        gradient = shift_for_quantile(self._statistic, 0.0).gradient
        unshifted = PriorShift(np.zeros(self._draws.size), gradient, 0.0)
        means = []
        for z, _ in self._draws.around(unshifted, 0, _PLOT_POINTS, _PLOT_POINTS_AT_ONCE):
            total, infinite = self._statistic.at(z)
            untilted = np.zeros((1, len(z)))
            rows = bin_probabilities(total, untilted, AS_DRAWN, edges, _PLOT_RTOL)[:, 0]
            means.append(np.exp(-np.ravel(infinite.rate)) @ rows / len(z))
        return np.asarray(np.mean(means, axis=0))

    def quantile(self, level: float) -> Quantile | None:
        """Locate it with few draws, then measure it with many. None if it is at -infinity."""
        shift = shift_for_quantile(self._statistic, float(ndtri(level)))
        z, log_weights = self._draws.first_around(shift, _LOCATING_POINTS)
        total, infinite = self._statistic.at(z)
        weights = np.exp(log_weights) / len(z)
        if weights @ np.exp(np.ravel(infinite.lower_tail(-math.inf))) >= level:
            return None
        sigmas = np.sqrt(total.moments().variance)
        usual_sigma = float(np.median(sigmas))
        # In the upper tail, x depends on the last digits of the lower one.
        precise = self.tighter(max(level / (1 - level) / _ODDS_WITHOUT_TIGHTENING, 1.0))
        smaller_tail = min(level, 1 - level) / level  # relative to the lower one

        point = tilted_for = shift.point
        tilted, rough_level = self._tilted_towards(total, point), level
        for _ in range(_MOST_ATTEMPTS):
            if abs(point - tilted_for) > _RETILT_DISTANCE * _UNTILTED_SIGMAS * usual_sigma:
                tilted, tilted_for = self._tilted_towards(total, point), point
            locate = partial(self._locate, tilted, infinite, weights, rough_level, point)
            (below, above, jump, rough_cdf), _ = tilted.refined(locate)
            margin = _OUTER_SIGMAS * usual_sigma
            points = np.array([below - margin, below, above, above + margin])
            if tilted.distribution.continuous:  # then the points lie where the shift was aimed
                average = Average(
                    self._draws, shift, self._statistic, points, 0.0, False, precise.rtol
                )
            else:
                average = precise.average(points)
            # Many draws are spent only where few agree, and only to tell which outcome it is.
            rough = max(_ROUGH_RTOL * smaller_tail, precise.rtol)
            tails = average.refined(rough)
            miss = self._miss_allowed(tilted, jump, smaller_tail)
            if _encloses(tails, level, miss) and not tilted.distribution.continuous:
                tails = average.refined(precise.rtol)
            if _encloses(tails, level, miss):
                break
            cdf_above = math.exp(tails.lower[_ABOVE])
            # The few draws are off here by a known amount, so ask them for a level that allows
            # for it: by a factor in the lower tail, and by a difference in the upper one.
            point = above
            if level < 0.5:
                rough_level = level * rough_cdf / cdf_above
            else:
                rough_level = level + rough_cdf - cdf_above
        return Quantile(points, jump, average)

    def _tilted_towards(self, total: CompoundPoisson, point: float) -> Tilted:
        """Only the draws far from `point` get a tilt, so that the others serve every point."""
        mean, variance = total.moments()
        reach = _UNTILTED_SIGMAS * np.sqrt(variance)
        far = np.abs(point - mean) > reach
        target = np.where(far, point - np.sign(point - mean) * reach, mean)
        tilt = saddle_point(total, target) * far
        return Tilted(total, tilt, AS_DRAWN, _LOCATING_LOOSENESS * self.rtol)

    def _miss_allowed(self, tilted: Tilted, jump: bool, smaller_tail: float) -> float:
        if tilted.distribution.continuous:
            return _SMOOTH_MISS * smaller_tail
        return 0.0 if jump else _DISCRETE_MISS * self.rtol

    def _locate(
        self,
        tilted: Tilted,
        infinite: InfiniteWeightEvents,
        weights: Floats,
        level: float,
        near: float,
    ) -> tuple[_Bracket, float]:
        """Where the weighted sum over the draws passes `level`, and the engine's relative error."""

        def cdf(points: Floats) -> Floats:
            log_lower = tails_of_draws(tilted, infinite, points, 0.0).lower
            if level < 0.5:
                return np.asarray(weights @ np.exp(log_lower))
            return np.asarray(1 + weights @ np.expm1(log_lower))  # the draws serve the upper tail

        def probe(points: Floats, shares: Floats) -> tuple[Floats, Floats]:
            return cdf(points), np.ones(len(points))

        distribution, rtol = tilted.distribution, _LOCATING_LOOSENESS * self.rtol
        width = (distribution.high - distribution.low) / _BRACKETS_IN_RANGE
        [found] = bracket_levels(probe, distribution, tilted.shift, [level], width, rtol, near)
        ends = np.array([found.below, found.above])
        errors = weights @ np.exp(np.minimum(tilted.at(ends).error[:, 0], 0.0)) / level
        return _Bracket(found.below, found.above, found.jump, float(cdf(ends)[1])), float(
            errors.max()
        )


def _encloses(tails: Averaged, level: float, miss: float) -> bool:
    """Whether the bracket holds the level, up to the relative `miss` and the error of the tails."""
    cdf_below, cdf_above = np.exp(tails.lower[[_BELOW, _ABOVE]])
    miss += float(tails.lower_error[_ABOVE])
    return bool(cdf_below * (1 - miss) < level <= cdf_above * (1 + miss))


def crossing_at(first: Marginal, second: Marginal, level: float, inclusive: bool) -> Crossing:
    """Where the lower tail of `first` passes `level`.

    If it does so at a single outcome, the tails hold that outcome only if `inclusive`.
    """
    rtol = first.rtol
    found = _crossing(
        first.tighter(_FIRST_TIGHTENING), second.tighter(_SECOND_TIGHTENING), level, inclusive, rtol
    )
    # The farther apart the hypotheses are, the more the engine's error in x costs.
    shortfall = found.rel_error / rtol
    if not 1 < shortfall < _HOPELESS_SHORTFALL:
        return found
    first = first.tighter(_FIRST_TIGHTENING_PER_SHORTFALL * shortfall)
    again = _crossing(first, second.tighter(_SECOND_TIGHTENING_AGAIN), level, inclusive, rtol)
    return min(found, again, key=lambda each: each.rel_error)


def _crossing(
    first: Marginal, second: Marginal, level: float, inclusive: bool, rtol: float
) -> Crossing:
    quantile = first.quantile(level)
    if quantile is None:
        return Crossing(-math.inf, math.log(level), -math.inf, 0.0)
    points, jump, average = quantile
    second_average = second.average(points)
    if not jump:
        of_first, of_second = _refined_together(average, second_average, _SHARE_OF_SAMPLING * rtol)
        is_smooth = average.is_smooth and second_average.is_smooth
        return _interpolated(points, of_first, of_second, level, is_smooth)
    of_first, of_second = average.refined(first.rtol), second_average.refined(second.rtol)
    end = _ABOVE if inclusive else _BELOW
    log_first, log_second = float(of_first.lower[end]), float(of_second.lower[end])
    error = float(of_second.lower_error[end])
    if inclusive:
        error = math.hypot(float(of_first.lower_error[end]), error)
    elif not log_second > -math.inf:  # nothing lies before the first outcome, so that 0 is exact
        error = 0.0
    return Crossing(float(points[end]), log_first, log_second, error)


def _refined_together(first: Average, second: Average, rtol: float) -> tuple[Averaged, Averaged]:
    """Add draws to whichever lowers the error of F_2 at the level more cheaply."""
    averages = first, second
    tails = [each.refined(math.inf) for each in averages]
    can_improve = [True, True]
    while any(can_improve):
        errors = np.array([each.lower_error[_ABOVE] for each in tails])
        at_level = errors * [_slope(*tails), 1.0]
        if not rtol < math.hypot(*at_level) < math.inf:
            break
        gains = at_level**2 / [each.draws for each in averages]
        chosen = int(np.argmax(np.where(can_improve, gains, -1.0)))
        if at_level[chosen] < _LEAST_SHARE * math.hypot(*at_level) and not all(can_improve):
            break  # the other one cannot be improved, and decides the error
        # Neither may exceed the tolerance by itself. Below that, one doubling at a time.
        wanted = errors[chosen] * min(rtol / at_level[chosen], _LEAST_IMPROVEMENT)
        tails[chosen] = averages[chosen].refined(wanted)
        can_improve[chosen] = bool(tails[chosen].lower_error[_ABOVE] <= wanted < errors[chosen])
    return tails[0], tails[1]


def _interpolated(
    points: Floats, first: Averaged, second: Averaged, level: float, is_smooth: bool
) -> Crossing:
    """Follow ln F_2 against ln F_1 to the level."""
    slope, steps = _slope(first, second), math.log(level) - first.lower
    end = _ABOVE if abs(steps[_ABOVE]) < abs(steps[_BELOW]) else _BELOW
    log_second, step_error = float(second.lower[end] + slope * steps[end]), 0.0
    if is_smooth and (curved := _along_smooth_curve(first, second, level)):
        log_second, step_error = curved
    elif not steps[_BELOW] >= 0 >= steps[_ABOVE]:  # the level lies outside the bracket
        step, wide = abs(float(steps[end])), _log_slope(first, second, _FAR_BELOW, _FAR_ABOVE)
        step_error = step * (abs(slope - wide) + step * max(slope, 1.0) ** 2)
    error = math.hypot(float(second.lower_error[_ABOVE]), slope * float(first.lower_error[_ABOVE]))
    return Crossing(float(points[end]), math.log(level), log_second, error + step_error, is_smooth)


def _slope(first: Averaged, second: Averaged) -> float:
    """d ln F_2 / d ln F_1 across the bracket, or if that does not tell, across the outer points."""
    local = _log_slope(first, second, _BELOW, _ABOVE)
    return local or _log_slope(first, second, _FAR_BELOW, _FAR_ABOVE) or 1.0


def _along_smooth_curve(
    first: Averaged, second: Averaged, level: float
) -> tuple[float, float] | None:
    """ln F_2 at the level, by a cubic in ln F_1; and its distance from a parabola, as its error."""
    distances = first.lower - math.log(level)
    if not (np.isfinite([distances, second.lower]).all() and (np.diff(distances) > 0).all()):
        return None
    nearest_first = np.argsort(np.abs(distances)).tolist()
    cubic, parabola = (  # by Lagrange's formula
        sum(
            second.lower[i]
            * math.prod(distances[j] / (distances[j] - distances[i]) for j in used if j != i)
            for i in used
        )
        for used in (nearest_first, nearest_first[:3])
    )
    return float(cubic), abs(float(cubic - parabola))


def _log_slope(first: Averaged, second: Averaged, low: int, high: int) -> float:
    """d ln F_2 / d ln F_1 between two of the points; 0 if they do not tell."""
    if not np.isfinite([first.lower[low], second.lower[low]]).all():
        return 0.0
    rise, run = second.lower[high] - second.lower[low], first.lower[high] - first.lower[low]
    return max(float(rise / run), 0.0) if run > _LEAST_LOG_STEP else 0.0
