"""Distributions put together from others, and the normal one that serves as a part.

Each gives the integral I of `distribution`. If Y is an outcome v_j, of probability p_j, plus an
independent variable with the integral I', then

    I(y) = sum_j p_j I'(y - v_j)                                    (`Convolution`)

If the probability is split between two parts, their integrals add (`Mixture`). For a normal
variable of width sigma and a slope r >= 0, with the standard normal distribution function Phi,

    I(y) = exp(r^2 sigma^2 / 2 - r y) Phi(y / sigma - r sigma)      (`Normal`)
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import log_ndtr

from fftcls.arrays import Floats, Indices
from fftcls.engine.discrete import Discrete
from fftcls.engine.distribution import MOST_NUMBERS, Distribution, TailSums
from fftcls.engine.enumeration import ranks_within
from fftcls.engine.floating_point import TINY

_LEAST_POINTS_REFINED = 64  # calibrated, for speed: the others keep their larger error


class Normal:
    """The `Distribution` of a normal variable with mean 0."""

    continuous = True

    def __init__(self, sigma: float, slopes: Floats, negligible: float) -> None:
        self.high = sigma * math.sqrt(-2 * math.log(negligible))
        self.low = -self.high
        self.cost = 8 * slopes.size
        self._sigma, self._negligible = sigma, negligible
        self._scaled_slopes = slopes[..., None] * sigma

    def tail(self, points: Floats, shares: Floats, with_errors: bool = True) -> TailSums:
        z, slopes = points / self._sigma, self._scaled_slopes
        side = np.where(slopes >= 0, z - slopes, slopes - z)
        beyond = np.exp(slopes * (slopes / 2 - z) + log_ndtr(side))
        error = np.full(beyond.shape, self._negligible)
        return TailSums(beyond, np.zeros(beyond.shape), error, error)


class Convolution:
    """The `Distribution` of an outcome of `outer` plus the independent variable `inner`."""

    def __init__(self, outer: Discrete, inner: Distribution) -> None:
        self._outer, self._inner = outer, inner
        self.low, self.high = outer.low + inner.low, outer.high + inner.high
        self.continuous = inner.continuous
        overlap = (inner.high - inner.low) / (self.high - self.low + TINY)
        self.cost = outer.cost + inner.cost * math.ceil(len(outer.values) * min(1, 2 * overlap))
        # An outcome far from the point puts the whole inner range on one side of it. All those
        # outcomes need only the inner sums at the end of that range.
        ends = np.array(inner.tail(np.array([inner.low, inner.high]), np.zeros(2)))
        self._at_end = TailSums(*np.where(outer.from_below, ends[..., 1:], ends[..., :1]))
        self._end = np.where(outer.from_below, inner.high, inner.low)

    def tail(self, points: Floats, shares: Floats, with_errors: bool = True) -> TailSums:
        outer, inner, at_end = self._outer, self._inner, self._at_end
        # The outcomes from `first` up to `last` put the point within the inner range.
        tie_distance = inner.tie_distance if isinstance(inner, Discrete) else 0.0
        first = np.searchsorted(outer.values, points - inner.high - tie_distance)
        last = np.searchsorted(outer.values, points - inner.low + tie_distance, "right")
        sizes = last - first
        if len(points) > 1 and int(sizes.sum()) * outer.cost > MOST_NUMBERS:
            halves = zip(np.array_split(points, 2), np.array_split(shares, 2), strict=True)
            return TailSums(*np.concatenate([self.tail(*half) for half in halves], axis=3))
        far = outer.sum_outside(first, last, points - self._end)
        result = TailSums(
            beyond=far * (at_end.beyond + at_end.tie),
            tie=np.zeros(far.shape),
            error=far * at_end.error + outer.lost,
            unshared_error=far * at_end.unshared_error + outer.lost,
        )
        if sizes.any():
            self._add_near_outcomes(result, points, shares, first, sizes)
        return result

    def _add_near_outcomes(
        self, result: TailSums, points: Floats, shares: Floats, first: Indices, sizes: Indices
    ) -> None:
        """For each point, add p_j I'(y - v_j) for `sizes` outcomes from `first` on."""
        near = np.repeat(first, sizes) + ranks_within(sizes)
        probabilities = self._outer.probabilities[:, None, near]
        offsets = np.repeat(points, sizes) - self._outer.values[near]
        inner_shares = np.repeat(shares, sizes) * probabilities.mean(axis=(0, 1))
        served = np.flatnonzero(sizes)
        starts = (np.cumsum(sizes) - sizes)[served]
        for sums, terms in zip(result, self._inner.tail(offsets, inner_shares), strict=True):
            sums[..., served] += np.add.reduceat(terms * probabilities, starts, axis=2)


class Mixture:
    """The `Distribution` whose probability is split between heavy outcomes and light ones."""

    def __init__(self, heavy: Distribution, light: Distribution) -> None:
        self._heavy, self._light = heavy, light
        self.low, self.high = min(heavy.low, light.low), max(heavy.high, light.high)
        self.cost, self.continuous = heavy.cost + light.cost, heavy.continuous

    def tail(self, points: Floats, shares: Floats, with_errors: bool = True) -> TailSums:
        heavy, light = (
            part.tail(points, shares, with_errors) for part in (self._heavy, self._light)
        )
        return TailSums(*map(np.add, heavy, light))


class Adaptive:
    """A `Distribution` that turns to costlier ones for the points with too large an error."""

    def __init__(
        self,
        rough: Distribution,
        finer: Sequence[Callable[[], Distribution]],
        tolerance: float,
        continuous: bool,
    ) -> None:
        self._built, self._finer, self._tolerance = [rough], finer, tolerance
        self.low, self.high, self.cost = rough.low, rough.high, 4 * rough.cost
        self.continuous = continuous

    def tail(self, points: Floats, shares: Floats, with_errors: bool = True) -> TailSums:
        table = np.array(self._built[0].tail(points, shares))
        result = TailSums(*table)  # views, which follow the changes of the table
        for level, build in enumerate(self._finer, start=1):
            errors = shares * result.error.mean(axis=0).max(axis=0)
            imprecise = int(np.count_nonzero(errors > self._tolerance))
            if not imprecise:
                break
            if level == len(self._built):
                self._built.append(build())
            finer = self._built[level]
            affordable = _LEAST_POINTS_REFINED + MOST_NUMBERS // finer.cost
            worst = np.argsort(-errors)[: min(imprecise, affordable)]
            table[..., worst] = finer.tail(points[worst], shares[worst])
        return result


class Displaced:
    """A `Distribution` whose outcomes may be off by `displacement`, which changes exp(r Y)."""

    def __init__(self, exact: Distribution, slopes: Floats, displacement: float) -> None:
        self._exact = exact
        self._relative_error = np.abs(slopes[..., None]) * displacement
        self.low, self.high = exact.low, exact.high
        self.cost, self.continuous = exact.cost, exact.continuous

    def tail(self, points: Floats, shares: Floats, with_errors: bool = True) -> TailSums:
        sums = self._exact.tail(points, shares, with_errors)
        added = self._relative_error * np.abs(sums.beyond + sums.tie)
        return sums._replace(error=sums.error + added, unshared_error=sums.unshared_error + added)
