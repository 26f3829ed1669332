"""The short series against a sum over all counts, each times the normal distribution function."""

import numpy as np
import pytest
from scipy import special, stats

from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.damped_series import damped_series
from fftcls.engine.simple_hypotheses import BAND_LEVELS
from fftcls.engine.tilt import saddle_point


def random_sum(seed):
    rng = np.random.default_rng(seed)
    weights, rates = rng.uniform(-0.4, 1.0, 2), 10 ** rng.uniform(-2, 1.3, 2)
    sigma = 10 ** rng.uniform(-1, 0.3) * max(np.sqrt(rates @ weights**2), 0.5)
    return CompoundPoisson(weights[None], rates[None], np.rint(rates)[None], rng.normal(), sigma)


def log_tail(total, x, hypothesis, side):
    """The lower tail for the side +1, and the upper one for -1."""
    weights, counts = total.weights[0], np.indices((200, 200)).reshape(2, -1).T
    chances = stats.poisson.logpmf(counts, total.rates[0] * np.exp(hypothesis * weights))
    means = (counts - total.origin) @ weights + total.shift + hypothesis * total.sigma**2
    of_normal = special.log_ndtr(side * (x - means) / total.sigma)
    return special.logsumexp(chances.sum(axis=1) + of_normal)


@pytest.mark.parametrize("seed", range(25))
def test_both_tails_of_both_hypotheses_lie_within_their_errors(seed):
    total, rtol = random_sum(seed), (1e-3, 1e-7)[seed % 2]
    mean, variance = total.moments()
    for sigmas in (-7, -1, 0.3, 8):
        x = float(mean + sigmas * np.sqrt(variance))
        series = damped_series(total, saddle_point(total, x).item(), rtol)
        for hypothesis in (0.0, 1.0):
            found = series.tails(x, hypothesis)
            assert max(found.lower_rel_error, found.upper_rel_error) < rtol
            lower, upper = (log_tail(total, x, hypothesis, side) for side in (1, -1))
            assert found.lower == pytest.approx(lower, abs=found.lower_rel_error + 1e-11)
            assert found.upper == pytest.approx(upper, abs=found.upper_rel_error + 1e-11)


@pytest.mark.parametrize("seed", range(25))
def test_a_quantile_has_its_level(seed):
    total = random_sum(seed)
    series = damped_series(total, 0.0, 1e-3)
    for level in BAND_LEVELS:
        x, cdf, rel_error = series.quantile(level)
        assert rel_error < 1e-4
        truth = np.exp(log_tail(total, x, 0.0, 1))
        assert [level, cdf] == pytest.approx([truth, truth], rel=rel_error)


def test_what_it_cannot_do_is_left_to_the_general_way():
    total = random_sum(0)
    assert damped_series(total._replace(sigma=0.0), 0.0, 1e-3) is None
    assert damped_series(total._replace(sigma=1e-4), 0.0, 1e-3) is None
    assert damped_series(total, 0.0, 1e-3).tails(-1e3, 0.0).lower_rel_error > 1
