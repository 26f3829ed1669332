"""Find where a probability that toys estimate falls through a level.

One set of toys serves a range of values of the variable x, such as mu: they are reweighted to
each, and fitted again. On those toys the probability p is an ordinary function of x, whose
crossing is found by interpolation. Toys are added until

    relative error of x = (relative error of p) / |d ln p / d ln x|

meets the tolerance. If the crossing lies outside the range, new toys are thrown nearer to it.

The search works on miss = ln(ln p / ln level) against ln x. For CLs against mu that is nearly a
line, of slope 1 at low counts and up to 2 at high counts, or steeper after a large excess.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, Protocol

from fftcls.calculators.frequentist.estimates import Error

# All calibrated. They steer the search, whose error is reported whatever they are.
_RANGE = 0.35  # that one set of toys serves, on either side: both in ln x and in the miss
_LEAST_STEP = 0.06  # in the miss, so that the slope is measured well
_LEAST_SLOPE = 0.02
_ROUGHEST = 0.15  # error of p, beyond which it cannot be turned into one of x by a slope
_ROUGH = 1.5  # times the tolerance: with a larger error, more toys come before a finer search
_ROOT_SHARE = 1 / 6  # of rtol, that the interpolation may leave
_MOST_ATTEMPTS = 25
_FARTHEST = 1e6  # from the guess, as a factor


class ToyCurve(Protocol):
    """p against x, on one set of toys."""

    def log_p(self, x: float, /) -> tuple[float, Error]: ...

    def grow(self, error: Error, rtol: float) -> bool: ...


class Root(NamedTuple):
    x: float  # infinite if p never falls to the level
    rel_error: float
    slope: float  # of the miss against ln x


class _Knot(NamedTuple):
    log_x: float
    miss: float  # positive where p is below the level
    error: Error  # of p


def find_root(
    curve_near: Callable[[float, int], ToyCurve],
    guess: float,
    slope: float,
    log_level: float,
    rtol: float,
    is_hopeless: Callable[[float], bool] = lambda x: False,
    is_possible: Callable[[float], bool] = lambda x: True,
) -> Root:
    """`curve_near(x, attempt)` throws new toys.

    No root lies beyond an x that `is_hopeless`, and p exists only up to the last x that
    `is_possible`. The guess must be possible.
    """
    centre, below, above = math.log(guess), -math.inf, math.inf
    possible, ceiling = centre, math.inf
    for attempt in range(_MOST_ATTEMPTS):
        reach = _RANGE / max(slope, 1.0)
        if math.isinf(ceiling) and not is_possible(math.exp(centre + reach)):
            ceiling = _last_possible(is_possible, possible, centre + reach, rtol)
        possible = centre = min(centre, ceiling)
        if centre > math.log(_FARTHEST * guess) or is_hopeless(math.exp(centre)):
            return Root(math.inf, 0.0, slope)
        span = centre - reach, centre, min(centre + reach, ceiling)
        search = _OnOneSet(curve_near(math.exp(centre), attempt), span, slope, log_level, rtol)
        found, slope = search.run(), search.slope
        if isinstance(found, Root):
            return found
        if found.miss < 0 and found.log_x == ceiling:
            return Root(math.inf, 0.0, slope)
        below, above = (found.log_x, above) if found.miss < 0 else (below, found.log_x)
        stride = 0.7 * (1 + attempt)
        centre = found.log_x + min(max(-found.miss / slope, -stride), stride)
        if math.isfinite(above - below) and not below < centre < above:
            centre = (below + above) / 2
    return Root(math.exp(centre), max(abs(above - below), 1.0), slope)


def _last_possible(
    is_possible: Callable[[float], bool], low: float, high: float, rtol: float
) -> float:
    while high - low > _ROOT_SHARE * rtol:
        middle = (low + high) / 2
        low, high = (middle, high) if is_possible(math.exp(middle)) else (low, middle)
    return low


class _OnOneSet:
    """The search on one set of toys. Its `span` is the least, the first and the largest ln x."""

    def __init__(
        self,
        curve: ToyCurve,
        span: tuple[float, float, float],
        slope: float,
        log_level: float,
        rtol: float,
    ) -> None:
        self._curve, self._depth, self._rtol, self.slope = curve, -log_level, rtol, slope
        self._low, self._centre, self._high = span

    def run(self) -> Root | _Knot:
        """The root, or the knot beyond which it lies."""
        log_x, has_slope = self._centre, False
        while True:
            first = self._knot(log_x)
            # Near the root, a second knot says nothing yet that the earlier toys have not.
            is_early = has_slope and self._is_rough(first) and self._may_be_root(first)
            if is_early and self._curve.grow(first.error, self._tolerance()):
                continue
            knots, has_slope = self._bracketed(first), True
            nearest = min(knots, key=lambda knot: abs(knot.miss))
            if (knots[-1].miss < 0) == (knots[0].miss < 0):
                end = knots[-1]
                if not self._may_be_root(end) or not self._curve.grow(
                    end.error, end.error.total / 2
                ):
                    return end
                log_x = end.log_x
                continue
            if self._is_rough(nearest):
                log_x = nearest.log_x  # where the toys so far are fitted already
                if self._curve.grow(nearest.error, self._tolerance()):
                    continue
            root, nearest = self._narrowed(knots)
            is_precise = root.rel_error <= self._rtol and nearest.error.total <= _ROUGHEST
            if is_precise or not self._curve.grow(nearest.error, self._tolerance(root.slope)):
                return root
            log_x = nearest.log_x

    def _is_rough(self, knot: _Knot) -> bool:
        return knot.error.total > _ROUGH * self._tolerance()

    def _may_be_root(self, knot: _Knot) -> bool:
        return not abs(knot.miss) * self._depth > knot.error.total

    def _tolerance(self, slope: float | None = None) -> float:
        """That of p."""
        share = math.sqrt(1 - (2 * _ROOT_SHARE) ** 2)
        return min(share * self._rtol * (slope or self.slope) * self._depth, _ROUGHEST)

    def _knot(self, log_x: float) -> _Knot:
        log_p, error = self._curve.log_p(math.exp(log_x))
        # Far from the level, only the direction matters, and p may come out as 0 or 1.
        ratio = 1.0 if math.isnan(log_p) else min(max(-log_p / self._depth, 1e-3), 1e3)
        return _Knot(log_x, math.log(ratio), error)

    def _bracketed(self, first: _Knot) -> list[_Knot]:
        """Step towards the root until the last two knots enclose it, or the range ends."""
        knots = [first]
        direction = 1.0 if knots[0].miss < 0 else -1.0
        end = self._high if direction > 0 else self._low
        if abs(knots[0].miss) > 2 * _RANGE:
            return knots
        while (knots[-1].miss < 0) == (knots[0].miss < 0) and knots[-1].log_x != end:
            last = knots[-1]
            step = max(1.3 * abs(last.miss), _LEAST_STEP) / self.slope
            is_inside = step < abs(end - last.log_x)
            knots.append(self._knot(last.log_x + direction * step if is_inside else end))
            if (
                abs(knots[-1].log_x - knots[0].log_x) * self.slope > _LEAST_STEP / 2
                or not is_inside
            ):
                self.slope = max(_secant(knots[0], knots[-1]), self.slope / 3, _LEAST_SLOPE)
        return knots

    def _narrowed(self, knots: list[_Knot]) -> tuple[Root, _Knot]:
        """Close in on the root between the last two knots. With discrete outcomes, p may jump."""
        low, high = sorted(knots[-2:], key=lambda knot: knot.log_x)
        slope, steps = self.slope, 0
        while True:
            nearest = min(low, high, key=lambda knot: abs(knot.miss))
            left = min(abs(nearest.miss) / slope, (high.log_x - low.log_x) / 2)
            if left <= _ROOT_SHARE * self._rtol and (steps or left <= _ROOT_SHARE * self._rtol / 2):
                break
            knot = self._knot(
                (low.log_x + high.log_x) / 2 if steps % 2 else _interpolated(low, high)
            )
            low, high = (knot, high) if knot.miss < 0 else (low, knot)
            knots, steps = [*knots, knot], steps + 1
            if steps > 1:  # the line was a poor guide: a jump must not pass for a steep slope
                ordered = sorted(knots, key=lambda knot: knot.log_x)
                slope = max(min(_secant(*pair) for pair in pairwise(ordered)), self.slope / 4)
        error = math.hypot(nearest.error.total / self._depth / slope, 2 * left)
        is_jump = left < abs(nearest.miss) / slope
        log_x = (low.log_x + high.log_x) / 2 if is_jump else _interpolated(low, high)
        return Root(math.exp(log_x), error, slope), nearest


def _secant(first: _Knot, second: _Knot) -> float:
    return (second.miss - first.miss) / ((second.log_x - first.log_x) or 1e-300)


def _interpolated(first: _Knot, second: _Knot) -> float:
    return first.log_x - first.miss / _secant(first, second)
