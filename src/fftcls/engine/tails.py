"""Tail probabilities from one tilted distribution, with more effort until they are precise.

A hypothesis h is itself a tilt of the sum X (see `tilt`, for K). If X is a log-likelihood ratio,
h = 0 is its denominator and h = 1 its numerator, since rho_sb = Q rho_b. So one transform, under
any tilt c, serves both. With the slope r = h - c, and the density f of X under that tilt,

    P_h(X < x) = exp(K(c) - K(h) + r x) I(x)        for r >= 0
    I(x)       = integral up to x of exp(r (y - x)) f(y) dy         (see `distribution`)

For r < 0 the same gives P_h(X > x). The other tail is the complement. The exponential carries the
smallness of a far tail exactly, and I is not small if c is the saddle point of x. That is why the
error stays relative at any significance, where a plain FFT stops near 1e-16.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fftcls.arrays import Floats
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.distribution import Distribution, TailSums
from fftcls.engine.effort import FIRST_EFFORT, Effort, next_effort
from fftcls.engine.floating_point import LARGEST_EXPONENT, LOWEST_LOG, TINY
from fftcls.engine.fourier_series import FourierSeries
from fftcls.engine.per_row import PerRow, highest, larger, log, logs, smaller, unwrapped, where
from fftcls.engine.planning import build_distribution
from fftcls.engine.tilt import cumulant, tilted_rates

T = TypeVar("T")
Builder = Callable[[CompoundPoisson, Floats, float, Effort], Distribution]

# The probability that a distribution may leave out. All calibrated; it is counted in the error.
_NEGLIGIBLE_SHARE = 1e-3  # of rtol, at the first attempt
_LOOSEST_RTOL = 1e-3  # a larger one does not narrow the window further
_LATER_MARGIN = 100  # at later attempts it is this far below the absolute error allowed
_LEAST_TIGHTENING = 0.7  # from one attempt to the next
_LARGEST_TELLING_ERROR = 1e3  # a larger relative error says nothing about the size of the tail
_LEAST_NEGLIGIBLE = 1e-40


class LogTails(NamedTuple):
    """Logarithms: arrays of the shape (rows, hypotheses, points), or the numbers for one of each.

    Ties count in both tails.
    """

    lower: Any  # P(X <= x)
    upper: Any  # P(X >= x)
    error: Any  # absolute, of either tail
    unshared_error: Any  # the part of it that is not common to the hypotheses

    @property
    def lower_rel_error(self) -> Any:
        return np.exp(smaller(self.error - larger(self.lower, LOWEST_LOG), LARGEST_EXPONENT))

    @property
    def upper_rel_error(self) -> Any:
        return np.exp(smaller(self.error - larger(self.upper, LOWEST_LOG), LARGEST_EXPONENT))


class Tilted:
    """The sum `total` under `tilt`, one for each row, giving the tails of `hypotheses`.

    Rows with weights of their own are unrelated problems. Each may then have its own shift,
    hypotheses and points.
    """

    distribution: Distribution  # of the tilted sum less `shift`
    _latest_errors: Any  # of that distribution, as (rows, slopes, points) at the latest points

    def __init__(
        self,
        total: CompoundPoisson,
        tilt: Floats,
        hypotheses: Floats,
        rtol: float,
        effort: Effort = FIRST_EFFORT,
        build: Builder = build_distribution,
    ) -> None:
        self._rtol, self.effort = rtol, effort
        self._negligible = _NEGLIGIBLE_SHARE * min(rtol, _LOOSEST_RTOL)
        self._slopes = hypotheses - tilt[:, None]
        self._cumulants = _cumulants(total, tilt, hypotheses)
        self.cumulants = self._cumulants[:, 1:]  # K(h)
        tilt = unwrapped(tilt)
        shift = total.shift + tilt * total.sigma**2
        # The series of unrelated problems can each hold a shift.
        self.shift, own_shifts = (0.0, shift) if len(total.weights) > 1 else (highest(shift), 0.0)
        rates = tilted_rates(total, tilt)
        self._total = CompoundPoisson(total.weights, rates, total.origin, own_shifts, total.sigma)
        self.distribution = build(self._total, self._slopes, self._negligible, effort)

    @property
    def is_smooth(self) -> bool:
        """Whether the first attempt at a plain series serves, so that no single outcome matters."""
        return isinstance(self.distribution, FourierSeries) and self.effort == FIRST_EFFORT

    def log_scale(self, points: Floats) -> Floats:
        """K(c) - K(h) + r x: the logarithm of each hypothesis's density over the tilted one."""
        at_zero = self._cumulants[:, :1] - self.cumulants
        return at_zero[..., None] + self._slopes[..., None] * points[..., None, :]

    def log_density_ratio(self, x: PerRow) -> PerRow:
        """Of the second hypothesis to the first, at a point or an array of them. For one row."""
        cumulant, slope = self.cumulants.item, self._slopes.item
        return cumulant(0) - cumulant(1) + (slope(1) - slope(0)) * x

    def at(self, points: Floats, shares: Floats | None = None) -> LogTails:
        """The tails at `points`. Those with `shares` below 1 may be that much less precise."""
        if shares is None:
            shares = np.ones(len(points))
        sums = self.distribution.tail(points - self.shift, shares)
        self._latest_errors = sums.error
        return _untilted(sums, self.log_scale(points), self._slopes[..., None])

    def at_point(self, x: float) -> list[LogTails]:
        """The same for a sum of one row at one point, as plain numbers for each hypothesis."""
        if isinstance(self.distribution, FourierSeries):
            sums = self.distribution.tail_at(x - self.shift)
        else:
            arrays = self.distribution.tail(np.array([x - self.shift]), np.ones(1))
            sums = [TailSums(*numbers) for numbers in np.array(arrays)[:, 0, :, 0].T.tolist()]
        self._latest_errors = [[[each.error] for each in sums]]
        [[of_tilt, *cumulants]], [slopes] = self._cumulants.tolist(), self._slopes.tolist()
        return [
            _untilted(each, of_tilt - cumulant + slope * x, slope)
            for each, cumulant, slope in zip(sums, cumulants, slopes, strict=True)
        ]

    def rough_log_lower(self, points: Floats, shares: Floats) -> list[Floats]:
        """For a search, with one row: the lower tail of each hypothesis, without its error."""
        integrals = self.distribution.integral(points - self.shift, shares)[0]
        return [self._log_lower(i, points, each) for i, each in enumerate(integrals)]

    def log_lower_on_grid(self, hypothesis: int) -> tuple[Floats, Floats]:
        """The same for a plain series, at close points across its range, which come first."""
        assert isinstance(self.distribution, FourierSeries)
        points, integrals = self.distribution.on_grid(hypothesis)
        points += self.shift
        return points, self._log_lower(hypothesis, points, integrals)

    def _log_lower(self, hypothesis: int, points: Floats, integrals: Floats) -> Floats:
        slope = self._slopes.item(hypothesis)
        log_scale = self._cumulants.item(0) - self.cumulants.item(hypothesis) + slope * points
        summed_side = np.minimum(np.log(np.maximum(integrals, TINY)) + log_scale, -TINY)
        return np.asarray(summed_side if slope >= 0 else np.log(-np.expm1(summed_side)))

    def refined(
        self, measure: Callable[[], tuple[T, float]], roughly: bool = False
    ) -> tuple[T, float]:
        """Repeat `measure`, which gives a value and its relative error, until that is small.

        If no effort is enough, the best attempt is returned with its error. `roughly` goes no
        further than the second attempt, which is still cheap.
        """
        best, least_error = measure()
        error = least_error
        # The negations make an undefined error count as too large.
        while not error <= self._rtol:
            if (roughly and self.effort != FIRST_EFFORT) or not self._try_harder(error):
                break
            value, error = measure()
            if not error > least_error:
                best, least_error = value, error
        return best, least_error

    def _try_harder(self, error: float) -> bool:
        """Build the distribution again with more effort, if there is any left."""
        rows, _, points = np.shape(self._latest_errors)
        effort = next_effort(self.effort, error / self._rtol, rows, points)
        if effort is None:
            return False
        # What may be neglected depends on how small the tail turned out under this tilt.
        absolute_error = float(np.mean(self._latest_errors, axis=0).max())
        allowed = absolute_error * self._rtol / min(error, _LARGEST_TELLING_ERROR)
        negligible = min(_LEAST_TIGHTENING * self._negligible, allowed / _LATER_MARGIN)
        self._negligible, self.effort = max(negligible, _LEAST_NEGLIGIBLE), effort
        self.distribution = build_distribution(self._total, self._slopes, self._negligible, effort)
        return True


def _cumulants(total: CompoundPoisson, tilt: Floats, hypotheses: Floats) -> Floats:
    """For each row, K(c) and then each K(h)."""
    if len(total.weights) < len(tilt):  # all rows share the exponentials of the hypotheses
        of_hypotheses = cumulant(total, np.atleast_2d(hypotheses))
        return np.hstack([cumulant(total, tilt[:, None]), of_hypotheses])
    tilts = np.empty((len(tilt), 1 + hypotheses.shape[-1]))
    tilts[:, 0], tilts[:, 1:] = tilt, hypotheses
    return cumulant(total, tilts)


def _untilted(sums: TailSums, log_scale: Any, slope: Any) -> LogTails:
    """The formula at the top of this file, for numbers or for arrays."""
    # Ringing can take a vanishing tail below 0, by less than its error.
    beyond = larger(sums.beyond, 0.0)
    without_tie, with_tie, error, unshared_error = logs(
        (beyond, beyond + sums.tie, sums.error, sums.unshared_error), plus=log_scale
    )
    summed_side = smaller(with_tie, 0.0)
    other_side = log(-np.expm1(smaller(without_tie, 0.0)))
    from_below = slope >= 0
    lower = where(from_below, summed_side, other_side)
    upper = where(from_below, other_side, summed_side)
    return LogTails(lower, upper, error, unshared_error)
