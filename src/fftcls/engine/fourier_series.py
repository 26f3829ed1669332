"""A distribution held as a Fourier series. This is the method of the paper.

The sum Y of `compound_poisson`, whose mean without events is y_0, has the characteristic function

    phi(t) = exp( sum_i lambda_i (exp(i t w_i) - 1) + i t y_0 - sigma^2 t^2 / 2 )

(Hu and Nielsen, arXiv:physics/9906010: the boxed equation of section 3, and section 4 for several
channels). Take a window that starts at a, has the length P and holds nearly all of Y. On it, the
density is a Fourier series with the coefficients c_k = phi(2 pi k / P) exp(-2 pi i k a / P).

A tail probability needs the integral of that density f with a slope r >= 0 (see `distribution`),

    I(y) = integral from a to y of exp(r (x - y)) f(x) dx

It is taken term by term, so no grid enters a result. With u = (y - a) / P and d = r P,

    I(y) = c_0 (1 - exp(-d u)) / d
           + 2 Re sum_{k > 0} c_k (exp(-2 pi i k u) - exp(-d u)) / (d - 2 pi i k)

For r < 0 the integral runs from the other end. The last octave of the terms is tapered, which keeps
ringing local. What that octave holds near y shows how much structure there is too fine for the
series, and gives the error estimate.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fftcls.arrays import Complexes, Floats
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.distribution import TailSums
from fftcls.engine.floating_point import TINY_FACTOR
from fftcls.engine.per_row import (
    PerRow,
    any_row,
    column,
    highest,
    larger,
    lowest,
    norm,
    smaller,
    unwrapped,
    where,
)
from fftcls.engine.phases import complex_exp, imaginary_integers, phase_powers
from fftcls.engine.transform import fourier_sums
from fftcls.engine.wave_sums import WaveSums

# Calibrated: the window is this much wider on each side, so that an outcome at one end does not
# ring across to the other.
_MARGIN = 0.06
# The error is read from three bands of the last octave, given as fractions of the top frequency.
_BAND_CENTRES, _BAND_HALF_WIDTH = (0.625, 0.75, 0.875), 0.125
# Derived: a single outcome at y puts 0.053 of its probability into each band, and makes an error
# of half its probability. For many light outcomes the same factor is five standard deviations.
_ERROR_PER_BAND = 10.0
# Derived: the peak density of a normal distribution, times a period of ten standard deviations.
NORMAL_PEAK = 4.0
_LEAST_DENSITY = 0.1  # calibrated: of that peak, for the error from recurrences
_LARGEST_SHIFT = 2.0  # calibrated: two slopes disagree by at most this many times the error
_MOST_COST_OF_TERMS = 256  # calibrated, for speed alone
# Calibrated: on such a grid, a straight line errs by far less than the error that the bands show.
_GRID_PER_FREQUENCY, _SMALLEST_GRID = 4, 256

# The filters. Each gives one weighted sum of the terms.
_TAPER, _DERIVATIVE, _BANDS = 0, 1, slice(2, None)


class Window(NamedTuple):
    """The range that a series covers, for each row of weights."""

    start: PerRow  # a
    period: PerRow  # P


class HiddenErrors(NamedTuple):
    """The errors that a series cannot show in its own terms, for each row."""

    recurrences: PerRow  # where the density is `NORMAL_PEAK`; see the module `recurrences`
    lattice: PerRow  # likewise
    floor: PerRow  # from wrap-around and round-off


def padded_window(total: CompoundPoisson, negligible: float) -> Window:
    """A window around the bulk, so that the cost is the same for 25 events and for 1e8."""
    low, high = total.bounds(negligible)
    width = high - low
    return Window(low - _MARGIN * width, (1 + 2 * _MARGIN) * width)


def fourier_coefficients(total: CompoundPoisson, window: Window, count: int) -> Complexes:
    """c_k for k below `count`, with the shape (rows, count)."""
    lowest_frequency = (2 * math.pi) / window.period
    exponent = fourier_sums(total.rates, total.weights * column(lowest_frequency), count)
    i_k = imaginary_integers(count)
    exponent += column(lowest_frequency * (total.without_events() - window.start)) * i_k
    if total.sigma:
        exponent += column(0.5 * (total.sigma * lowest_frequency) ** 2) * (i_k * i_k)
    return complex_exp(exponent)


@cache
def _filters(count: int) -> tuple[Complexes, Complexes]:
    """The filters, and 2 pi i k. The filters leave out k = 0, whose term has another form."""
    position = np.arange(count) / count
    two_pi_i_k = 2j * math.pi * np.maximum(np.arange(count), 1)
    taper = np.cos(math.pi * np.clip(position - 0.5, 0, 0.5)) ** 2
    from_centre = position - np.array(_BAND_CENTRES)[:, None]
    from_centre = np.clip(from_centre, -_BAND_HALF_WIDTH, _BAND_HALF_WIDTH)
    bands = np.cos(math.pi / (2 * _BAND_HALF_WIDTH) * from_centre) ** 2
    bands = bands * (2 * _ERROR_PER_BAND / math.sqrt(len(_BAND_CENTRES)))  # 2 Re; in quadrature
    return np.vstack([taper, -two_pi_i_k * taper, bands]) * (position > 0), two_pi_i_k


class FourierSeries:
    """A `Distribution` from its Fourier coefficients."""

    continuous = True

    def __init__(
        self, coefficients: Complexes, window: Window, slopes: Floats, hidden: HiddenErrors
    ) -> None:
        start, period = window
        rows, self._count = coefficients.shape
        self.low, self.high = lowest(start), highest(start + period)
        self.cost = 8 * slopes.size + min(self._count, _MOST_COST_OF_TERMS)
        # All of these broadcast with (rows, slopes, points).
        self._start, self._period = column(start, 2), column(period, 2)
        self._probability = unwrapped(coefficients[:, :1, None]).real  # c_0; below 1 in a mixture
        self._hidden = hidden if rows == 1 else HiddenErrors(*[column(h, 2) for h in hidden])
        self._signed_decay = slopes[..., None] * self._period  # r P, whose size is d
        self._filters, two_pi_i_k = _filters(self._count)
        # c_k / (r P - 2 pi i k), of the shape (rows, slopes, count).
        self._terms = coefficients[:, None] / (self._signed_decay - two_pi_i_k)
        self._wave_sums: WaveSums | None = None
        self._grid: Floats | None = None

    def tail(self, points: Floats, shares: Floats) -> TailSums:
        if self._wave_sums is None:
            self._wave_sums = WaveSums(self._terms, self._filters)
        inside, outside = self._position(points[..., None, :])
        at_point = self._wave_sums.at(inside.reshape(-1, inside.shape[-1]))
        signed_decay = self._signed_decay
        fall = _fall(signed_decay, inside)
        sums = at_point - self._wave_sums.at_zero * (1 + fall)
        beyond = self._integral(sums[_TAPER].real, signed_decay, fall, outside)
        errors = self._errors(sums, at_point, signed_decay, inside)
        return TailSums(beyond, np.zeros(beyond.shape), *errors)

    def tail_at(self, point: float) -> list[TailSums]:
        """The same for one row and one point, as plain numbers for each slope."""
        inside, outside = self._position(point)
        terms, filters, tails = self._terms[0], self._filters.T, []
        turned = terms * phase_powers(-2 * math.pi * inside, self._count)
        by_slope = terms.dot(filters), turned.dot(filters), self._signed_decay.ravel()
        for at_zero, at_point, signed_decay in zip(*map(np.ndarray.tolist, by_slope), strict=True):
            fall = float(_fall(signed_decay, inside))
            sums = [a - b * (1 + fall) for a, b in zip(at_point, at_zero, strict=True)]
            beyond = self._integral(sums[_TAPER].real, signed_decay, fall, outside)
            tails.append(TailSums(beyond, 0.0, *self._errors(sums, at_point, signed_decay, inside)))
        return tails

    def integral(self, points: Floats, shares: Floats) -> Floats:
        """From straight lines between the points of a grid."""
        if self._grid is None:
            self._grid = self._waves_on_grid(self._terms, _GRID_PER_FREQUENCY * self._count)
        inside, outside = self._position(points)
        size = self._grid.shape[-1]
        cell, part = np.divmod(inside * size, 1.0)
        cells = cell.astype(np.intp)
        below, above = (self._grid.take(each, axis=-1, mode="wrap") for each in (cells, cells + 1))
        fall = _fall(self._signed_decay, inside)
        tapered = below + part * (above - below) - self._grid[..., :1] * (1 + fall)
        return np.asarray(self._integral(tapered, self._signed_decay, fall, outside))

    def on_grid(self, slope: int) -> tuple[Floats, Floats]:
        """Even points across the window, and I there, for one row and one of the slopes."""
        waves = self._waves_on_grid(self._terms[0, slope], max(2 * self._count, _SMALLEST_GRID))
        position, signed_decay = np.arange(len(waves)) / len(waves), self._signed_decay.item(slope)
        fall = _fall(signed_decay, position)
        integrals = self._integral(waves - waves[0] * (1 + fall), signed_decay, fall, 0.0)
        return self._start + self._period * position, integrals

    def _waves_on_grid(self, terms: Complexes, size: int) -> Floats:
        """The real part of the tapered sum, at even values of u, by one FFT."""
        return np.fft.irfft(terms.conj() * (self._filters[_TAPER] * (size / 2)), size)

    def _position(self, points: Any) -> tuple[Any, Any]:
        """u, kept within the window; and how far outside of that it was."""
        position = (points - self._start) / self._period
        inside = smaller(larger(position, 0.0), 1.0)
        return inside, position - inside

    def _integral(self, tapered: Any, signed_decay: Any, fall: Any, outside: Any) -> Any:
        """I(y), from the real part of the `tapered` sum over k. For numbers, or for arrays."""
        decay = abs(signed_decay) + TINY_FACTOR
        integral = where(signed_decay < 0, -2.0, 2.0) * tapered - self._probability * fall / decay
        return integral * np.exp(-decay * abs(outside)) if any_row(outside) else integral

    def _errors(self, sums: Any, at_point: Any, signed_decay: Any, inside: Any) -> tuple[Any, Any]:
        """The error of I(y), and its unshared part.

        For each filter, `sums` is the sum over k, and `at_point` its part with exp(-2 pi i k u).
        """
        error = norm(sums[_BANDS])
        recurrences, lattice, floor = self._hidden
        if any_row(recurrences + lattice):
            # An unseen lattice has more probability in each cell where the density is higher.
            value, derivative = at_point[_TAPER].real, at_point[_DERIVATIVE].real
            density = self._probability + 2 * (derivative + signed_decay * value)
            density = abs(density) / NORMAL_PEAK
            hidden = recurrences * (density + _LEAST_DENSITY) ** 0.5 + lattice * density
            has_outcomes = abs(inside - 0.5) < 0.5 - _MARGIN / 2  # the outer margin has none
            error += where(has_outcomes, hidden, 0.0)
        # The series misplaces probability by half of its shortest wavelength.
        resolution = smaller(self._period / (2 * self._count), _LARGEST_SHIFT)
        return error + floor, error * resolution + floor


def _fall(signed_decay: Any, position: Any) -> Any:
    """exp(-d u) - 1. For a negative slope, u is measured from the upper end."""
    length = where(signed_decay < 0, 1 - position, position)
    return np.expm1((abs(signed_decay) + TINY_FACTOR) * -length)
