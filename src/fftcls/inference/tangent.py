"""Two fits as two simple hypotheses, whose log-likelihood ratio is linear in all the data."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fftcls.adapter import from_yields, require_positive
from fftcls.arrays import Floats
from fftcls.engine.pair import Pair
from fftcls.inference.fitting import Fits

# A smaller difference between two fits, in standard deviations, is their own imprecision. It must
# not decide a tie.
_FIT_NOISE = 1e-6


class Tangent(NamedTuple):
    """Per bin, the yields of the first hypothesis and what the second adds; and their ratio."""

    yields: tuple[Floats, Floats]
    pair: Pair


def tangent(fits: Fits, low: float, mu: float, rtol: float, aim: float | None) -> Tangent:
    """The fit at `mu` against that at `low`. Without nuisance parameters, `low` must be 0."""
    likelihood = fits.likelihood
    exposure, data, aux = likelihood.exposure, fits.data.counts, fits.data.aux
    if not likelihood.names:
        background, added = likelihood.split(mu, likelihood.start)
    else:
        before, after = fits.at(low).theta, fits.at(mu).theta
        (first, signal), (second, added) = (
            likelihood.split(low, before),
            likelihood.split(mu, after),
        )
        background = first + signal
        added = added - signal + _beyond_noise(second - first, first)
        added = np.maximum(added, -background)  # a fit ends at a yield of 0, up to rounding
    require_positive(likelihood, mu, background, added)
    yields, shift, sigma = (background, added), 0.0, 0.0
    if likelihood.names:
        normal, poisson, widths = likelihood.normal, likelihood.poisson, likelihood.sigma(after)
        moves = (after - before)[normal] / widths
        if (size := math.sqrt(moves @ moves)) > _FIT_NOISE:
            shift, sigma = float(moves @ ((before - aux)[normal] / widths)), size
        if len(poisson):  # counts in sidebands are further bins
            rates = before[poisson] * likelihood.poisson_scale
            change = _beyond_noise(after[poisson] * likelihood.poisson_scale - rates, rates)
            background, added = np.concatenate([background, rates]), np.concatenate([added, change])
            exposure = np.concatenate([exposure, np.ones(len(poisson))])
            data = np.concatenate([data, aux[poisson]])
    events = from_yields(
        background, added, exposure, data if fits.data is likelihood.observed else None
    )
    pair = Pair(events.llr, events.b, events.sb, events.data, shift, sigma, rtol=rtol, aim=aim)
    return Tangent(yields, pair)


def _beyond_noise(change: Floats, rates: Floats) -> Floats:
    sizes = np.abs(rates)
    return np.asarray(change * (np.abs(change) > _FIT_NOISE * np.minimum(sizes, np.sqrt(sizes))))
