import numpy as np
import pytest
from support import brute_force

from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.enumeration import Pruning, enumerate_outcomes


def enumerated(weights, rates, most):
    total = CompoundPoisson(weights[None], rates[None], np.zeros((1, len(rates))))
    return enumerate_outcomes(total, Pruning(1e-9, most, tie_distance=1e-12))


@pytest.mark.parametrize("most", [200, 100_000])
def test_rare_bins_give_exactly_their_likeliest_outcomes(most):
    rng = np.random.default_rng(most)
    weights, rates = rng.normal(size=5), np.array([0.9, 0.02, 0.4, 0.3, 0.65])
    values, _, logs = brute_force.outcomes(weights, rates, np.zeros(5), [(0, 12)] * 5)
    found = enumerated(weights, rates, most)
    kept = np.argsort(-logs)[: len(found.values)]
    kept = kept[np.argsort(values[kept])]
    assert len(kept) >= min(most, np.count_nonzero(logs > np.log(1e-9)))
    assert found.values == pytest.approx(values[kept], abs=1e-12)
    assert found.probabilities[0] == pytest.approx(np.exp(logs[kept]), rel=1e-10)
    assert found.lost == pytest.approx(1 - np.exp(logs[kept]).sum(), abs=1e-12)


@pytest.mark.parametrize("rate", [0.1, 0.45, 0.9])
def test_ties_are_merged_before_they_crowd_out_other_outcomes(rate):
    steps, rates = np.arange(1, 26), np.full(25, rate)
    found = enumerated(steps.astype(float), rates, most=2000)
    wanted = brute_force.on_lattice(steps, rates, int(found.values[-1]))
    assert found.lost < 1e-3
    assert found.probabilities[0] == pytest.approx(wanted[found.values.astype(int)], abs=1e-5)
