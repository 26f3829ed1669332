"""Draws from the priors, against the quantiles of scipy.stats."""

import math

import numpy as np
import pytest
from scipy import integrate, stats
from support.likelihoods import counting, floats

from fftcls.likelihood.compiled import Likelihood
from fftcls.likelihood.priors import Priors
from fftcls.model.parts import Normal, Parameter, Poisson, Uniform

Z = floats(-30, -8, -3.9, -1, 0, 0.3, 2, 5.5, 30)


def draws(constraint, low, high, z=Z):
    parameters = [Parameter("free", None, 2.0, 0.0, 5.0), Parameter("t", constraint, 1, low, high)]
    priors = Priors(Likelihood(counting([1], [1], [1], parameters=parameters)))
    assert priors.index.tolist() == [1]
    theta = priors.transform(z[:, None])
    assert (theta[:, 0] == 2).all()
    return theta[:, 1]


def quantiles(law):
    inside = np.where(Z < 0, law.ppf(stats.norm.cdf(Z)), law.isf(stats.norm.sf(Z)))
    top = law.support()[1]  # which truncnorm misses by 1e-5
    return np.where((Z == 30) & np.isfinite(top), top, inside)


@pytest.mark.parametrize(
    ("constraint", "low", "high", "law"),
    [
        (Normal(1.0, 0.5), -math.inf, math.inf, stats.norm(1, 0.5)),
        (Normal(), -7, 7, stats.truncnorm(-7, 7)),
        (Normal(), -1, 4, stats.truncnorm(-1, 4)),
        (Normal(1.0, 0.5), -1, 3, stats.truncnorm(-4, 4, 1, 0.5)),
        (Normal(), 0.5, 2, stats.truncnorm(0.5, 2)),
        (Poisson(0.0), 0, math.inf, stats.expon()),
        (Poisson(100.0, 4.0), 0, math.inf, stats.gamma(101, scale=0.25)),
        (Poisson(0.0, 2.0), 1, 3, stats.truncexpon(4, 1, 0.5)),
        (Uniform(), -1, 3, stats.uniform(-1, 4)),
    ],
)
def test_draws_are_quantiles_far_into_both_tails(constraint, low, high, law):
    assert draws(constraint, low, high) == pytest.approx(quantiles(law), rel=1e-8, abs=1e-8)


def test_a_tiny_gamma_draw_keeps_its_digits():
    assert draws(Poisson(0.0), 0, math.inf)[0] / stats.norm.cdf(-30) == pytest.approx(1)


def test_two_widths_join_in_one_continuous_density():
    def mass(high):
        def density(t):
            return math.exp(-0.5 * ((t - 1) / (2.0 if t > 1 else 0.5)) ** 2)

        return integrate.quad(density, 0, high, points=[1] if high > 1 else None)[0]

    z = floats(-2, -1, -0.5, 0, 1.5)
    shares = [mass(t) / mass(6) for t in draws(Normal(1.0, 0.5, 2.0), 0, 6, z)]
    assert shares == pytest.approx(stats.norm.cdf(z))
