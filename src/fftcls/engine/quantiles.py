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


class _Search:
    """The nearest points so far on each side of one level."""

    def __init__(self, level: float, low: _Point, high: _Point) -> None:
        self.level, self.low, self.high = level, low, high

    @property
    def width(self) -> float:
        return self.high.x - self.low.x

    def narrow(self, points: Floats, cdf: Floats, shares: Floats) -> None:
        """Move the ends to the first crossing among these points, which lie between them."""
        reached = (cdf >= self.level).nonzero()[0]
        first = int(reached[0]) if len(reached) else len(cdf)
        if first > 0:
            self.low = _point(points, cdf, shares, first - 1)
        if first < len(cdf):
            self.high = _point(points, cdf, shares, first)

    def sections(self, count: int, outcomes: Outcomes | None, resolution: float) -> Floats:
        """Even steps, and both sides of the likeliest `outcomes`, since F may jump at one."""
        low, high = self.low.x, self.high.x
        points = low + np.arange(1, count) * (self.width / count)
        if outcomes is None:
            return points
        first, last = outcomes.values.searchsorted((low + resolution, high - resolution))
        likeliest = outcomes.probabilities[0, first:last].argsort()[
            -1 - count // _SECTIONS_PER_OUTCOME :
        ]
        values = outcomes.values[first:last][likeliest]
        return np.sort(np.concatenate([points, values - resolution, values + resolution]))

    def around_normal_guess(self, width: float, rtol: float) -> Floats:
        """Two points that enclose the crossing if the distribution is nearly normal there."""
        low, high = self.low, self.high
        z_low, z_high, z_level = (
            float(ndtri(min(max(each, TINY), _NEARLY_ONE)))
            for each in (low.cdf, high.cdf, self.level)
        )
        guess = low.x + self.width * (z_level - z_low) / (z_high - z_low + TINY)
        rise = (high.cdf - low.cdf) / self.level
        width = min(width, math.sqrt(_AREA_OF_GUESS * rtol * self.width / (rise + TINY)))
        half = _HALF_WIDTH * width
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
        searches = _first_searches(grid, *probe(grid, np.zeros(len(grid))), levels, near)
    else:
        searches = _first_searches(*known, np.zeros(len(known[0])), levels, near)

    outcomes = None
    if not (distribution.continuous or isinstance(distribution, Discrete)):
        pruning = Pruning(_SHARE_OF_RTOL * rtol * min(levels), _MOST_OUTCOMES_KNOWN, 0.0)
        if outcomes := likeliest_outcomes(distribution, pruning):
            outcomes = outcomes._replace(values=outcomes.values + shift)

    def is_at_a_jump(search: _Search) -> bool:
        return search.width <= _WIDTH_OF_A_JUMP * resolution

    def is_finished(search: _Search) -> bool:
        if is_at_a_jump(search):
            return True
        enclosed = (search.high.cdf - search.low.cdf) / search.level
        if distribution.continuous:  # a steep rise bends the curve that is to be interpolated
            return search.width <= width and enclosed * search.width <= _MOST_AREA * rtol
        return search.width <= width and not enclosed * search.high.share > _SHARE_OF_RTOL * rtol

    for round_ in range(_MOST_ROUNDS):
        active = [search for search in searches if not is_finished(search)]
        if not active:
            break
        if distribution.continuous and round_ < _GUESSES:
            trials = [search.around_normal_guess(width, rtol) for search in active]
        else:
            trials = [search.sections(sections, outcomes, resolution) for search in active]
        # Precision is wasted while a bracket is still wide.
        shares = [0.0 if each.width > width else min(each.high.share, 1.0) for each in active]
        points, sizes = np.concatenate(trials), [len(each) for each in trials]
        cdf, matter = probe(points, np.array(shares).repeat(sizes))
        for search, size, end in zip(active, sizes, accumulate(sizes), strict=True):
            own = slice(end - size, end)
            search.narrow(points[own], cdf[own], matter[own])

    brackets = []
    for search in searches:
        jump = is_at_a_jump(search)
        # An end may have come to rest on the outcome itself.
        margin = resolution if jump and not isinstance(distribution, Discrete) else 0.0
        below, above = search.low.x - margin, search.high.x + margin
        share = min(search.high.share, 1.0)
        brackets.append(Bracket(below, above, jump and not distribution.continuous, share))
    return brackets


def _first_grid(distribution: Distribution, resolution: float, sections: int) -> Floats:
    """Both sides of every outcome if those are known, and else even steps."""
    if isinstance(distribution, Discrete):
        values = distribution.values
        return np.sort(np.concatenate([values - resolution, values + resolution]))
    low, high = distribution.low - resolution, distribution.high + resolution
    return low + np.arange(2 * sections) * ((high - low) / (2 * sections - 1))


def _first_searches(
    grid: Floats, cdf: Floats, shares: Floats, levels: Sequence[float], near: float | None
) -> list[_Search]:
    """From the grid points just below and just above each level."""
    cdf[0], cdf[-1] = 0.0, 1.0  # what lies outside the range is part of the error
    searches = []
    for level in levels:
        reached = cdf >= level
        above = int(reached.argmax())
        if near is not None:
            crossings = (np.flatnonzero(reached[1:] & ~reached[:-1]) + 1).tolist()
            above = min(crossings, key=lambda each: abs(grid[each] - near), default=above)
        above = max(above, 1)
        low, high = _point(grid, cdf, shares, above - 1), _point(grid, cdf, shares, above)
        searches.append(_Search(level, low, high))
    return searches


def _point(points: Floats, cdf: Floats, shares: Floats, index: int) -> _Point:
    return _Point(points.item(index), cdf.item(index), shares.item(index))
