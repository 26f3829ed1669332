import numpy as np
import pytest
from scipy import optimize, stats

from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.simple_hypotheses import BAND_LEVELS, BOTH, SimpleHypothesisTest
from fftcls.engine.tails import Tilted
from fftcls.engine.tilt import saddle_point


@pytest.mark.parametrize("sigma", [0.0, 0.3])
@pytest.mark.parametrize("excess", [0.4, 1.0, 2.5])
def test_plain_numbers_give_what_arrays_give(sigma, excess):
    rng = np.random.default_rng(0)
    weights, rates = rng.uniform(-0.1, 0.5, (1, 45)), rng.uniform(0.3, 2, (1, 45))
    one = CompoundPoisson(weights, rates, np.rint(excess * rates), 0.2, sigma)
    twice = CompoundPoisson(*(each.repeat(2, axis=0) for each in one[:3]), np.full(2, 0.2), sigma)
    single, rows = (Tilted(each, saddle_point(each, 0.0), BOTH, 1e-3) for each in (one, twice))
    numbers = np.array(single.at_point(0.1)).T
    assert numbers == pytest.approx(np.array(single.at(np.array([0.1])))[:, 0, :, 0], rel=1e-6)
    assert numbers[:2] == pytest.approx(np.array(rows.at(np.array([0.1])))[:2, 1, :, 0], abs=1e-5)


@pytest.mark.parametrize("sigma", [0.002, 0.014, 0.1])
def test_a_band_on_the_steep_steps_of_a_narrow_normal_term(sigma):
    weights, background = np.array([0.83, 0.31]), np.array([0.9, 1.3])
    with_signal = background * np.exp(weights)
    counts = np.indices((25, 25)).reshape(2, -1).T

    def cdf(x, rates, mean):
        chances = stats.poisson.pmf(counts, rates).prod(axis=1)
        return chances @ stats.norm.cdf(x, counts @ weights + mean, sigma)

    test = SimpleHypothesisTest(weights, background, with_signal, None, 0.0, sigma, rtol=1e-3)
    for index, level in enumerate(BAND_LEVELS):
        x = optimize.brentq(lambda x, level=level: cdf(x, background, 0.0) - level, -1, 20)
        edge = test.expected(index)
        assert edge.rel_error <= 1e-3
        wanted = cdf(x, with_signal, sigma**2) / level
        assert np.exp(edge.log_cls) == pytest.approx(wanted, rel=edge.rel_error)
