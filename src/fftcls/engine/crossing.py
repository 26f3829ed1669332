"""The tail of one hypothesis at the point where that of another passes a level.

Every expected result is of this kind. For the band of CLs, the first hypothesis is background only:

    x: F_1(x) = level        expected CLs = F_2(x) / F_1(x)

F_1 and F_2 are the lower tails. Probability that is misplaced across x counts in both, in the known
ratio of the densities f_2 / f_1. So it matters only as far as it changes which outcome holds the
level, and a relative error of F_1 reaches the result multiplied by the *sensitivity*

    d ln F_2 / d ln F_1 = (f_2 / f_1) (F_1 / F_2)        less 1 if the ratio is wanted

The result holds the whole of the outcome at the level. So it jumps where the level passes the start
of a likely outcome, and if it is in doubt on which side the level lies, that step is the error.
"""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.engine.floating_point import LARGEST_EXPONENT, LOWEST_LOG, TINY
from fftcls.engine.fourier_series import FourierSeries
from fftcls.engine.per_row import PerRow, larger, smaller
from fftcls.engine.quantiles import Bracket, bracket_levels
from fftcls.engine.tails import LogTails, Tilted

# A bracket is sqrt(rtol) wide, on the scale over which the densities change: 1, or this part of
# the range if that is less. Calibrated. The error of the straight line across it is counted.
_SCALES_IN_RANGE = 30
_CHORD_ERROR = 1 / 8  # derived: a chord of length h lies up to f'' h^2 / 8 from its curve
_LARGEST_LOG_SENSITIVITY = 20.0  # calibrated: a guard, where F_2 vanishes
# Derived: the error of F_1 is five standard deviations (see `fourier_series`), and this is three.
_SHARE_IN_DOUBT = 0.6
_LOOK_AHEAD = np.linspace(0, 1, 33)[1:]  # calibrated: points, even in the logarithm of the distance


class Wanted(enum.Enum):
    """What must be precise. It differs where the level falls within one outcome."""

    BEFORE = "the second tail without that outcome"
    INCLUDED = "the second tail with it"
    RATIO = "the second tail over the first, both with it"


class Crossings(NamedTuple):
    """For each level."""

    x: Floats
    log_first: Floats  # ln F_1, which at a jump differs from the level
    log_second: Floats  # ln F_2
    log_first_upper: Floats  # the upper tail of the first hypothesis
    rel_error: Floats  # of what is wanted


class _End(NamedTuple):
    """At one end of a bracket: the logarithms of F_1, F_2 and their absolute errors."""

    first: float
    second: float
    first_error: float
    second_unshared_error: float


def find_crossings(
    tilted: Tilted,
    levels: Floats,
    rtol: float,
    wanted: Wanted,
    near: float | None = None,
    scale: float = math.inf,
) -> Crossings:
    """For a sum of one row and two hypotheses. `near` is the point that a tilt was made for.

    Where x itself must be precise, give the `scale` of the finest steps of F_1.
    """
    distribution, wanted_levels = tilted.distribution, levels.tolist()
    probe = _Probe(tilted, wanted)
    scale = min(1.0, scale, (distribution.high - distribution.low) / _SCALES_IN_RANGE)
    width, known = scale * math.sqrt(rtol), None
    if isinstance(distribution, FourierSeries):
        grid, log_first = tilted.log_lower_on_grid(0)
        known = grid, np.exp(log_first)
    brackets = bracket_levels(
        probe, distribution, tilted.shift, wanted_levels, width, rtol, near, known
    )
    ends = probe.at_ends(brackets)
    found = [
        _crossing(tilted, level, bracket, ends[bracket.below], ends[bracket.above], rtol, wanted)
        for level, bracket in zip(wanted_levels, brackets, strict=True)
    ]
    return Crossings(*np.array(found).T)


def estimate_crossings(tilted: Tilted, levels: Floats) -> Crossings:
    """The same, read off the grid of a plain series. It is quick, but its error is unknown."""
    (grid, log_first), (_, log_second) = (tilted.log_lower_on_grid(each) for each in (0, 1))
    x = np.interp(levels, np.maximum.accumulate(np.exp(log_first)), grid)
    errors = np.full(len(levels), math.inf)
    return Crossings(x, np.log(levels), np.interp(x, grid, log_second), np.log1p(-levels), errors)


class _Probe:
    """The `Probe` of F_1. It keeps what it finds in a plain series, for the ends of brackets."""

    def __init__(self, tilted: Tilted, wanted: Wanted) -> None:
        self._tilted, self._wanted = tilted, wanted
        self._is_plain = isinstance(tilted.distribution, FourierSeries)  # which ignores shares
        self._ends: dict[float, _End] = {}

    def __call__(self, points: Floats, shares: Floats) -> tuple[Floats, Floats]:
        if self._is_plain:
            tails = self._tilted.at(points)
            self._keep(points, tails)
            return np.exp(tails.lower[0, 0]), shares
        log_first, log_second = self._tilted.rough_log_lower(points, shares)
        sensitivity = _sensitivity(self._tilted, points, log_first, log_second, self._wanted)
        return np.exp(log_first), sensitivity

    def at_ends(self, brackets: list[Bracket]) -> dict[float, _End]:
        """By their points."""
        ends = [(x, each.share) for each in brackets for x in (each.below, each.above)]
        if not all(x in self._ends for x, _ in ends):
            points, shares = np.array(ends).T
            self._keep(points, self._tilted.at(points, shares))
        return self._ends

    def _keep(self, points: Floats, tails: LogTails) -> None:
        logs = *tails.lower[0].tolist(), tails.error[0, 0].tolist()
        ends = map(_End, *logs, tails.unshared_error[0, 1].tolist())
        self._ends.update(zip(points.tolist(), ends, strict=True))


def _crossing(
    tilted: Tilted,
    level: float,
    bracket: Bracket,
    below: _End,
    above: _End,
    rtol: float,
    wanted: Wanted,
) -> tuple[float, ...]:
    """The fields of `Crossings`, for one level."""
    # Interpolate across the bracket. At a jump, take one end of it.
    jump, width = bracket.jump, bracket.above - bracket.below
    at_below, at_above = math.exp(below.first), math.exp(above.first)
    enclosed = at_above - at_below
    fraction = float(wanted is not Wanted.BEFORE)
    if not jump:
        fraction = min(max((level - at_below) / (enclosed + TINY), 0.0), 1.0)
    x = bracket.below + fraction * width
    log_first = _log_between(below.first, above.first, fraction)
    log_second = _log_between(below.second, above.second, fraction)
    first = math.exp(log_first)
    not_upper = at_below if jump else first
    log_upper = -math.inf if not_upper >= 1 else math.log1p(-not_upper)

    # The relative error of F_1, and how far the level that it attains is in doubt.
    misplaced = _exp(max(below.first_error, above.first_error)) / level
    off_level, step = abs(first / level - 1), 0.0
    if not tilted.distribution.continuous:
        off_level += enclosed / level
        doubt = _SHARE_IN_DOUBT * misplaced * level
        step = _step_in_doubt(tilted, level, bracket, (at_below, at_above), doubt, wanted) / level
    sensitivity = float(_sensitivity(tilted, x, log_first, log_second, wanted))
    error = max(misplaced + (0.0 if jump else off_level), step) * sensitivity
    error += _exp(max(below.second_unshared_error, above.second_unshared_error) - log_second)

    # Two more errors come from f_2 / f_1 = exp(x) not being constant. Making up for misplaced
    # probability moves x, and the straight line ignores how the ratio changes within the bracket.
    moved = misplaced * level * width / (abs(enclosed) + TINY)
    chord = 0.0 if jump else abs(enclosed) / level * min(width, 1.0) * _CHORD_ERROR
    error += (misplaced * min(moved, 1.0) + chord) * (sensitivity + 1)

    if wanted is Wanted.BEFORE:
        if jump and log_second == -math.inf and misplaced < rtol:
            error = 0.0  # nothing lies before the first outcome, so that 0 is exact
    elif not tilted.distribution.continuous:
        x = bracket.above  # an outcome that was not singled out lies at or below it
    return x, log_first, log_second, log_upper, error


def _step_in_doubt(
    tilted: Tilted,
    level: float,
    bracket: Bracket,
    at_ends: tuple[float, float],
    doubt: float,
    wanted: Wanted,
) -> float:
    """How far F_1 at the crossing could jump, if the level were off by `doubt` either way."""
    # An outcome that is included lies ahead of the level, and one that is left out behind it.
    side = -1 if wanted is Wanted.BEFORE else 1
    behind, ahead = (side * (end - level) for end in at_ends[::side])
    step = ahead - behind if bracket.jump and -behind < doubt else 0.0
    if ahead < doubt:  # a likely outcome may start just ahead
        start = bracket.above if side > 0 else bracket.below
        width = bracket.above - bracket.below + TINY
        extent = tilted.distribution.high - tilted.distribution.low
        points = start + side * width * (extent / width) ** _LOOK_AHEAD
        log_first, _ = tilted.rough_log_lower(points, np.full(len(points), bracket.share))
        beyond = side * (np.exp(log_first) - level)
        step = max(step, float(beyond[np.argmax(beyond >= doubt)]))
    return step


def _sensitivity(
    tilted: Tilted, x: PerRow, log_first: PerRow, log_second: PerRow, wanted: Wanted
) -> PerRow:
    """The relative change of what is wanted, for a relative change of F_1. Numbers, or arrays."""
    log_ratio = larger(log_first, LOWEST_LOG) - larger(log_second, LOWEST_LOG)
    of_second = np.exp(smaller(tilted.log_density_ratio(x) + log_ratio, _LARGEST_LOG_SENSITIVITY))
    return abs(of_second - float(wanted is Wanted.RATIO))


def _log_between(log_below: float, log_above: float, fraction: float) -> float:
    """Interpolate linearly between two numbers that are given by their logarithms."""
    if fraction in (0.0, 1.0) or log_below == log_above:
        return log_above if fraction else log_below
    top = max(log_below, log_above)
    below, above = math.exp(log_below - top), math.exp(log_above - top)
    return top + math.log((1 - fraction) * below + fraction * above)


def _exp(log_error: float) -> float:
    return math.exp(min(log_error, LARGEST_EXPONENT))
