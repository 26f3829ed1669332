"""How far a limit of `profile` lies from that of LHC-style toys, measured on the model at hand.

`quick_cls` gives the toys' CLs at the limit. With the slope of CLs against mu, that says how far
the limit would move. The sample grows until it shows that the deviation is not harmless, or that
it is not serious. The measurement never changes the limit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from fftcls.calculators.profile.profile_calculator import ProfileCalculator
from fftcls.calculators.profile.quick_cls import QuickCLs

_FAR = 0.5  # beyond it, the slope at the limit says little about where the toys cross
# Calibrated: times its error, by which a deviation must fall short of serious. It is more than 1
# because a sample that misses the rare toys that disagree has a small error too.
_CAUTION = 1.8


class Tolerance(NamedTuple):
    """Deviations that need no warning, and that must have one. Between them, either will do."""

    harmless: float
    serious: float

    @property
    def threshold(self) -> float:
        return math.sqrt(self.harmless * self.serious)

    def error_that_decides(self, size: float) -> float:
        if size > self.threshold:
            return size - self.harmless
        return (self.serious - size) / _CAUTION


class Deviation(NamedTuple):
    """The limit of toys over that of `profile`, as a logarithm, and two standard errors."""

    log_ratio: float
    error: float

    def earns_a_warning(self, tolerance: Tolerance) -> bool:
        """A sample that stopped at its cap must still rule out what is serious."""
        size = abs(self.log_ratio)
        return size > tolerance.threshold or size + self.error > tolerance.serious

    def in_words(self) -> str:
        way = "higher" if self.log_ratio > 0 else "lower"
        if self.error > abs(self.log_ratio):
            return f"possibly off by {min(100 * (abs(self.log_ratio) + self.error), 100):.0f} %"
        if abs(self.log_ratio) > _FAR:
            return f"much {way}"
        change, error = 100 * abs(math.expm1(self.log_ratio)), 100 * min(self.error, 1.0)
        return f"about {change:.0f} +- {max(error, 1):.0f} % {way}"


def deviation_beyond(
    tolerance: Tolerance,
    calculator: ProfileCalculator,
    outcome: int | None,
    limit: float,
    slope: float,
    log_level: float,
    seed: int,
) -> Deviation | None:
    """The deviation, if it earns a warning. `slope` is that of ln(-ln CLs) against ln mu."""
    toys = QuickCLs(calculator, outcome, limit, seed)
    while True:
        log_cls, error = toys.log_cls(limit)
        log_ratio = -math.log(min(max(log_cls / log_level, 1e-3), 1e3)) / slope
        found = Deviation(log_ratio, error / (-log_level * slope))
        needed = tolerance.error_that_decides(abs(log_ratio))
        is_in_doubt = abs(log_ratio) <= tolerance.threshold and found.earns_a_warning(tolerance)
        if found.error <= needed or not toys.grow((found.error / needed) ** 2, is_in_doubt):
            break
    if not found.earns_a_warning(tolerance):
        return None
    # Where outcomes are discrete, CLs may jump across the level close by, whatever its slope.
    if abs(log_ratio) > tolerance.threshold and not len(calculator.fits.likelihood.normal):
        beside, _ = toys.log_cls(limit * math.exp(math.copysign(tolerance.threshold, log_ratio)))
        if (beside > log_level) != (log_ratio > 0):
            return None
    return found
