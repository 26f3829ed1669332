"""Find where a distribution function F passes given levels, also when it does so in a jump.

The quantile of a level p is the smallest x with F(x) >= p. It is enclosed between two points,

    F(below) < p <= F(above)

which are moved together by probing several points between them at a time. If they close in on a
single outcome, F jumps there, and the quantile is that outcome.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fftcls.arrays import Floats
from fftcls.engine.composite import likeliest_outcomes
from fftcls.engine.discrete import Discrete
from fftcls.engine.distribution import Distribution
from fftcls.engine.enumeration import Outcomes, Pruning
from fftcls.engine.floating_point import TINY

# Derived from double precision.
_RESOLUTION = 1e-11  # of the range: a hundred times the distance at which outcomes tie
_LEAST_RANGE = 1e-290
_NEARLY_ONE = 1 - 1e-16
_WIDTH_OF_A_JUMP = 2.5  # resolutions: one on each side of the outcome, and some for rounding
_HALF_WIDTH = 0.49  # just under a half, so that two points this far from a guess are close enough
# Calibrated.
_SHARE_OF_RTOL = 0.2  # that the probability left within a bracket may cost
_MOST_AREA = 3.0  # of rtol: the width of a bracket times the relative rise of a smooth F in it
_AREA_OF_GUESS = 1.0  # the same, as it is aimed for
_NUMBERS_PER_ROUND = 40_000
_FEWEST_SECTIONS, _MOST_SECTIONS = 3, 32
_MOST_OUTCOMES_KNOWN, _SECTIONS_PER_OUTCOME = 2**10, 4
_GUESSES = 2  # the rounds in which a smooth distribution is taken to be nearly normal
_MOST_ROUNDS = 60


class Bracket(NamedTuple):
    """Two points between which the distribution function passes a level."""

    below: float
    above: float
    jump: bool  # whether they enclose a single outcome
    share: float  # how much an error of the distribution function matters there


Probe = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""From points and their shares, to the distribution function and how much its errors matter."""


class _Point(NamedTuple):
    x: float
    cdf: float
    share: float


class _Goal(NamedTuple):
    """When a bracket is narrow enough."""

    width: float
    rtol: float
    resolution: float  # outcomes that are closer count as one
    continuous: bool


class _Search:
    """The nearest points so far on each side of one level."""

    def __init__(self, level: float, low: _Point, high: _Point, goal: _Goal) -> None:
        self._level, self._low, self._high, self._goal = level, low, high, goal

    @property
    def is_finished(self) -> bool:
        goal, width = self._goal, self._high.x - self._low.x
        if self._is_at_a_jump or width > goal.width:
            return self._is_at_a_jump
        if goal.continuous:  # a steep rise bends the curve that is to be interpolated
            return self._rise * width <= _MOST_AREA * goal.rtol
        return not self._rise * self._high.share > _SHARE_OF_RTOL * goal.rtol

    @property
    def share(self) -> float:
        """For the next points. Precision is wasted while a bracket is still wide."""
        return 0.0 if self._high.x - self._low.x > self._goal.width else min(self._high.share, 1.0)

    @property
    def _is_at_a_jump(self) -> bool:
        return self._high.x - self._low.x <= _WIDTH_OF_A_JUMP * self._goal.resolution

    @property
    def _rise(self) -> float:
        """Of F across the bracket, relative to the level."""
        return (self._high.cdf - self._low.cdf) / self._level

    def bracket(self, is_clear_of_outcomes: bool) -> Bracket:
        """An end may have come to rest on the outcome itself, unless it is known to be clear."""
        jump = self._is_at_a_jump
        margin = self._goal.resolution if jump and not is_clear_of_outcomes else 0.0
        below, above = self._low.x - margin, self._high.x + margin
        return Bracket(below, above, jump and not self._goal.continuous, self.share)

    def narrow(self, points: Floats, cdf: Floats, shares: Floats) -> None:
        """Move the ends to the first crossing among these points, which lie between them."""
        reached = (cdf >= self._level).nonzero()[0]
        first = int(reached[0]) if len(reached) else len(cdf)
        if first > 0:
            self._low = _point(points, cdf, shares, first - 1)
        if first < len(cdf):
            self._high = _point(points, cdf, shares, first)

    def sections(self, count: int, outcomes: Outcomes | None) -> Floats:
        """Even steps, and both sides of the likeliest `outcomes`, since F may jump at one."""
        low, high, resolution = self._low.x, self._high.x, self._goal.resolution
        points = low + np.arange(1, count) * ((high - low) / count)
        if outcomes is None:
            return points
        within = slice(*outcomes.values.searchsorted((low + resolution, high - resolution)))
        wanted = 1 + count // _SECTIONS_PER_OUTCOME
        values = outcomes.values[within][outcomes.probabilities[0, within].argsort()[-wanted:]]
        return np.sort(np.concatenate([points, values - resolution, values + resolution]))

    def around_normal_guess(self) -> Floats:
        """Two points that enclose the crossing if the distribution is nearly normal there."""
        low, high, width = self._low, self._high, self._high.x - self._low.x
        z_low, z_high, z_level = (
            float(ndtri(min(max(each, TINY), _NEARLY_ONE)))
            for each in (low.cdf, high.cdf, self._level)
        )
        guess = low.x + width * (z_level - z_low) / (z_high - z_low + TINY)
        at_this_rise = math.sqrt(_AREA_OF_GUESS * self._goal.rtol * width / (self._rise + TINY))
        half = _HALF_WIDTH * min(self._goal.width, at_this_rise)
        return np.array([max(guess - half, low.x), min(guess + half, high.x)])


def bracket_levels(
    probe: Probe,
    distribution: Distribution,
    shift: float,
    levels: Sequence[float],
    width: float,
    rtol: float,
    near: float | None = None,
    known: tuple[Floats, Floats] | None = None,
) -> list[Bracket]:
    """Narrow each bracket to `width`, and until no single outcome within it can matter.

    The variable is that of `distribution` plus `shift`. If F can be trusted only around `near`,
    the crossing closest to that is taken. `known` are points across the range and F there.
    """
    ends = distribution.low, distribution.high
    resolution = _RESOLUTION * max(ends[1] - ends[0], *map(abs, ends), _LEAST_RANGE)
    affordable = _NUMBERS_PER_ROUND // (distribution.cost * len(levels))
    sections = min(max(affordable, _FEWEST_SECTIONS), _MOST_SECTIONS)
    if known is None:
        grid = _first_grid(distribution, resolution, sections) + shift
        cdf, shares = probe(grid, np.zeros(len(grid)))
    else:
        (grid, cdf), shares = known, np.zeros(len(known[0]))
    cdf[0], cdf[-1] = 0.0, 1.0  # what lies outside the range is part of the error
    goal = _Goal(width, rtol, resolution, distribution.continuous)
    searches = [_Search(each, *_first_ends(grid, cdf, shares, each, near), goal) for each in levels]

    is_listed, outcomes = isinstance(distribution, Discrete), None
    if not (distribution.continuous or is_listed):
        pruning = Pruning(_SHARE_OF_RTOL * rtol * min(levels), _MOST_OUTCOMES_KNOWN, 0.0)
        if outcomes := likeliest_outcomes(distribution, pruning):
            outcomes = outcomes._replace(values=outcomes.values + shift)
    for round_ in range(_MOST_ROUNDS):
        if not (active := [search for search in searches if not search.is_finished]):
            break
        if distribution.continuous and round_ < _GUESSES:
            _narrow(probe, active, [search.around_normal_guess() for search in active])
        else:
            _narrow(probe, active, [search.sections(sections, outcomes) for search in active])
    return [search.bracket(is_clear_of_outcomes=is_listed) for search in searches]


def _narrow(probe: Probe, searches: list[_Search], trials: list[Floats]) -> None:
    """Probe the trial points of all searches at once."""
    points, sizes = np.concatenate(trials), [len(each) for each in trials]
    cdf, shares = probe(points, np.array([search.share for search in searches]).repeat(sizes))
    for search, size, end in zip(searches, sizes, accumulate(sizes), strict=True):
        own = slice(end - size, end)
        search.narrow(points[own], cdf[own], shares[own])


def _first_grid(distribution: Distribution, resolution: float, sections: int) -> Floats:
    """Both sides of every outcome if those are known, and else even steps."""
    if isinstance(distribution, Discrete):
        values = distribution.values
        return np.sort(np.concatenate([values - resolution, values + resolution]))
    low, high = distribution.low - resolution, distribution.high + resolution
    return low + np.arange(2 * sections) * ((high - low) / (2 * sections - 1))


def _first_ends(
    grid: Floats, cdf: Floats, shares: Floats, level: float, near: float | None
) -> tuple[_Point, _Point]:
    """The grid points just below and just above the level."""
    reached = cdf >= level
    above = max(int(reached.argmax()), 1)
    if near is not None:
        crossings = (np.flatnonzero(reached[1:] & ~reached[:-1]) + 1).tolist()
        above = min(crossings, key=lambda each: abs(grid[each] - near), default=above)
    return _point(grid, cdf, shares, above - 1), _point(grid, cdf, shares, above)


def _point(points: Floats, cdf: Floats, shares: Floats, index: int) -> _Point:
    return _Point(points.item(index), cdf.item(index), shares.item(index))
