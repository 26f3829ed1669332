"""Enumerate the likeliest outcomes of a weighted sum of Poisson counts.

An outcome is a count k_i for each bin. With the symbols of `compound_poisson`, it has

    the value  sum_i w_i (k_i - n_i)      and the probability  prod_i Poisson(k_i | lambda_i)

Bins are added one at a time. After each, outcomes of equal value are merged, and the unlikely ones
are dropped. The probability dropped is kept count of, and becomes part of the error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from fftcls.arrays import Floats, Indices
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.distribution import MOST_NUMBERS
from fftcls.engine.floating_point import ROUND_OFF, TINY

_TWO_PI_E = 17  # derived: a normal distribution has the entropy ln(2 pi e variance) / 2
# Derived: ln P of a rare count has the variance lambda ln^2 lambda. That peaks at this rate,
# exp(-2), with about the value 1/2 that holds for all larger rates.
_RATE_OF_LARGEST_SCATTER = 0.135
# Calibrated, for speed and memory. What they cause to be dropped is counted.
_SCATTERS_COVERED = 2.2
_BINS_TAKEN_SINGLY = 12
_RARE_RATE = 0.5
_MOST_RARE_EVENTS = 200
_PAIRS_PER_OUTCOME_KEPT = 6
_LEAST_TIGHTENING, _MOST_TIGHTENING = 1.3, 10.0  # of the threshold, when there are too many pairs
_COUNTS_PER_OUTCOME_KEPT, _SPARE_COUNTS = 4, 200


class Outcomes(NamedTuple):
    """Values in ascending order, and their probabilities for each row."""

    values: Floats  # (outcomes,)
    probabilities: Floats  # (rows, outcomes)
    lost: float  # bounds the probability left out, as a mean over the rows

    @property
    def mean_probabilities(self) -> Floats:
        rows = self.probabilities
        return np.asarray(rows[0] if len(rows) == 1 else rows.mean(axis=0))


class Pruning(NamedTuple):
    """What an enumeration keeps, and when it is of no use."""

    least_probability: float
    most_outcomes: int
    tie_distance: float  # values closer than this are one outcome
    most_lost: float = math.inf  # give up if more probability than this is left out
    least_peak: float = 0.0  # give up unless the likeliest outcome exceeds this


def entropies(rates: Floats) -> Floats:
    """Close to the entropy of a Poisson count, at any rate."""
    return 0.5 * np.log1p(_TWO_PI_E * rates)


def log_outcome_count(rates: Floats) -> Floats:
    """About the logarithm of the number of outcomes that hold nearly all the probability.

    That is the mean of -ln P, which is the entropy, plus a few of its standard deviations.
    """
    rare = np.minimum(rates, _RATE_OF_LARGEST_SCATTER) + TINY
    variance = np.vecdot(rare, np.log(rare) ** 2)
    return np.asarray(entropies(rates).sum(axis=-1) + _SCATTERS_COVERED * np.sqrt(variance))


def enumerate_outcomes(total: CompoundPoisson, pruning: Pruning) -> Outcomes | None:
    """The outcomes of the Poisson counts that `pruning` keeps, or None if it gives up."""
    rates = total.rates.mean(axis=0)
    by_falling_rate = np.argsort(-rates)
    common = max(_BINS_TAKEN_SINGLY, int(np.count_nonzero(rates > _RARE_RATE)))
    found = None
    if common < total.bins:
        found = _of_rare_bins(total.part(by_falling_rate[common:]), pruning)
    for i in by_falling_rate[:common][::-1]:
        counts = _of_one_bin(total.weights[0, i], total.rates[:, i], total.origin[0, i], pruning)
        found = counts if found is None else _of_sum(found, counts, pruning)
        peak = found.probabilities.max(initial=0.0)
        if found.lost > pruning.most_lost or peak <= pruning.least_peak:
            return None
    assert found is not None
    ties_with_origin = np.abs(found.values) <= pruning.tie_distance
    return found._replace(values=np.where(ties_with_origin, 0.0, found.values))


def enumerate_counts(rates: Floats, least_probability: float) -> tuple[Floats, Floats, float]:
    """The likely counts of a few bins, a row for each; their probabilities; and what is lost."""
    pruning = Pruning(least_probability, most_outcomes=MOST_NUMBERS, tie_distance=0.0)
    counts, probabilities, lost = np.empty((1, 0)), np.ones(1), 0.0
    for rate in rates:
        of_bin = _of_one_bin(1.0, np.array([rate]), 0.0, pruning)
        joint = np.outer(probabilities, of_bin.probabilities)
        is_likely = joint >= least_probability
        earlier, added = np.nonzero(is_likely)
        counts = np.column_stack([counts[earlier], of_bin.values[added]])
        probabilities = joint[is_likely]
        lost += of_bin.lost + float(joint[~is_likely].sum())
    return counts, probabilities, lost


def enumerate_events(events: Sequence[tuple[Outcomes, int]], pruning: Pruning) -> Outcomes | None:
    """The sum of fixed numbers of events, each with the outcomes given. None if it gives up."""
    found = Outcomes(np.zeros(1), np.ones((1, 1)), 0.0)
    for one_event, count in events:
        for _ in range(count):
            found = _of_sum(found, one_event, pruning)
            if found.lost > pruning.most_lost:
                return None
    return found


def ranks_within(sizes: Indices) -> Indices:
    """Count from 0 in each of several consecutive runs.

    >>> ranks_within(np.array([2, 0, 3])).tolist()
    [0, 1, 0, 1, 2]
    """
    ends = np.cumsum(sizes)
    return np.asarray(np.arange(ends[-1] if len(ends) else 0) - np.repeat(ends - sizes, sizes))


def _of_one_bin(weight: float, rates: Floats, origin: float, pruning: Pruning) -> Outcomes:
    # Bernstein's inequality, as in `CompoundPoisson.bounds`, gives the range of the counts.
    depth = -math.log(pruning.least_probability)
    least, most = float(rates.min()), float(rates.max())
    low = max(0, math.floor(least - math.sqrt(2 * depth * least)))
    high = math.ceil(most + depth / 3 + math.sqrt(depth * depth / 9 + 2 * depth * most))
    lost = 2 * pruning.least_probability
    if high - low > _COUNTS_PER_OUTCOME_KEPT * pruning.most_outcomes + _SPARE_COUNTS:
        # Far too many: take the central ones, with no bound on what is left out.
        low = max(0, round((least + most) / 2) - pruning.most_outcomes // 2)
        high, lost = low + pruning.most_outcomes, 1.0
    counts = np.arange(low, high + 1, dtype=float)[:: 1 if weight > 0 else -1]
    column = rates[:, None]
    probabilities = np.exp(xlogy(counts, column) - column - gammaln(counts + 1))
    lost += ROUND_OFF * most * math.log1p(most)  # the round-off of that exponent
    return _pruned(Outcomes(weight * (counts - origin), probabilities, lost), pruning)


def _of_rare_bins(total: CompoundPoisson, pruning: Pruning) -> Outcomes:
    """Many bins with small rates: one step for each event, rather than for each bin.

    This is the paper's sum over n of Poisson(n) rho_n, where rho_n is rho_1 convolved n times.
    """
    weights, rates = total.weights[0], total.rates
    expected_events = rates.sum(axis=1, keepdims=True)
    found = with_n_events = Outcomes(
        np.array([total.without_events()]), np.exp(-expected_events), 0.0
    )
    least = pruning.least_probability
    for n in range(1, _MOST_RARE_EVENTS):
        one_more = Outcomes(weights, rates / n, 0.0)
        with_n_events = _of_sum(with_n_events, one_more, pruning._replace(least_probability=least))
        if not len(with_n_events.values):
            break
        values = np.concatenate([found.values, with_n_events.values])
        probabilities = np.concatenate([found.probabilities, with_n_events.probabilities], axis=1)
        found = _pruned(_merged(values, probabilities, pruning.tie_distance), pruning)
        if len(found.values) >= pruning.most_outcomes:
            # An outcome of n + 1 events is reached in up to n + 1 ways.
            least = max(least, float(found.mean_probabilities.min()) / (n + 1))
    return found._replace(lost=abs(1 - float(found.probabilities.sum()) / len(rates)) + ROUND_OFF)


def _of_sum(first: Outcomes, second: Outcomes, pruning: Pruning) -> Outcomes:
    """The outcomes of the sum of two independent variables. Only likely pairs are formed."""
    of_first, of_second = first.mean_probabilities, second.mean_probabilities
    likeliest_first = np.argsort(of_second)[::-1]
    rising = of_second[likeliest_first[::-1]]
    partners = _partner_counts(of_first, rising, pruning)
    left = np.repeat(np.arange(len(of_first)), partners)
    right = likeliest_first[ranks_within(partners)]
    found = _merged(
        first.values[left] + second.values[right],
        first.probabilities.take(left, axis=1) * second.probabilities.take(right, axis=1),
        pruning.tie_distance,
    )
    unpaired = np.concatenate([[0.0], np.cumsum(rising)])[len(rising) - partners]
    lost = first.lost + second.lost + float(of_first @ unpaired)
    return _pruned(found._replace(lost=lost), pruning)


def _partner_counts(probabilities: Floats, rising: Floats, pruning: Pruning) -> Indices:
    """For each of `probabilities`, how many of `rising` make a pair that is likely enough."""
    least, most_pairs = pruning.least_probability, _PAIRS_PER_OUTCOME_KEPT * pruning.most_outcomes
    while True:
        partners = len(rising) - np.searchsorted(rising, least / np.maximum(probabilities, TINY))
        pairs = int(partners.sum())
        if pairs <= most_pairs:
            return np.asarray(partners)
        least *= min(_MOST_TIGHTENING, max(_LEAST_TIGHTENING, pairs / most_pairs))


def _merged(values: Floats, probabilities: Floats, tie_distance: float) -> Outcomes:
    order = np.argsort(values)
    values, probabilities = values[order], probabilities.take(order, axis=1)
    apart = values[1:] - values[:-1] > tie_distance
    if apart.all():
        return Outcomes(values, probabilities, 0.0)
    starts = np.flatnonzero(np.concatenate([[True], apart]))
    return Outcomes(values[starts], np.add.reduceat(probabilities, starts, axis=1), 0.0)


def _pruned(found: Outcomes, pruning: Pruning) -> Outcomes:
    mean = found.mean_probabilities
    least, most = pruning.least_probability, pruning.most_outcomes
    if len(mean) > most:
        least = max(least, float(np.partition(mean, -most)[-most]))
    keep = mean >= least
    if keep.all():
        return found
    lost = found.lost + float(mean[~keep].sum())
    return Outcomes(found.values[keep], found.probabilities.compress(keep, axis=1), lost)
