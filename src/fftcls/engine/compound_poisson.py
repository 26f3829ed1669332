"""The random variable that the engine works on: a weighted sum of Poisson counts.

    X = sum_i w_i (N_i - n_i) + shift + sigma Z

N_i is the count in bin i, Poisson with the rate lambda_i, and w_i is the weight of its events. Z
is standard normal, and stands for the auxiliary measurements of nuisance parameters. The counts
are measured from an origin n_i, normally the data. The observed outcome is then exactly 0, so a
tie with it survives rounding however different the weights are.

With w_i = ln(1 + s_i / b_i), X is ln Q less its observed value. Up to that constant it is the
estimator F of Hu and Nielsen, arXiv:physics/9906010, section 3.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.engine.floating_point import TINY
from fftcls.engine.per_row import (
    PerRow,
    column,
    highest,
    larger,
    lowest,
    row_dot,
    row_max,
    row_min,
    smaller,
    where,
)

# Weights that differ by less than this fraction are equal. Derived: a float32 histogram rounds
# each yield by 6e-8, and a weight is made of several.
EQUAL_WEIGHTS = 1e-6
_LARGEST_WEIGHT = 1e150  # derived: stands for infinity, so that differences are defined

# Weights in a simple ratio make different outcomes tie, as in ln 4 = 2 ln 2. Calibrated: the
# ratios looked for are the multiples of 1/12 up to 12, among at most 64 bins.
_RATIO_DENOMINATOR = 12
_LARGEST_SIMPLE_RATIO = 12
_MOST_BINS_COMPARED = 64
_SMALLEST_DIVISOR = 1e-3  # of a weight; derived: far outside those ratios, and avoids overflow
# Calibrated: a likely count lies within 3 standard deviations and one event of its mean. That one
# event counts for less where the rate is below one in a million.
_LIKELY_SIGMAS = 3
_RAREST_LIKELY_EVENT = 1e6


class Moments(NamedTuple):
    mean: PerRow
    variance: PerRow


class Bounds(NamedTuple):
    low: PerRow
    high: PerRow


class CompoundPoisson(NamedTuple):
    """X, for one or more rows of rates.

    `weights` and `origin` have one row that all share, or as many rows as `rates`.
    """

    weights: Floats  # w, of shape (1 or rows, bins)
    rates: Floats  # lambda, of shape (rows, bins)
    origin: Floats  # n, shaped like the weights
    shift: PerRow = 0.0  # one for each row only if the rows have their own weights
    sigma: float = 0.0

    @property
    def bins(self) -> int:
        return int(self.rates.shape[1])

    def without_events(self) -> PerRow:
        """For each row of `weights`, the mean of X when no bin has an event."""
        return self.shift - row_dot(self.origin, self.weights)

    def part(self, bins: Mask | Indices | slice, sigma: float = 0.0) -> CompoundPoisson:
        """The sum over some of the bins."""
        weights, origin = self.weights[:, bins], self.origin[:, bins]
        return CompoundPoisson(weights, self.rates[:, bins], origin, 0.0, sigma)

    def mirrored(self) -> CompoundPoisson:
        """-X, whose lower tail is the upper tail of X."""
        return CompoundPoisson(-self.weights, self.rates, self.origin, -self.shift, self.sigma)

    def moments(self) -> Moments:
        """Those of each row."""
        mean = row_dot(self.rates - self.origin, self.weights) + self.shift
        variance = row_dot(self.rates, self.weights * self.weights) + self.sigma**2
        return Moments(mean, variance)

    def bounds(self, negligible: float) -> Bounds:
        """For each row of `weights`, a range that holds all but 3 * `negligible` of X.

        If no event adds more than M to a sum of variance V, Bernstein's inequality says that it
        exceeds its mean by a + sqrt(a^2 + 2 d V), with a = d M / 3, with a probability below
        exp(-d). Each side loses one `negligible` so. The third is that of the bins left out of M
        because they hardly ever have an event.
        """
        depth = -math.log(negligible)
        mean, variance = self.moments()
        jumps, rare = self.weights, negligible / max(self.bins, 1)
        if self.rates.size and self.rates.flat[self.rates.argmin()] < rare:
            jumps = jumps * (self.rates >= column(smaller(row_max(self.rates, 0.0), rare)))
        up, down = row_max(jumps, 0.0) * (depth / 3), row_min(jumps, 0.0) * (depth / 3)
        low = mean + down - np.sqrt(down * down + 2 * depth * variance)
        high = mean + up + np.sqrt(up * up + 2 * depth * variance)

        # If all weights have one sign, the outcome without events is an end of the range.
        empty = self.without_events()
        normal_reach = self.sigma * math.sqrt(2 * depth)
        low = where(down == 0, larger(low, empty - normal_reach), low)
        high = where(up == 0, smaller(high, empty + normal_reach), high)
        if len(self.weights) < len(self.rates):
            return Bounds(lowest(low), highest(high))
        return Bounds(low, high)


class Groups(NamedTuple):
    """Runs of equal weights. `np.add.reduceat(values[order], first)` sums over each."""

    order: Indices  # sorts the weights
    first: Indices  # where each run starts, in that order


def equal_groups(weights: Floats) -> Groups:
    """Group the weights that agree to `EQUAL_WEIGHTS`. Infinite ones of one sign are equal."""
    order = weights.argsort()
    ordered = weights[order]
    if len(order) and not -_LARGEST_WEIGHT < ordered[0] <= ordered[-1] < _LARGEST_WEIGHT:
        ordered = np.clip(ordered, -_LARGEST_WEIGHT, _LARGEST_WEIGHT)
    sizes = np.abs(ordered)
    starts_group = np.empty(len(order), bool)
    starts_group[:1] = True
    np.greater(ordered[1:] - ordered[:-1], EQUAL_WEIGHTS * sizes[1:], out=starts_group[1:])
    first = starts_group.nonzero()[0]
    if len(first) < len(order):
        # A chain of near neighbours can span any range, so a long one is cut into equal steps.
        leader = sizes[first][np.cumsum(starts_group) - 1]
        steps = np.abs(sizes - leader) // (2 * EQUAL_WEIGHTS * leader + TINY)
        starts_group[1:] |= steps[1:] != steps[:-1]
        first = np.flatnonzero(starts_group)
    return Groups(order, first)


def with_exact_ratios(total: CompoundPoisson) -> tuple[CompoundPoisson, float]:
    """Make weights that are in a simple ratio up to rounding exactly so, to keep their ties.

    Also gives about how far that displaces a likely outcome, at most.
    """
    if not 2 <= total.bins <= _MOST_BINS_COMPARED:
        return total, 0.0
    weights = total.weights[0].copy()
    sizes = np.abs(weights)
    divisors = np.maximum(sizes, _SMALLEST_DIVISOR * sizes[:, None])
    numerators = _RATIO_DENOMINATOR * sizes[:, None] / divisors
    whole = np.rint(numerators)
    simple = (
        (np.abs(numerators - whole) <= EQUAL_WEIGHTS * whole)
        & (whole > _RATIO_DENOMINATOR)
        & (whole <= _RATIO_DENOMINATOR * _LARGEST_SIMPLE_RATIO)
    )
    # From the smallest upwards, so that each weight is final before another is tied to it.
    for multiple, unit in sorted(np.argwhere(simple).tolist(), key=lambda pair: sizes[pair[0]]):
        size = abs(weights[unit]) * whole[multiple, unit] / _RATIO_DENOMINATOR
        weights[multiple] = math.copysign(size, weights[multiple])

    rates = total.rates.max(axis=0)
    events_from_origin = (
        np.abs(rates - total.origin[0])
        + _LIKELY_SIGMAS * np.sqrt(rates)
        + np.minimum(_RAREST_LIKELY_EVENT * rates, 1)
    )
    displacement = float(np.abs(weights - total.weights[0]) @ events_from_origin)
    return total._replace(weights=weights[None]), displacement
