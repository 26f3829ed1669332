"""The short way to a tail or a quantile, for a sum whose normal term ends its series early.

That term multiplies the coefficient c_k of `fourier_series` by exp(-(2 pi k sigma / P)^2 / 2). So
the series can simply stop, and needs no taper and no search for structure that it cannot show. If
that factor is below e at the first term left out, the rest adds less than e to the integral

    I(y) = c_0 (1 - exp(-d u)) / d
           + 2 Re sum_{k > 0} c_k (exp(-2 pi i k u) - exp(-d u)) / (d - 2 pi i k)

The symbols are those of `fourier_series`, and the tilt is undone as in `tails`. Most models with
nuisance parameters are of this kind.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fftcls.arrays import Complexes
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.floating_point import TINY, TINY_FACTOR
from fftcls.engine.fourier_series import Window, fourier_coefficients
from fftcls.engine.planning import error_floor
from fftcls.engine.tails import LogTails
from fftcls.engine.tilt import cumulant, tilted_rates

# All chosen. What is left out, and how far a quantile misses its level, are counted in the error.
_NEGLIGIBLE_SHARE, _LOOSEST_RTOL = 1e-4, 1e-3  # of rtol, or of this one if that is less
_FEWEST_TERMS, _MOST_TERMS = 2**4, 2**10
_NEAR_LEVEL = 0.01  # of the same
_MOST_STEPS = 60


class Quantile(NamedTuple):
    x: float
    cdf: float  # at x
    rel_error: float  # by which the true distribution function at x may differ from the level


class DampedSeries:
    """A sum of one row under a tilt. Get it from `damped_series`."""

    def __init__(
        self, total: CompoundPoisson, tilt: float, tilted: CompoundPoisson, plan: _Plan
    ) -> None:
        self._total, self._tilt, self._tilted = total, tilt, tilted
        self._start, self._period = map(float, plan.window)
        self._coefficients = fourier_coefficients(tilted, plan.window, plan.terms)[0, 1:]
        self._exponents = _exponents(plan.terms)
        self._error = float(error_floor(tilted, plan.negligible)) + plan.negligible
        self._near_level = plan.negligible * (_NEAR_LEVEL / _NEGLIGIBLE_SHARE)
        self._cumulants = {0.0: 0.0}

    def cumulant(self, tilt: float) -> float:
        """K of the sum without a tilt."""
        if tilt not in self._cumulants:
            self._cumulants[tilt] = cumulant(self._total, np.array([[tilt]])).item()
        return self._cumulants[tilt]

    def tails(self, x: float, hypothesis: float) -> LogTails:
        """Under the `hypothesis`, which is itself a tilt. Outside the window, all is error."""
        slope, position = hypothesis - self._tilt, (x - self._start) / self._period
        integral = 0.0
        if 0 <= position <= 1:
            decay = abs(slope) * self._period + TINY_FACTOR
            fall = math.expm1(-decay * (position if slope >= 0 else 1 - position))
            terms = self._coefficients / (slope * self._period + self._exponents)
            waves = terms.dot(np.exp(self._exponents * position) - (1 + fall)).real
            integral = float((2 * waves if slope >= 0 else -2 * waves) - fall / decay)
        log_scale = self.cumulant(self._tilt) - self.cumulant(hypothesis) + slope * x
        summed = min(math.log(max(integral, TINY)) + log_scale, -TINY)
        other = math.log(-math.expm1(summed))
        error = math.log(self._error) + log_scale if integral > 0 else math.inf
        return LogTails(*((summed, other) if slope >= 0 else (other, summed)), error, error)

    def quantile(self, level: float) -> Quantile:
        """Of the tilted sum, by Newton's method within a bracket.

        It solves for the standard deviations that F corresponds to, which is nearly a line in x.
        """
        terms = np.array([self._coefficients / self._exponents, self._coefficients])
        at_start, wanted = float(terms[0].sum().real), float(ndtri(level))
        mean, variance = self._tilted.moments()
        low, high = 0.0, 1.0
        position = float(mean + wanted * math.sqrt(variance) - self._start) / self._period
        last_miss = math.inf
        for _ in range(_MOST_STEPS):
            here = position if low < position < high else (low + high) / 2
            of_cdf, of_density = terms.dot(np.exp(self._exponents * here)).real.tolist()
            cdf, density = here + 2 * (of_cdf - at_start), 1 + 2 * of_density
            if (miss := abs(cdf - level)) <= self._near_level * level:
                break
            low, high = (here, high) if cdf < level else (low, here)
            position = math.nan  # a narrow normal term leaves steps, between which it must bisect
            if 0 < cdf < 1 and density > 0 and miss < last_miss / 2:
                z = float(ndtri(cdf))
                per_sigma = math.exp(-z * z / 2) / (math.sqrt(2 * math.pi) * density)
                position = here + (wanted - z) * per_sigma
            last_miss = miss
        return Quantile(self._start + self._period * here, cdf, (miss + self._error) / level)


class _Plan(NamedTuple):
    window: Window
    terms: int
    negligible: float  # e


def damped_series(total: CompoundPoisson, tilt: float, rtol: float) -> DampedSeries | None:
    """None if the normal term is too narrow for a short series."""
    if not (total.sigma and total.bins):
        return None
    tilted, negligible = total, _NEGLIGIBLE_SHARE * min(rtol, _LOOSEST_RTOL)
    if tilt:
        rates, shift = tilted_rates(total, tilt), total.shift + tilt * total.sigma**2
        tilted = CompoundPoisson(total.weights, rates, total.origin, shift, total.sigma)
    low, high = tilted.bounds(negligible)
    needed = math.sqrt(-2 * math.log(negligible)) * (high - low) / (2 * math.pi * total.sigma)
    if not 0 < needed <= _MOST_TERMS:
        return None
    terms = 1 << math.ceil(math.log2(max(needed, _FEWEST_TERMS)))
    return DampedSeries(total, tilt, tilted, _Plan(Window(low, high - low), terms, negligible))


@cache
def _exponents(terms: int) -> Complexes:
    """-2 pi i k, for k from 1 on."""
    return np.asarray(-2j * math.pi * np.arange(1, terms))
