"""The best fit where it comes from a batch, or from the slope at mu = 0, against SciPy's."""

import numpy as np
import pytest
from scipy import optimize, stats

from fftcls import Channel, Model, Rate
from fftcls.fitting.fitter import Fitter
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import likelihood_of

SIGNAL, BACKGROUND = np.array([0.5, 4.0]), np.array([100.0, 10.0])


def fits_to(data):
    channel = Channel(signal=SIGNAL, background=BACKGROUND, data=data)
    rates = Rate("b", 1.3, samples="background"), Rate("s", 1.2, samples="signal")
    return ProfileLikelihood(likelihood_of(Model(channel, rates)))


def best_mu(data):
    def nll(point):
        mu, of_signal, of_background = point
        rates = mu * SIGNAL * 1.2**of_signal + BACKGROUND * 1.3**of_background
        return (of_signal**2 + of_background**2) / 2 - stats.poisson.logpmf(data, rates).sum()

    bounds = (0, None), (None, None), (None, None)
    return optimize.minimize(nll, [1, 0, 0], method="SLSQP", bounds=bounds, tol=1e-14).x[0]


# In the last two, the first bin moves the background so that the nominal yields mislead.
@pytest.mark.parametrize(
    ("data", "batches"),
    [([100, 16], 1), ([100, 60], 1), ([100, 7], 1), ([150, 12], 1), ([60, 9], 2)],
)
def test_the_best_fit_mostly_needs_no_batch_of_its_own(data, batches, monkeypatch):
    made, nearest = [], Fitter._nearest
    monkeypatch.setattr(Fitter, "_nearest", lambda *given: made.append(1) or nearest(*given))
    fits = fits_to(data)
    fits.anticipate(0.0, 1.5)
    assert fits.best().mu == pytest.approx(best_mu(data), abs=1e-4)
    assert len(made) == batches
    alone = fits_to(data)
    assert fits.q_tilde(1.5) == pytest.approx(alone.q_tilde(1.5), abs=1e-9)
    assert fits.q0() == pytest.approx(alone.q0(), abs=1e-9)
