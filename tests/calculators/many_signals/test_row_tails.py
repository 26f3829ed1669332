"""Tails of a few well-filled bins without a normal term, against sums over all outcomes."""

import numpy as np
import pytest
from scipy.stats import poisson

from fftcls.calculators.many_signals.row_tails import Precision, Sums, tails_at_zero

RATES, DATA = np.array([40.0, 25.0, 60.0, 30.0]), np.array([37.0, 27.0, 55.0, 30.0])
GENERIC = np.random.default_rng(0).normal(0, 0.15, (12, 4))
# Outcomes tie, or nearly so, and the central peak alone is off by a percent or more.
ON_A_LATTICE = 0.05 * np.array([[1, 2, -3, 1], [3, 3, -2, -2.00001]])


def log_tail(weights, rates):
    """The last bin's cumulative probability, summed over the counts of the other three."""
    counts = np.ix_(*[np.arange(140)] * 3)
    x = sum(w * (n - seen) for w, n, seen in zip(weights, counts, DATA, strict=False))
    probability = np.prod(np.broadcast_arrays(*map(poisson.pmf, counts, rates)), axis=0)
    edge = DATA[3] + (1e-11 - x) / weights[3]
    below = poisson.cdf(np.arange(-1, 200), rates[3])
    if weights[3] > 0:
        return np.log(np.sum(probability * below[np.clip(np.floor(edge) + 1, 0, 200).astype(int)]))
    return np.log(np.sum(probability * (1 - below[np.clip(np.ceil(edge), 0, 200).astype(int)])))


@pytest.mark.parametrize("may_enumerate", [False, True])
def test_the_error_covers_the_truth_and_only_a_lattice_needs_enumerating(may_enumerate):
    weights = np.vstack([GENERIC, ON_A_LATTICE])
    zeros, ones = np.zeros(len(weights)), np.ones((len(weights), 1))
    with np.errstate(all="ignore"):
        sums = Sums(weights, RATES * ones, DATA * ones, zeros, zeros)
        tails = tails_at_zero(sums, Precision(1e-3, may_enumerate))
    assert np.count_nonzero(tails.rel_error[:-2] <= 1e-3) >= 10
    assert (tails.rel_error[-2:] <= 1e-3).tolist() == [may_enumerate] * 2
    for row in (0, -2, -1):
        log_cls = log_tail(weights[row], RATES * np.exp(weights[row])) - log_tail(
            weights[row], RATES
        )
        assert abs(tails.log_cls[row] - log_cls) <= tails.rel_error[row]
