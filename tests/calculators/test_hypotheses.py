"""The toys of a hypothesis."""

import numpy as np
import pytest
from scipy import stats

from fftcls.calculators.pseudo_experiments.hypotheses import Hypothesis


def test_toys_of_many_sparse_bins_have_independent_poisson_counts():
    rates = np.append([3.0, 0.0], np.linspace(0.001, 0.05, 298))
    hypothesis, rng = Hypothesis(rates, *np.empty((3, 0))), np.random.default_rng(0)
    counts = hypothesis.throw(20_000, rng).counts
    assert (np.abs(counts.mean(axis=0) - rates) <= 4.5 * np.sqrt(rates / len(counts))).all()
    for values, mean in ((counts[:, 0], 3.0), (counts.sum(axis=1), rates.sum())):
        seen = np.bincount(values.astype(int), minlength=20)[:20] / len(counts)
        assert seen == pytest.approx(stats.poisson.pmf(np.arange(20), mean), abs=0.01)
    assert hypothesis.throw(0, rng).counts.shape == (0, 300)
