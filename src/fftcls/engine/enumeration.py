"""Enumerate the likeliest outcomes of a weighted sum of Poisson counts.

An outcome is a count k_i for each bin. With the symbols of `compound_poisson`, it has

    the value  sum_i w_i (k_i - n_i)      and the probability  prod_i Poisson(k_i | lambda_i)

Bins are added one at a time. After each, outcomes of equal value are merged, and the unlikely ones
are dropped. The probability dropped is kept count of, and becomes part of the error.

Bins that expect less than one event are taken together, and an event at a time. That is the
paper's sum over n of Poisson(n) rho_n, where rho_n is rho_1 convolved n times.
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
_LEAST_LOSS_RESOLVED = 100 * ROUND_OFF  # derived: where the loss is 1 less the sum of the rest
# Calibrated, for speed and memory. What they cause to be dropped is counted.
_SCATTERS_COVERED = 2.2
_FEWEST_BINS_TOGETHER = 3
_LEAST_SHARE_DISTINCT = 0.8  # of the outcomes; with more ties, they are merged on the way
_LEAST_ROOM_FOR_EVENTS = 100  # with a less likely start, too few outcomes remain to show ties
_BINS_TAKEN_SINGLY = 12  # where ties are merged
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
    common, found = int(np.count_nonzero(rates > 1)), None
    is_worth_it = len(total.rates) == 1 and total.bins - common >= _FEWEST_BINS_TOGETHER
    if is_worth_it and pruning.most_lost > _LEAST_LOSS_RESOLVED:
        found = _of_distinct_events(total.part(by_falling_rate[common:]), pruning)
    if found is None:
        common = max(_BINS_TAKEN_SINGLY, int(np.count_nonzero(rates > _RARE_RATE)))
        if common < total.bins:
            found = _of_merged_events(total.part(by_falling_rate[common:]), pruning)
    for i in by_falling_rate[:common][::-1]:
        if found is not None and not _is_of_use(found, pruning):
            return None
        counts = _of_one_bin(total.weights[0, i], total.rates[:, i], total.origin[0, i], pruning)
        found = counts if found is None else outcomes_of_sum(found, counts, pruning)
    if found is None or not _is_of_use(found, pruning):
        return None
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
            found = outcomes_of_sum(found, one_event, pruning)
            if found.lost > pruning.most_lost:
                return None
    return found


def ranks_within(sizes: Indices) -> Indices:
    """Count from 0 in each of several consecutive runs.

    >>> ranks_within(np.array([2, 0, 3])).tolist()
    [0, 1, 0, 1, 2]
    """
    starts = (sizes.cumsum() - sizes).repeat(sizes)
    return np.asarray(np.arange(len(starts)) - starts)


def _is_of_use(found: Outcomes, pruning: Pruning) -> bool:
    peak = found.probabilities.max(initial=0.0)
    return bool(found.lost <= pruning.most_lost and peak > pruning.least_peak)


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


def _of_distinct_events(total: CompoundPoisson, pruning: Pruning) -> Outcomes | None:
    """For one row of falling rates, all below 1. None if merging ties would keep far more.

    An outcome is a list of events in the order of their bins, so each is reached only once. One
    more event multiplies its probability by lambda_i / k_i, which makes it less likely.
    """
    weights, rates = total.weights[0], total.rates[0]
    values, probabilities = np.array([total.without_events()]), np.exp([-rates.sum()])
    if probabilities[0] < _LEAST_ROOM_FOR_EVENTS * pruning.least_probability:
        return None
    last_bin, in_last_bin = np.zeros(1, np.intp), np.zeros(1)
    all_values, all_probabilities = values, probabilities
    least, most, rising = pruning.least_probability, pruning.most_outcomes, rates[::-1].copy()
    while True:
        choices, least = _partner_counts(probabilities, rising, least, 2 * most, last_bin)
        parent, onward = np.arange(len(choices)).repeat(choices), ranks_within(choices)
        if not len(parent):
            break
        last_bin = last_bin[parent] + onward
        in_last_bin = in_last_bin[parent] * (onward == 0) + 1
        values = values[parent] + weights[last_bin]
        probabilities = probabilities[parent] * rates[last_bin] / in_last_bin
        all_values = np.concatenate([all_values, values])
        all_probabilities = np.concatenate([all_probabilities, probabilities])
        if len(all_values) > most:
            least = max(least, float(np.partition(all_probabilities, -most)[-most]))
    likely = all_probabilities >= least
    found = _merged(all_values[likely], all_probabilities[None, likely], pruning.tie_distance)
    has_many_ties = len(found.values) < _LEAST_SHARE_DISTINCT * np.count_nonzero(likely)
    found = _with_rest_lost(found)
    return None if has_many_ties and found.lost > most * pruning.least_probability else found


def _of_merged_events(total: CompoundPoisson, pruning: Pruning) -> Outcomes:
    """The same for any rows. Each event may fall into any bin, and equal values are merged."""
    weights, rates = total.weights[0], total.rates
    expected_events = rates.sum(axis=1, keepdims=True)
    found = with_n_events = Outcomes(
        np.array([total.without_events()]), np.exp(-expected_events), 0.0
    )
    least = pruning.least_probability
    for n in range(1, _MOST_RARE_EVENTS):
        one_more = Outcomes(weights, rates / n, 0.0)
        with_n_events = outcomes_of_sum(
            with_n_events, one_more, pruning._replace(least_probability=least)
        )
        if not len(with_n_events.values):
            break
        values = np.concatenate([found.values, with_n_events.values])
        probabilities = np.concatenate([found.probabilities, with_n_events.probabilities], axis=1)
        found = _pruned(_merged(values, probabilities, pruning.tie_distance), pruning)
        if len(found.values) >= pruning.most_outcomes:
            # An outcome of n + 1 events is reached in up to n + 1 ways.
            least = max(least, float(found.mean_probabilities.min()) / (n + 1))
    return _with_rest_lost(found)


def _with_rest_lost(found: Outcomes) -> Outcomes:
    return found._replace(lost=abs(1 - float(found.mean_probabilities.sum())) + ROUND_OFF)


def outcomes_of_sum(first: Outcomes, second: Outcomes, pruning: Pruning) -> Outcomes:
    """The outcomes of the sum of two independent variables. Only likely pairs are formed."""
    of_first, of_second = first.mean_probabilities, second.mean_probabilities
    likeliest_first = np.argsort(of_second)[::-1]
    rising = of_second[likeliest_first[::-1]]
    most_pairs = _PAIRS_PER_OUTCOME_KEPT * pruning.most_outcomes
    partners, _ = _partner_counts(of_first, rising, pruning.least_probability, most_pairs)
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


def _partner_counts(
    probabilities: Floats, rising: Floats, least: float, most_pairs: int, skipped: Indices | int = 0
) -> tuple[Indices, float]:
    """For each of `probabilities`, how many of `rising` make a pair that is likely enough.

    The largest `skipped` do not count. Also gives `least`, raised if there were too many pairs.
    """
    available, per_probability = len(rising) - skipped, 1 / (probabilities + TINY)
    while True:
        partners = np.maximum(available - rising.searchsorted(least * per_probability), 0)
        pairs = int(partners.sum())
        if pairs <= most_pairs:
            return partners, least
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
