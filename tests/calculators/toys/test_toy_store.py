"""Toys that wait in a file give the same numbers as those in memory."""

import numpy as np
from support.likelihoods import LOG_NORMAL, counting

from fftcls.calculators.pseudo_experiments.toy_fits import Side
from fftcls.calculators.pseudo_experiments.workers import Workers
from fftcls.calculators.toys import toy_statistics, toy_store
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import Likelihood

# The second starts from the fits of the first, and the last is remembered.
TESTS = [(2.0, Side.BELOW), (2.1, Side.BELOW), (0.0, Side.ABOVE), (2.0, Side.BELOW)]


def statistics_and_bytes():
    likelihood = Likelihood(counting([3, 1], [5, 9], [6, 8], **LOG_NORMAL))
    source = toy_statistics.Source(likelihood, toys=450, seed=1)
    store = toy_statistics.ProfiledToys(source, ProfileLikelihood(likelihood), Workers()).background
    values = np.array([store.statistic(*test) for test in TESTS])
    return values, sum(array.nbytes for chunk in store._chunks for array in chunk.arrays)


def test_a_bound_on_memory_changes_no_digit(monkeypatch):
    monkeypatch.setattr(toy_statistics, "_CHUNK_VALUES", 300)
    expected, unbounded = statistics_and_bytes()
    monkeypatch.setattr(toy_store, "_MOST_BYTES_IN_MEMORY", unbounded // 3)
    values, bounded = statistics_and_bytes()
    assert 0 < bounded <= unbounded // 3
    assert np.array_equal(values, expected)
