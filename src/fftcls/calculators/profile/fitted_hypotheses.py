"""The likelihood ratio with the nuisance parameters held at two conditional fits, 0 and 1.

    T = sum_i n_i ln(lambda_1i / lambda_0i) + sum_k a_k (theta_1k - theta_0k) / sigma_k^2 + const.

n are the counts, lambda the fitted yields, a the auxiliary measurements of the normal constraints,
sigma their widths and theta the fitted parameters. The count of a Poisson constraint is one more
bin. The first sum is the statistic of Hu and Nielsen. The second is normal, with the variance

    D = sum_k (theta_1k - theta_0k)^2 / sigma_k^2

and so multiplies the characteristic function by a Gaussian.
"""

from __future__ import annotations

import math

import numpy as np

from fftcls.adapter import from_yields, require_positive
from fftcls.arrays import Floats, Mask
from fftcls.engine.simple_hypotheses import SimpleHypothesisTest
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import Likelihood

# Derived from the fits' tolerance: a smaller difference between two fits, in standard deviations,
# is their own imprecision. It must not decide a tie.
FIT_NOISE = 1e-6
_CHUNK_VALUES = 2**22


class FittedHypotheses:
    """The fit at `mu` against that at `null_mu`, both to the dataset of `fits`.

    `yields` are, per bin, those of the null hypothesis and what the other adds. With `is_faint`,
    the limit mu -> 0 is meant, in which parameters that change only the signal do not move.
    """

    def __init__(
        self,
        fits: ProfileLikelihood,
        null_mu: float,
        mu: float,
        rtol: float,
        aim: float | None = None,
        is_faint: bool = False,
    ) -> None:
        likelihood = fits.likelihood
        fits.anticipate(null_mu, mu)
        null, other = fits.at(null_mu).theta, fits.at(mu).theta
        if is_faint:
            other = np.where(_changes_background(likelihood, null, other), other, null)
        both = likelihood.split(np.array([null_mu, mu]), np.array([null, other]))
        (null_background, background), (null_signal, signal) = both
        rates = null_background + null_signal
        added = signal - null_signal + beyond_noise(background - null_background, null_background)
        # A fit can cancel the signal in a bin exactly. What rounding leaves must not decide a tie.
        added *= np.abs(added) > FIT_NOISE * np.abs(signal - null_signal)
        added = np.maximum(added, -rates)  # a fit ends at a yield of 0 up to rounding
        require_positive(likelihood, mu, rates, added)
        self.yields = rates, added

        exposure, aux = likelihood.exposure, fits.data.aux
        counts = fits.data.counts if fits.is_observed else None
        if len(poisson := likelihood.poisson):
            means = null[poisson] * likelihood.poisson_scale
            change = beyond_noise(other[poisson] * likelihood.poisson_scale - means, means)
            rates, added = np.concatenate([rates, means]), np.concatenate([added, change])
            exposure = np.concatenate([exposure, np.ones(len(poisson))])
            counts = None if counts is None else np.concatenate([counts, aux[poisson]])

        normal, sigmas = likelihood.normal, likelihood.sigma(other)
        moves = (other - null)[normal] / sigmas
        shift, width = float(moves @ ((null - aux)[normal] / sigmas)), math.sqrt(moves @ moves)
        if width <= FIT_NOISE:
            shift = width = 0.0
        rho1 = from_yields(rates, added, exposure, counts)
        self.test = SimpleHypothesisTest(
            rho1.llr, rho1.b, rho1.sb, rho1.data, shift, width, rtol=rtol, aim=aim
        )


def _changes_background(likelihood: Likelihood, null: Floats, other: Floats) -> Mask:
    """Which parameters change the background on their way from one fit to the other."""
    changes, background = np.ones(len(null), bool), likelihood.yields(0.0, null)
    shared = likelihood.layout.shared[:-1]
    for some in np.array_split(shared, 1 + len(shared) * len(background) // _CHUNK_VALUES):
        thetas = np.tile(null, (len(some), 1))
        thetas[np.arange(len(some)), some] = other[some]
        moved = np.abs(likelihood.yields(0.0, thetas) - background) > 1e-13 * np.abs(background)
        changes[some] = moved.any(axis=1)
    return changes


def beyond_noise(change: Floats, rates: Floats) -> Floats:
    """The changes of the rates between two fits, or 0 where those fits cannot resolve them."""
    sizes = np.abs(rates)
    return np.asarray(change * (np.abs(change) > FIT_NOISE * np.minimum(sizes, np.sqrt(sizes))))
