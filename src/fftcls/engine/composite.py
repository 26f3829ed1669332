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
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from fftcls.arrays import Floats
from fftcls.engine.discrete import Discrete
from fftcls.engine.distribution import MOST_NUMBERS, Distribution, TailSums
from fftcls.engine.enumeration import Outcomes, Pruning, outcomes_of_sum
from fftcls.engine.floating_point import TINY

_LEAST_POINTS_REFINED = 64  # calibrated, for speed: the others keep their larger error


def likeliest_outcomes(distribution: Distribution, pruning: Pruning) -> Outcomes | None:
    """Where the largest steps of a distribution lie, as far as its parts list them."""
    if isinstance(distribution, Discrete):
        return distribution.outcomes
    if isinstance(distribution, Mixture):
        return likeliest_outcomes(distribution.heavy, pruning)
    if isinstance(distribution, Displaced):
        return likeliest_outcomes(distribution.exact, pruning)
    if isinstance(distribution, Convolution):
        inner = likeliest_outcomes(distribution.inner, pruning)
        return inner and outcomes_of_sum(distribution.outer.outcomes, inner, pruning)
    return None


class Normal:
    """The `Distribution` of a normal variable with mean 0."""

    continuous = True

    def __init__(self, sigma: float, slopes: Floats, negligible: float) -> None:
        self.high = sigma * math.sqrt(-2 * math.log(negligible))
        self.low = -self.high
        self.cost = 8 * slopes.size
        self._sigma, self._negligible = sigma, negligible
        self._scaled_slopes = slopes[..., None] * sigma

    def integral(self, points: Floats, shares: Floats) -> Floats:
        z, slopes = points / self._sigma, self._scaled_slopes
        side = np.where(slopes >= 0, z - slopes, slopes - z)
        return np.asarray(np.exp(slopes * (slopes / 2 - z) + log_ndtr(side)))

    def tail(self, points: Floats, shares: Floats) -> TailSums:
        beyond = self.integral(points, shares)
        error = np.full(beyond.shape, self._negligible)
        return TailSums(beyond, np.zeros(beyond.shape), error, error)


class Convolution:
    """The `Distribution` of an outcome of `outer` plus the independent variable `inner`."""

    def __init__(self, outer: Discrete, inner: Distribution) -> None:
        self.outer, self.inner = outer, inner
        self.low, self.high = outer.low + inner.low, outer.high + inner.high
        self.continuous = inner.continuous
        self._mean_probabilities = outer.outcomes.mean_probabilities
        overlap = (inner.high - inner.low) / (self.high - self.low + TINY)
        self.cost = outer.cost + inner.cost * math.ceil(len(outer.values) * min(1, 2 * overlap))
        # An outcome far from the point puts the whole inner range on one side of it. All those
        # outcomes need only the inner sums at the end of that range.
        ends = np.array(inner.tail(np.array([inner.low, inner.high]), np.zeros(2)))
        at_end = TailSums(*np.where(outer.from_below, ends[..., 1:], ends[..., :1]))
        beyond = at_end.beyond + at_end.tie
        self._at_end = np.array(at_end._replace(beyond=beyond, tie=0 * beyond))
        self._end = np.where(outer.from_below, inner.high, inner.low)
        tie_distance = inner.tie_distance if isinstance(inner, Discrete) else 0.0
        self._reach = inner.low - tie_distance, inner.high + tie_distance

    def integral(self, points: Floats, shares: Floats) -> Floats:
        return self._summed(self.inner.integral, self._at_end[0], points, shares)

    def tail(self, points: Floats, shares: Floats) -> TailSums:
        beyond, tie, error, unshared = self._summed(self.inner.tail, self._at_end, points, shares)
        return TailSums(beyond, tie, error + self.outer.lost, unshared + self.outer.lost)

    def _summed(
        self, inner: Callable[[Floats, Floats], Any], at_end: Floats, points: Floats, shares: Floats
    ) -> Floats:
        """The sum of p_j `inner`(y - v_j), which for the far outcomes follows from `at_end`."""
        outer = self.outer
        # The outcomes from `first` up to `last` put the point within the inner range.
        first = outer.values.searchsorted(points - self._reach[1])
        last = outer.values.searchsorted(points - self._reach[0], "right")
        sizes = last - first
        pairs = int(sizes.sum())
        if len(points) > 1 and pairs * outer.cost > MOST_NUMBERS:
            halves = zip(np.array_split(points, 2), np.array_split(shares, 2), strict=True)
            return np.concatenate([self._summed(inner, at_end, *half) for half in halves], axis=-1)
        sums = at_end * outer.sum_outside(first, last, points - self._end)
        if pairs:
            starts = sizes.cumsum() - sizes
            near = np.arange(pairs) + (first - starts).repeat(sizes)
            probabilities = outer.probabilities.take(near, axis=1)[:, None]
            offsets = points.repeat(sizes) - outer.values[near]
            inner_shares = shares.repeat(sizes) * self._mean_probabilities[near]
            terms = np.asarray(inner(offsets, inner_shares)) * probabilities
            served = sizes.nonzero()[0]
            sums[..., served] += np.add.reduceat(terms, starts[served], axis=-1)
        return sums


class Mixture:
    """The `Distribution` whose probability is split between heavy outcomes and light ones."""

    def __init__(self, heavy: Distribution, light: Distribution) -> None:
        self.heavy, self.light = heavy, light
        self.low, self.high = min(heavy.low, light.low), max(heavy.high, light.high)
        self.cost, self.continuous = heavy.cost + light.cost, heavy.continuous

    def integral(self, points: Floats, shares: Floats) -> Floats:
        return self.heavy.integral(points, shares) + self.light.integral(points, shares)

    def tail(self, points: Floats, shares: Floats) -> TailSums:
        heavy, light = self.heavy.tail(points, shares), self.light.tail(points, shares)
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

    def integral(self, points: Floats, shares: Floats) -> Floats:
        if np.count_nonzero(shares):
            return np.asarray(self.tail(points, shares).beyond)
        return self._built[0].integral(points, shares)

    def tail(self, points: Floats, shares: Floats) -> TailSums:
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
        self.exact = exact
        self._relative_error = np.abs(slopes[..., None]) * displacement
        self.low, self.high = exact.low, exact.high
        self.cost, self.continuous = exact.cost, exact.continuous

    def integral(self, points: Floats, shares: Floats) -> Floats:
        return self.exact.integral(points, shares)

    def tail(self, points: Floats, shares: Floats) -> TailSums:
        sums = self.exact.tail(points, shares)
        added = self._relative_error * np.abs(sums.beyond + sums.tie)
        return sums._replace(error=sums.error + added, unshared_error=sums.unshared_error + added)
