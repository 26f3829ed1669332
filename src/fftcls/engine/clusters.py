"""The distribution when the bins fall into a few groups of nearly equal weight.

A table in which s/b is constant up to rounding is of this kind. Write each weight as the mean of
its group g plus a small rest, w_i = W_g + d_i. With N_g events in each group,

    Y = sum_g W_g N_g + (the sum of d over all events) + constant

So the outcomes form a tight *cluster* for each set of totals N_g, and one series would need
millions of terms to look into them. Instead the totals are enumerated. Given those, each event
falls into bin i with the probability p_i = lambda_i / (the rate of its group), so that the sum of
d has the characteristic function

    phi(t) = prod_g ( sum_{i in g} p_i exp(i t d_i) )^(N_g)

A short series of that is built for each cluster that a point falls into, or with few events its
outcomes are enumerated. Any other cluster lies wholly on one side of the point. It adds to the
integral I of `distribution`, with the slope r, through E[exp(r sum d)], which is phi(-i r).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from fftcls.arrays import Floats, Indices
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.discrete import Discrete
from fftcls.engine.distribution import Distribution, TailSums
from fftcls.engine.effort import Effort
from fftcls.engine.enumeration import (
    Outcomes,
    Pruning,
    entropies,
    enumerate_counts,
    enumerate_events,
    log_outcome_count,
    ranks_within,
)
from fftcls.engine.floating_point import ROUND_OFF, TINY
from fftcls.engine.fourier_series import FourierSeries, HiddenErrors, padded_window
from fftcls.engine.recurrences import errors_from_magnitudes
from fftcls.engine.transform import fourier_sums

# All calibrated, for speed.
_LARGEST_GAP = 3e-3  # between neighbouring weights of a group, relative to them
_LARGEST_REST = 0.03  # of a weight
_MOST_OVERLAP = 0.5  # the standard deviation of a cluster, over the mean distance to the next
_MOST_EVENTS_ENUMERATED = 64


class WeightGroups(NamedTuple):
    """The weights as w_i = W_g + d_i."""

    of_bin: Indices  # g
    totals: CompoundPoisson  # with a bin for each group: W_g, and the sums of rates and origins
    rests: Floats  # d_i
    fractions: Floats  # p_i


def nearly_equal_weights(
    total: CompoundPoisson, slopes: Floats, effort: Effort
) -> WeightGroups | None:
    """The groups of a sum of one row, or None unless they make few and separate clusters."""
    weights, rates = total.weights[0], total.rates[0] + TINY
    order = np.argsort(weights)
    is_gap = np.diff(weights[order]) > _LARGEST_GAP * np.abs(weights[order[1:]])
    of_bin = np.zeros(total.bins, np.intp)
    of_bin[order[1:]] = np.cumsum(is_gap)
    group_rates = _group_sums(of_bin, rates)
    log_clusters = float(log_outcome_count(group_rates))
    if is_gap.all() or log_clusters > math.log(effort.enumerated):
        return None
    fractions = rates / group_rates[of_bin]
    means = _group_sums(of_bin, fractions * weights)
    rests = weights - means[of_bin]
    width = math.sqrt(float(rates @ rests**2))  # of a cluster
    # Neighbours can chain into a wide group. And exp(r d) must not overflow under a strong tilt.
    is_wide = (np.abs(rests) > _LARGEST_REST * np.abs(weights)).any()
    if is_wide or np.abs(slopes).max() * (width + np.abs(rests).max()) > 1:
        return None
    # Most of the probability lies in exp(entropy) clusters, within two standard deviations.
    likely_clusters = math.exp(float(entropies(group_rates).sum()))
    distance = 4 * math.sqrt(float(group_rates @ means**2)) / likely_clusters
    if width > _MOST_OVERLAP * distance:
        return None
    origins = _group_sums(of_bin, total.origin[0])
    totals = CompoundPoisson(
        means[None], group_rates[None], origins[None], -float(rests @ total.origin[0])
    )
    return WeightGroups(of_bin, totals, rests, fractions)


def _group_sums(of_bin: Indices, values: Floats) -> Floats:
    return np.asarray(np.bincount(of_bin, values), float)


class Clusters:
    """The `Distribution` of a sum of one row, whose weights fall into `groups`."""

    continuous = False

    def __init__(
        self,
        groups: WeightGroups,
        slopes: Floats,
        negligible: float,
        effort: Effort,
        pruning: Pruning,
    ) -> None:
        self._groups, self._slopes, self._negligible = groups, slopes, negligible
        self._effort, self._pruning = effort, pruning
        totals = groups.totals
        counts, probabilities, lost = enumerate_counts(totals.rates[0], pruning.least_probability)
        centres = (counts - totals.origin[0]) @ totals.weights[0] + totals.shift
        order = np.argsort(centres)
        self._counts, self._probabilities = counts[order], probabilities[order]
        self._error_floor = lost + 3 * negligible  # the second for what lies outside a cluster
        self._built: dict[int, Distribution] = {}

        # Each slope has its own factors E[exp(r sum d)], and so is a row of the whole clusters.
        growths = groups.fractions * np.expm1(slopes.T * groups.rests)
        log_factors = np.log1p([_group_sums(groups.of_bin, row) for row in growths])
        whole = self._probabilities * np.exp(log_factors @ self._counts.T)
        self._whole = Discrete(Outcomes(centres[order], whole, 0.0), slopes.T, 0.0)

        lowest, highest = self._rests_of(counts.max(axis=0)).bounds(negligible)
        self._below = lowest - pruning.tie_distance  # how far any cluster reaches
        self._above = highest + pruning.tie_distance
        self.low, self.high = self._whole.low + self._below, self._whole.high + self._above
        self.cost = 2 * self._whole.cost

    def tail(self, points: Floats, shares: Floats) -> TailSums:
        centres = self._whole.values
        # The clusters from `first` up to `last` may reach the point.
        first = np.searchsorted(centres, points - self._above)
        last = np.searchsorted(centres, points - self._below, "right")
        far = self._whole.sum_outside(first, last, points).swapaxes(0, 1)
        floor = np.full(far.shape, self._error_floor)
        sums = np.array(TailSums(far, np.zeros(far.shape), floor, floor))
        result = TailSums(*sums)  # views, which follow the changes of the table
        for cluster in np.unique(np.repeat(first, last - first) + ranks_within(last - first)):
            near = np.flatnonzero((first <= cluster) & (cluster < last))
            probability = float(self._probabilities[cluster])
            if probability < self._negligible:
                result.error[..., near] += probability
                result.unshared_error[..., near] += probability
                continue
            if cluster not in self._built:
                self._built[cluster] = self._cluster(self._counts[cluster])
            inner = self._built[cluster].tail(points[near] - centres[cluster], shares[near])
            sums[..., near] += probability * np.array(inner)
        return result

    def integral(self, points: Floats, shares: Floats) -> Floats:
        return np.asarray(self.tail(points, shares).beyond)

    def _rests_of(self, counts: Floats) -> CompoundPoisson:
        """A sum with the mean, variance and largest steps of the sum of d, and so its bounds."""
        groups = self._groups
        rates = counts[groups.of_bin] * groups.fractions
        return CompoundPoisson(groups.rests[None], rates[None], np.zeros((1, len(rates))))

    def _cluster(self, counts: Floats) -> Distribution:
        """The distribution of the sum of d, given the `counts` of the groups."""
        groups = self._groups
        sizes = np.bincount(groups.of_bin)
        counts = np.where(sizes > 1, counts, 0.0)  # a bin on its own has d = 0
        events = []
        for group in np.flatnonzero(counts):
            bins = groups.of_bin == group
            one_event = Outcomes(groups.rests[bins], groups.fractions[None, bins], 0.0)
            events.append((one_event, int(counts[group])))
        log_ways = float(np.sum(gammaln(counts + sizes) - gammaln(counts + 1) - gammaln(sizes)))
        rests = self._rests_of(counts)
        log_likely_ways = min(log_ways, float(log_outcome_count(rests.rates[0])))
        is_few = log_likely_ways <= math.log(self._effort.enumerated)
        if is_few and counts.sum() <= _MOST_EVENTS_ENUMERATED:
            outcomes = enumerate_events(events, self._pruning)
            if outcomes is not None:
                return Discrete(outcomes, self._slopes, self._pruning.tie_distance)
        return self._series(events, rests)

    def _series(self, events: list[tuple[Outcomes, int]], rests: CompoundPoisson) -> FourierSeries:
        window = padded_window(rests, self._negligible)
        lowest_frequency = 2 * math.pi / window.period
        frequencies, searched = self._effort.frequencies, self._effort.searched
        coefficients = np.exp(-1j * lowest_frequency * window.start * np.arange(frequencies))
        magnitudes = np.ones(searched)
        for one_event, count in events:
            angles = lowest_frequency * one_event.values[None]
            phi = 1 + fourier_sums(one_event.probabilities, angles, searched)[0]
            coefficients *= phi[:frequencies] ** count
            magnitudes *= np.abs(phi) ** count
        recurrences, lattice = errors_from_magnitudes(magnitudes, frequencies)
        floor = 3 * self._negligible + ROUND_OFF * (1 + rests.rates.sum())
        hidden = HiddenErrors(recurrences, lattice, floor)
        return FourierSeries(coefficients[None], window, self._slopes, hidden)
