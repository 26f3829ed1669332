"""CLs of many signals, each at its own mu: the steps of `asymptotic` and `profile`, for rows.

Those modules explain the methods. An outcome is an index into the band, or None for the data.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import log_ndtr

from fftcls.arrays import Floats, Indices
from fftcls.calculators.asymptotic import FIT_ERROR, z_from_q
from fftcls.calculators.frequentist.linear_statistic import LinearStatistic
from fftcls.calculators.many_signals.row_fits import SharedBackground
from fftcls.calculators.many_signals.row_tails import (
    Precision,
    RowTails,
    Sums,
    tails_at_level,
    tails_at_zero,
    tilts_to_depth,
)
from fftcls.calculators.profile.lower_edges import (
    LARGEST_WEIGHT,
    log_ratio_statistic,
    median_statistic,
)
from fftcls.calculators.profile.profile_calculator import (
    CLEAR_DEFICIT,
    NEAREST_ALTERNATIVE,
    bounded_log_clsb,
)
from fftcls.calculators.pseudo_experiments.hypotheses import Hypothesis, Toys
from fftcls.engine.simple_hypotheses import BAND_LEVELS, BAND_SIGMAS
from fftcls.fitting.fitter import Fitter


class RowCLs(NamedTuple):
    """For each row. NaN where nothing is known."""

    log_cls: Floats
    rel_error: Floats


class RowTests(Protocol):
    def cls(self, outcome: int | None, mu: Floats, rows: Indices) -> RowCLs: ...


class AsymptoticRows:
    def __init__(self, shared: SharedBackground) -> None:
        self._shared = shared

    def separation(self, mu: Floats, rows: Indices) -> Floats:
        """a, which is mu in units of the width of its best fit."""
        return np.sqrt(np.maximum(2 * self._shared.asimov.at(mu, rows).nll, 0.0))

    def observed_z(self, mu: Floats, rows: Indices) -> Floats:
        return z_from_q(self._shared.data.q_tilde(mu, rows), self.separation(mu, rows))

    def cls(self, outcome: int | None, mu: Floats, rows: Indices) -> RowCLs:
        z = self.observed_z(mu, rows) if outcome is None else BAND_SIGMAS[outcome]
        log_cls = log_ndtr(z - self.separation(mu, rows)) - log_ndtr(z)
        return RowCLs(log_cls, np.full(len(rows), FIT_ERROR))


class ProfileRows:
    def __init__(self, shared: SharedBackground, precision: Precision) -> None:
        self._shared, self._likelihood, self._precision = shared, shared.likelihood, precision

    def cls(self, outcome: int | None, mu: Floats, rows: Indices) -> RowCLs:
        if outcome is None:
            tails = self._observed(mu, rows)
        elif BAND_SIGMAS[outcome] < 0:
            tails = self._lower_edge(outcome, mu, rows)
        else:
            asimov = self._shared.asimov
            null, theta = self._shared.null_theta[rows], asimov.at(mu, rows).theta
            data = Toys.of(self._likelihood, asimov.dataset).take(rows)
            sums = self._log_ratio(0.0, null, mu, theta, data)
            tails = tails_at_level(sums, BAND_LEVELS[outcome], self._precision)
        return RowCLs(np.minimum(tails.log_cls, 0.0), tails.rel_error)

    def _observed(self, mu: Floats, rows: Indices) -> RowTails:
        fits = self._shared.data
        data, theta = Toys.of(self._likelihood, fits.dataset).take(rows), fits.at(mu, rows).theta
        sums = self._log_ratio(0.0, self._shared.null_theta[rows], mu, theta, data)
        tails = tails_at_zero(sums, self._precision)
        has_excess = tails.log_clb >= CLEAR_DEFICIT
        has_excess[has_excess] = fits.best(rows[has_excess]).mu > 0
        if not has_excess.any():
            return tails

        mu, theta, rows = mu[has_excess], theta[has_excess], rows[has_excess]
        best_mu, at_alternative, *_ = fits.best(rows)
        alternative = np.minimum(best_mu, NEAREST_ALTERNATIVE * mu)
        if (is_moved := alternative < best_mu).any():
            moved = fits.at_other_mu(alternative[is_moved], theta[is_moved], rows[is_moved])
            at_alternative[is_moved] = moved.theta
        sums = self._log_ratio(alternative, at_alternative, mu, theta, data.take(has_excess))
        bound = tails_at_zero(sums, self._precision)
        tails.log_clsb[has_excess] = bounded_log_clsb(tails.log_clsb[has_excess], bound.log_clsb)
        tails.rel_error[has_excess] = np.maximum(tails.rel_error[has_excess], bound.rel_error)
        return tails

    def _lower_edge(self, outcome: int, mu: Floats, rows: Indices) -> RowTails:
        shared, likelihood, level = self._shared, self._likelihood, BAND_LEVELS[outcome]
        null, theta = shared.null_theta[rows], shared.asimov.at(mu, rows).theta
        widths = likelihood.sigma(theta)
        background = self._hypothesis(0.0, null, widths)
        origin = Toys(np.rint(background.rates), background.means)

        in_asimov = self._hypothesis(mu, theta, widths)
        with_signal = self._hypothesis(mu, shared.data.at(mu, rows).theta, widths)
        at_median = median_statistic(background, in_asimov, with_signal, origin)
        tilt = tilts_to_depth(_distribution(at_median, background), BAND_SIGMAS[outcome])
        has_signal = shared.signal[rows] > 0
        is_empty = np.exp(-np.vecdot(shared.background[rows], has_signal)) >= level
        tilt[is_empty] = 0.0
        shared.doubtful[rows] |= np.isnan(tilt)
        tilted = at_median.tilted(background, np.nan_to_num(tilt)[:, None])  # type: ignore[arg-type]
        deficit = Toys(tilted.rates, tilted.means).as_dataset(likelihood)
        deficit.counts[has_signal & is_empty[:, None]] = 0.0

        fitter, held = Fitter(likelihood, deficit), likelihood.held
        at_zero, at_mu = (
            fitter.fit_many(0.0, null, held=held),
            fitter.fit_many(mu, theta, held=held),
        )
        shared.doubtful[rows] |= ~(at_zero.converged & at_mu.converged)
        at_edge = log_ratio_statistic(
            self._hypothesis(0.0, at_zero.theta, widths),
            self._hypothesis(mu, at_mu.theta, widths),
            origin,
            where_empty=at_median.weights,
        )
        quantile = tails_at_level(_distribution(at_edge, background), level, self._precision)
        sums = _distribution(at_edge, with_signal)
        tail = tails_at_zero(
            sums._replace(shift=sums.shift - quantile.x), self._precision, np.zeros(1)
        )
        error = np.maximum(quantile.rel_error, tail.rel_error)
        return quantile._replace(log_clsb=tail.log_clsb, rel_error=error)

    def _hypothesis(self, mu: float | Floats, theta: Floats, widths: Floats) -> Hypothesis:
        expected = Toys.of(self._likelihood, self._likelihood.asimov(mu, theta))
        return Hypothesis(np.maximum(expected.counts, 0.0), expected.measurements, widths, widths)

    def _log_ratio(
        self, null_mu: float | Floats, null: Floats, mu: Floats, theta: Floats, data: Toys
    ) -> Sums:
        """T of `FittedHypotheses` less its value at `data`, under the null hypothesis."""
        widths = self._likelihood.sigma(theta)
        under = self._hypothesis(null_mu, null, widths)
        statistic = log_ratio_statistic(under, self._hypothesis(mu, theta, widths), data)
        sums = _distribution(statistic, under)
        # A weight that was cut off stands for an infinite one, which only a single test can treat.
        sums.shift[(np.abs(statistic.weights) >= LARGEST_WEIGHT).any(axis=1)] = np.nan
        return sums


def _distribution(statistic: LinearStatistic, under: Hypothesis) -> Sums:
    """As `LinearStatistic.distribution`."""
    weights, slopes, origin, _ = statistic
    shift = np.vecdot(under.means - origin.measurements, slopes)
    sigma = np.linalg.norm(slopes * under.sigma_up, axis=1)
    return Sums(weights, under.rates, np.broadcast_to(origin.counts, weights.shape), shift, sigma)
