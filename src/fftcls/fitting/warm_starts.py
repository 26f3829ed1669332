"""Where to start the fit at one mu, given those at others: on the polynomial through them."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from fftcls.arrays import Floats
from fftcls.fitting.fitter import Fitted
from fftcls.likelihood.compiled import Likelihood

# A polynomial through known fits gives a start no further out than this multiple of their range,
# and with no larger weights, which would amplify the fits' own errors.
_MAX_EXTRAPOLATION, _MAX_WEIGHT = 1.5, 1e3
_MOST_POINTS = 3


def warm_start(likelihood: Likelihood, fits: Iterable[Fitted], mu: float) -> Floats:
    """The polynomial through the nearest `fits`, as far as it can be trusted.

    Without any, it is the initial values.
    """
    by_mu = {fit.mu: fit.theta for fit in fits}
    known = sorted(by_mu, key=lambda other: abs(other - mu))[:_MOST_POINTS]
    thetas = [by_mu[other] for other in known]
    while len(known) > 1:
        weights = [math.prod((mu - b) / (a - b) for b in known if b != a) for a in known]
        is_near = abs(mu - known[0]) <= _MAX_EXTRAPOLATION * (max(known) - min(known))
        if is_near and max(map(abs, weights)) < _MAX_WEIGHT:
            guess: Floats = np.dot(weights, thetas[: len(known)])
            inside = (guess > likelihood.low) & (guess < likelihood.high)
            return np.where(inside, guess, thetas[0])
        known.pop()
    return thetas[0] if thetas else likelihood.fit_start
