"""CLs and limits for many models that differ only in their signals.

Each result is that of the single call, within its error, as long as CLs crosses its level once and
the fits end in the same minima. Where a result is in doubt it is None, and the single call must be
made. So it is for a limit whose fits would come with a warning.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices
from fftcls.calculators.many_signals.row_fits import SharedBackground
from fftcls.calculators.many_signals.row_tails import Precision
from fftcls.calculators.many_signals.row_tests import AsymptoticRows, ProfileRows, RowTests
from fftcls.calculators.options import Options
from fftcls.calculators.profile.profile_calculator import ProfileCalculator
from fftcls.engine.simple_hypotheses import BAND_SIGMAS
from fftcls.inference.approximation_check import approximation_warning
from fftcls.inference.limit_search import rtol_of_cls
from fftcls.inference.row_limits import RowLimits
from fftcls.likelihood.compiled import likelihood_of
from fftcls.model.model import Model
from fftcls.results.band import MEDIAN

_BAND = range(len(BAND_SIGMAS))
MOST_CHECKED = 64  # chosen: so many checks take about as long as a batch of 1,000 small limits


class Observed(NamedTuple):
    value: float | None  # None if the model is blind
    rel_error: float  # then the largest of the band


class Expected(NamedTuple):
    values: list[float]
    rel_errors: list[float]


class BatchedTests:
    """As `hypotest`. Nothing is computed before it is needed."""

    def __init__(self, models: Sequence[Model], mu: float, options: Options) -> None:
        self._mu, self._rtol = mu, options.rtol
        with np.errstate(all="ignore"):
            self._shared = shared = SharedBackground(models)
        is_profile = options.method == "profile"
        self._tests: RowTests = (
            ProfileRows(shared, Precision(options.rtol)) if is_profile else AsymptoticRows(shared)
        )

    @cached_property
    def observed(self) -> list[Observed | None]:
        if self._shared.is_blind:
            return _without_data(self.expected)
        return _observed(*self._cls(None), self._shared)

    @cached_property
    def expected(self) -> list[Expected | None]:
        values, errors = np.array([self._cls(index) for index in _BAND]).transpose(1, 2, 0)
        return _expected(values, errors, self._shared)

    @cached_property
    def warnings(self) -> dict[int, list[str]]:
        """By row, for use after `observed`. The band needs no further fit to the data."""
        with np.errstate(all="ignore"):
            return self._shared.warnings()

    def _cls(self, outcome: int | None) -> tuple[Floats, Floats]:
        shared = self._shared
        log_cls, errors = np.full((2, len(shared.doubtful)), np.nan)
        if len(rows := np.flatnonzero(~shared.doubtful)):
            with np.errstate(all="ignore"):
                mu = np.full(len(rows), self._mu)
                log_cls[rows], errors[rows] = self._tests.cls(outcome, mu, rows)
        shared.doubtful |= ~(errors <= self._rtol) | np.isnan(log_cls)
        return np.exp(log_cls), errors


class BatchedLimits:
    """As `upper_limit`, but the check of `profile` with toys is left to `approximation_warnings`.

    `to_check` are the rows that should get it.
    """

    def __init__(self, models: Sequence[Model], cl: float, options: Options) -> None:
        self._models, self._options, self._log_level = models, options, math.log1p(-cl)
        with np.errstate(all="ignore"):
            shared = SharedBackground(models, searches_later=True)
            self._found = found = RowLimits(shared, cl, options).find()
            self.to_check: list[int] = []
            if options.method == "profile":
                observed = found.get(None, found[MEDIAN])
                self.to_check = _rows_to_check(shared, observed.mu, found[MEDIAN].mu)
        values = np.array([found[index].mu for index in _BAND]).T
        errors = np.array([found[index].rel_error for index in _BAND]).T
        self.expected = _expected(values, errors, shared)
        self.observed = _without_data(self.expected)
        if not shared.is_blind:
            self.observed = _observed(found[None].mu, found[None].rel_error, shared)

    def approximation_warnings(self, row: int) -> list[str]:
        """Those of the single call: about the observed limit, and about the band."""
        rtol, seed = rtol_of_cls(self._options.rtol, -self._log_level), self._options.seed
        calculator = ProfileCalculator(likelihood_of(self._models[row]), rtol)
        limits = {
            outcome: (float(each.mu[row]), float(each.slope[row]))
            for outcome, each in self._found.items()
        }
        groups: list[Sequence[int | None]] = [[None], _BAND] if None in limits else [_BAND]
        parts = [{outcome: limits[outcome] for outcome in group} for group in groups]
        found = (approximation_warning(calculator, part, self._log_level, seed) for part in parts)
        return list(filter(None, found))


def _rows_to_check(shared: SharedBackground, observed: Floats, median: Floats) -> list[int]:
    """All, unless they are many and cost far less than their checks."""
    rows = np.flatnonzero(~shared.doubtful)
    if len(rows) <= MOST_CHECKED or shared.likelihood.signals_have_variations:
        return list(map(int, rows))
    extremes = _extremes(shared, rows, observed[rows], median[rows])
    others = np.setdiff1d(rows, extremes)
    spread = np.linspace(0, len(others) - 1, MOST_CHECKED - len(extremes)).round().astype(int)
    return sorted([*extremes, *others[spread].tolist()])


def _extremes(
    shared: SharedBackground, rows: Indices, observed: Floats, median: Floats
) -> list[int]:
    """Where `profile` is most likely to be off, and where that matters most.

    It is exact for many events, for parameters that stay near their fit at mu = 0, and for data
    that look like the background. So these are the extremes in each of those respects, and the
    points that lie nearest to the boundary of the exclusion.
    """
    signal, background = shared.signal[rows], shared.background[rows]
    events = median * signal.sum(axis=1)
    signal_over_background = median * np.nansum(signal**2 / background, axis=1) / signal.sum(axis=1)
    # The separation that statistics alone would give: the larger, the more the parameters matter.
    without_parameters = events * signal_over_background
    to_maximise = (
        -events,
        events,
        signal_over_background,
        without_parameters,
        observed / median,
        median / observed,
        -np.abs(np.log(observed)),
        -np.abs(np.log(median)),
    )
    return sorted({int(rows[np.argmax(each)]) for each in to_maximise})


def _observed(values: Floats, errors: Floats, shared: SharedBackground) -> list[Observed | None]:
    rows = zip(values.tolist(), errors.tolist(), shared.doubtful.tolist(), strict=True)
    return [None if is_doubtful else Observed(value, error) for value, error, is_doubtful in rows]


def _without_data(bands: Sequence[Expected | None]) -> list[Observed | None]:
    return [band and Observed(None, max(band.rel_errors)) for band in bands]


def _expected(values: Floats, errors: Floats, shared: SharedBackground) -> list[Expected | None]:
    """As in the single call, no lower edge lies above the median, and the edges are in order."""
    index = np.arange(len(BAND_SIGMAS))
    index = np.where((index < MEDIAN) & (values > values[:, MEDIAN, None]), MEDIAN, index)
    order = np.argsort(np.take_along_axis(values, index, axis=1), axis=1, kind="stable")
    index = np.take_along_axis(index, order, axis=1)
    values, errors = (np.take_along_axis(each, index, axis=1) for each in (values, errors))
    rows = zip(values.tolist(), errors.tolist(), shared.doubtful.tolist(), strict=True)
    return [None if is_doubtful else Expected(*band) for *band, is_doubtful in rows]
