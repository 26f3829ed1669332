"""Intervals of mu where a negative signal would cancel the background."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq, minimize, minimize_scalar
from support.cards import asymmetric

from fftcls import Model, PrecisionWarning, Rate, UnbinnedChannel, fit

SIGNAL, BACKGROUND = 2.0, 6.0
FACTORS = {"background": (0.97, 1.25), "signal": (0.8, 1.05)}  # asymmetric, so the wall is curved


def profile_nll(mu, events, peak):
    """The background must stay above the negative signal's peak."""

    def totals(theta):
        of_background, of_signal = (
            asymmetric(t, *k) for t, k in zip(theta, FACTORS.values(), strict=True)
        )
        return BACKGROUND * of_background, mu * SIGNAL * of_signal

    def density(theta, x):
        background, signal = totals(theta)
        return background / 10 + signal * peak.pdf(x)

    def nll(theta):
        return sum(totals(theta)) - np.log(density(theta, events)).sum() + theta @ theta / 2

    wall = {"type": "ineq", "fun": density, "args": (peak.mean(),)}
    return minimize(nll, [2.0, -1.0], method="SLSQP", constraints=wall, tol=1e-13).fun


@pytest.mark.parametrize("centre", [5.5, 6.3])
@pytest.mark.parametrize("events", [[4.1, 4.3, 1.2, 3.6, 8.9, 3.1, 3.1], [1.2, 2.2, 3.5, 9.5]])
def test_the_low_end_of_an_unbinned_deficit_follows_a_curved_wall(centre, events):
    peak = stats.norm(centre, 0.5)
    channel = UnbinnedChannel(
        signal=(SIGNAL, peak),
        background=(BACKGROUND, stats.uniform(0, 10)),
        events=events,
        range=(0, 10),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PrecisionWarning)
        result = fit(Model(channel, [Rate(name, k, samples=name) for name, k in FACTORS.items()]))
    best = minimize_scalar(profile_nll, bounds=(-0.8, -0.01), args=(events, peak))
    low = brentq(lambda mu: 2 * (profile_nll(mu, events, peak) - best.fun) - 1, -0.8, best.x)
    assert result.interval.low == pytest.approx(low, rel=1e-4)
