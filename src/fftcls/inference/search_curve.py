"""The curve that `limit_search` follows: its points, and the slope and root that they give.

A point is the *miss* ln( ln CLs / ln(1 - cl) ) at one ln mu, and the limit lies where that is 0.
Lists of points have the smallest miss first.
"""

from __future__ import annotations

import math
from itertools import permutations
from typing import NamedTuple

# Calibrated. These only steer the search.
SLOPE_RANGE = (0.02, 50.0)
SCATTER_OF_ESTIMATES = 0.002
_CLEAR_FOR_SLOPE, _CLEAR_FOR_PARABOLA = 5, 20  # the rise between points, in units of their scatter
_STEPS_BEFORE_BISECTION = 3
# Calibrated, for the error of an interpolated limit: the largest miss to interpolate from, and the
# share of that step that counts beyond the measured curvature.
_LONGEST_INTERPOLATION, _STEP_IN_DOUBT = 0.03, 0.01


class CurvePoint(NamedTuple):
    log_mu: float
    miss: float  # positive where mu is excluded
    error: float  # of `miss`
    is_smooth: bool
    is_rough: bool

    @property
    def scatter(self) -> float:
        """How far it may lie off its neighbours' curve. Estimates share most of their errors."""
        return min(self.error, SCATTER_OF_ESTIMATES) if self.is_rough else self.error

    @property
    def is_in_doubt(self) -> bool:
        """Whether a precise test might fall on the other side of the level."""
        return self.is_rough and not abs(self.miss) > self.error


def next_trial(points: list[CurvePoint], slope: float, low: float, high: float, step: int) -> float:
    """The interpolated root, kept within a growing stride and within the bracket."""
    stride, best = 1.0 + step, points[0].log_mu
    trial = min(max(interpolated_root(points, slope), best - stride), best + stride)
    if math.isinf(high):
        return trial if trial > low else low + stride
    if math.isinf(low):
        return trial if trial < high else high - stride
    is_slow = step > _STEPS_BEFORE_BISECTION and step % 2
    return trial if low < trial < high and not is_slow else (low + high) / 2


def bracket_of(points: list[CurvePoint], barrier: float) -> tuple[float, float]:
    """The largest mu that is allowed, and the next one that is not, as logarithms."""
    low = max((point.log_mu for point in points if point.miss < 0), default=-math.inf)
    above = (point.log_mu for point in points if point.miss >= 0 and point.log_mu > low)
    return low, min(barrier, min(above, default=math.inf))


def slope_of(points: list[CurvePoint], default: float) -> float:
    """From the best point to the next one that is clear of their errors."""
    best = points[0]
    for other in points[1:]:
        rise, run = other.miss - best.miss, other.log_mu - best.log_mu
        is_clear = abs(rise) > _CLEAR_FOR_SLOPE * (best.scatter + other.scatter)
        if math.isfinite(rise) and is_clear and rise * run > 0:
            return min(max(rise / run, SLOPE_RANGE[0]), SLOPE_RANGE[1])
    return default


def parabola_at(
    below: CurvePoint, point: CurvePoint, above: CurvePoint
) -> tuple[float, float, float]:
    """At the middle `point`: the slope, its error, and the size of the second derivative."""
    left, right = point.log_mu - below.log_mu, above.log_mu - point.log_mu
    of_below, of_above = right / left / (left + right), left / right / (left + right)
    slope = of_below * (point.miss - below.miss) + of_above * (above.miss - point.miss)
    bend = (above.miss - point.miss) / right - (point.miss - below.miss) / left
    curvature = 2 * abs(bend) / (left + right)
    # The second derivative cancels in that slope. The next order is taken to be of its size.
    of_points = of_below * below.error + of_above * above.error
    of_points += abs(of_below - of_above) * point.error
    return slope, of_points + curvature * left * right / 2, curvature


def interpolation_error(points: list[CurvePoint], root: float, slope: float) -> float:
    """How far `root` may be off. Only a smooth curve can be trusted between its points."""
    best = points[0]
    if len(points) < 3 or abs(best.miss) > _LONGEST_INTERPOLATION:
        return math.inf
    if any(point.is_rough or not point.is_smooth for point in points[:3]):
        return math.inf
    curvature = abs(root - (best.log_mu - best.miss / slope))
    if not curvature:
        return math.inf
    return curvature + abs(root - best.log_mu) * (
        _STEP_IN_DOUBT + points[1].error / abs(points[1].miss)
    )


def interpolated_root(points: list[CurvePoint], slope: float) -> float:
    """The root of the parabola through the three best points, or else of the line."""
    best = points[0]
    linear = best.log_mu - best.miss / slope
    if len(points) < 3 or not math.isfinite(points[2].miss):
        return linear
    three = points[:3]
    if any(
        abs(a.miss - b.miss) <= _CLEAR_FOR_PARABOLA * a.scatter for a, b in permutations(three, 2)
    ):
        return linear
    curved = sum(
        a.log_mu * math.prod(b.miss / (b.miss - a.miss) for b in three if b is not a) for a in three
    )
    return curved if abs(curved - linear) < abs(linear - best.log_mu) else linear
