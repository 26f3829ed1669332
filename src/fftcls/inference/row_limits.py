"""The upper limits of many signals on one background, with all searches in step.

As in `limit_search`, the unknown is ln mu, and  miss = ln( ln CLs / ln(1 - cl) )  is nearly a line
in it. Each row starts from the limit of a normal distribution, and follows the secant. There is no
bisection: a row that does not settle in a few steps is left to the single call.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from fftcls.arrays import Floats, Indices
from fftcls.calculators.many_signals.row_fits import SharedBackground
from fftcls.calculators.many_signals.row_tails import Precision
from fftcls.calculators.many_signals.row_tests import AsymptoticRows, ProfileRows, RowTests
from fftcls.calculators.options import Options
from fftcls.engine.simple_hypotheses import BAND_SIGMAS
from fftcls.inference.limit_search import STEEPEST_SMOOTH, rtol_of_cls
from fftcls.inference.upper_limits import FLAT_SLOPE, PROBES
from fftcls.results.band import MEDIAN

# These steer the search. The limit's error is reported whatever they are.
_MOST_STEPS, _LONGEST_STEP = 10, 1.0
_SLOPE_RANGE = (0.3, 4.0)  # outside it, CLs is too flat or jumps
_SLOPE_MARGIN = 1.1  # on `FLAT_SLOPE`, since two searches measure slightly different slopes
_USUAL_OUTCOMES = (-3.0, 6.0)  # in standard deviations, for a first guess


class Crossings(NamedTuple):
    """For each row. NaN where the search gave up."""

    mu: Floats
    rel_error: Floats
    slope: Floats  # of the miss


class RowLimits:
    """An outcome is an index into the band, or None for the data."""

    def __init__(self, shared: SharedBackground, cl: float, options: Options) -> None:
        self._shared, self._rtol, self._depth = shared, options.rtol, -math.log1p(-cl)
        self._asymptotic = AsymptoticRows(shared)
        self._tests: RowTests = self._asymptotic
        self._first_tests: RowTests = self._asymptotic  # for a first step, which ends no search
        if options.method == "profile":
            rtol = rtol_of_cls(options.rtol, self._depth)
            self._tests = ProfileRows(shared, Precision(rtol))
            self._first_tests = ProfileRows(shared, Precision(rtol, may_enumerate=False))

    def find(self) -> dict[int | None, Crossings]:
        """All limits. They hold for the rows that are not doubtful afterwards."""
        found: dict[int | None, Crossings] = {}
        guess, slope = self._first_guess(), self._normal_limit(0.0)[1]
        median = found[MEDIAN] = self._search(MEDIAN, guess, np.full(len(guess), slope))
        if self._shared.is_blind:
            self._check_as_quoted(MEDIAN, median)
        else:
            z, rows = np.zeros(len(guess)), self._live_rows()
            z[rows] = np.clip(self._asymptotic.observed_z(median.mu[rows], rows), *_USUAL_OUTCOMES)
            found[None] = self._from_neighbour(None, z, median, 0.0)
            self._check_as_quoted(None, found[None])
        for index, inner in ((3, MEDIAN), (4, 3), (1, MEDIAN), (0, 1)):
            found[index] = self._from_neighbour(
                index, BAND_SIGMAS[index], found[inner], BAND_SIGMAS[inner]
            )
        return found

    def _live_rows(self) -> Indices:
        return np.flatnonzero(~self._shared.doubtful)

    def _normal_limit(self, z: Floats | float) -> tuple[Floats, Floats]:
        """The limit in widths of the best fit, if that is normal and lies at z; and the slope."""
        log_clsb = log_ndtr(z) - self._depth
        below = ndtri_exp(log_clsb)
        hazard = np.exp(-0.5 * below**2 - log_clsb) / math.sqrt(2 * math.pi)
        return z - below, (z - below) * hazard / self._depth

    def _first_guess(self) -> Floats:
        """The median limit from statistics alone, corrected by one fit."""
        shared, rows = self._shared, self._live_rows()
        signal, background = shared.signal[rows], shared.background[rows]
        information = np.nansum(signal**2 / background, axis=1)
        widths = self._normal_limit(0.0)[0]
        mu = widths / np.sqrt(information) + self._depth / 2 / signal.sum(axis=1)
        guess = np.full(len(shared.signal), np.nan)
        guess[rows] = mu * np.clip(widths / self._asymptotic.separation(mu, rows), 0.1, 10.0)
        return guess

    def _from_neighbour(
        self, outcome: int | None, z: Floats | float, known: Crossings, known_z: float
    ) -> Crossings:
        """Start from a `known` limit, as far from it as its slope and the normal case suggest."""
        limit, slope = self._normal_limit(z)
        known_limit, known_slope = self._normal_limit(known_z)
        flatness = known_slope / known.slope
        guess = known.mu * (limit / known_limit) ** flatness
        return self._search(outcome, guess, slope / flatness)

    def _search(self, outcome: int | None, guess: Floats, first_slope: Floats) -> Crossings:
        found = Crossings(*np.full((3, len(guess)), np.nan))
        rows = self._live_rows()
        log_mu, slope = np.log(guess[rows]), first_slope[rows]
        step = before = error_before = np.full(len(rows), np.nan)
        for count in range(_MOST_STEPS):
            if not len(rows):
                break
            is_first = count == 0
            miss, error = self._miss(outcome, np.exp(log_mu), rows, is_first)
            is_measured = np.abs(miss - before) > 5 * np.maximum(error, error_before)
            slope = np.where(is_measured, (miss - before) / step, slope)
            is_smooth = (slope > _SLOPE_RANGE[0]) & (slope < _SLOPE_RANGE[1])
            step = np.clip(-miss / slope, -_LONGEST_STEP, _LONGEST_STEP)
            log_mu, before, error_before = log_mu + step, miss, error
            # The whole of the last step counts as an error, which leaves room for a wrong slope.
            floor = error / np.minimum(slope, STEEPEST_SMOOTH)
            is_done = is_smooth & (not is_first) & (floor + np.abs(step) <= self._rtol)
            for column, values in zip(
                found, (np.exp(log_mu), floor + np.abs(step), slope), strict=True
            ):
                column[rows[is_done]] = values[is_done]
            is_hopeful = (floor < self._rtol) | (10 * floor < np.abs(step))
            is_hopeful |= is_first & np.isfinite(floor + step)
            going = is_smooth & is_hopeful & ~is_done & ~self._shared.doubtful[rows]
            rows, log_mu, slope, step, before, error_before = (
                each[going] for each in (rows, log_mu, slope, step, before, error_before)
            )
        self._shared.doubtful |= np.isnan(found.mu)
        self._shared.check_latest_fits(self._live_rows())
        return found

    def _miss(
        self, outcome: int | None, mu: Floats, rows: Indices, is_first: bool = False
    ) -> tuple[Floats, Floats]:
        """It is positive where mu is excluded. Its error comes with it."""
        log_cls, rel_error = (self._first_tests if is_first else self._tests).cls(outcome, mu, rows)
        return np.log(-log_cls / self._depth), rel_error / self._depth

    def _check_as_quoted(self, outcome: int | None, limit: Crossings) -> None:
        """Its fits must need no warning. And where the single call would look whether larger mu
        are excluded too, they must be.
        """
        shared = self._shared
        shared.doubtful[list(shared.warnings())] = True
        is_suspect = limit.slope < _SLOPE_MARGIN * FLAT_SLOPE
        is_suspect |= len(shared.likelihood.nonlinear.positions) > 0
        for factor in PROBES:
            if len(rows := np.flatnonzero(is_suspect & ~shared.doubtful)):
                miss, error = self._miss(outcome, factor * limit.mu[rows], rows)
                shared.doubtful[rows] |= ~(miss > error)
                shared.check_latest_fits(rows)
