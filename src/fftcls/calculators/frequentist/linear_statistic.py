"""A statistic that is linear in the data, and follows the profile likelihood ratio closely.

Fit some dataset, the *anchor*, twice: with mu free, and at the tested mu. With the parameters
held at those two fits, the log-likelihood ratio of any experiment is

    S = sum_i w_i (n_i - n_i^anchor) + sum_k v_k (a_k - a_k^anchor) + blur * Z

    w_i = ln(lambda_i^best / lambda_i^tested)     v_k = (theta_k^best - theta_k^tested) / sigma_k^2

up to a constant, where n are the counts and a the auxiliary measurements. Near the anchor the
profile likelihood ratio is q_anchor + 2 S, to first order. Z is an extra standard normal number
for each toy. It makes the distribution of S continuous, so that no outcome lies on the edge of a
stratum. S is scaled to a standard deviation of about 1.

S only sorts the toys. Any other choice of w, v and blur gives the same answer, from more fits.

Under any hypothesis S is a compound Poisson sum plus a normal term, so that the transform of Hu
and Nielsen gives its distribution. Multiplying the probabilities by exp(c S - K(c)), with K the
cumulant generating function, gives another hypothesis of the same kind: the *tilted* one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.calculators.pseudo_experiments.hypotheses import Hypothesis, Toys
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.fitting.fitter import Fitted
from fftcls.likelihood.compiled import Dataset, Likelihood
from fftcls.likelihood.terms import NO_YIELD

BLUR = 0.015  # in standard deviations: finer than the strata, but cheap for the transform
_LARGEST_WEIGHT = 10.0  # stands in for an infinite one, where a rate is 0
_LARGEST_EXPONENT = 300.0
_TILT_TOLERANCE = 0.02  # on the mean of S, in standard deviations
# The tilt stops this much short of the anchor: as a share of the way, and at most in S. An anchor
# without events could only be reached by an infinite one.
_SHORT_SHARE, _MOST_SHORT = 0.06, 0.2


class LinearStatistic(NamedTuple):
    weights: Floats  # w
    slopes: Floats  # v
    anchor: Toys
    blur: float

    @staticmethod
    def between(
        likelihood: Likelihood, fits: tuple[Fitted, Fitted], data: Dataset
    ) -> LinearStatistic:
        """From the best and the tested fit to the anchor `data`."""
        best, tested = (Hypothesis.at(likelihood, fit.mu, fit.theta) for fit in fits)
        anchor = Toys.of(likelihood, data)
        weights = np.log((best.rates + NO_YIELD) / (tested.rates + NO_YIELD))
        # The events of an unbinned channel are bins that no toy fills, but they place the anchor.
        if len(events := np.flatnonzero((likelihood.exposure == 0) & (data.counts > 0))):
            densities = [likelihood.yields(fit.mu, fit.theta)[events] + NO_YIELD for fit in fits]
            weights[events] = np.log(densities[0] / densities[1])
        weights = np.clip(weights, -_LARGEST_WEIGHT, _LARGEST_WEIGHT)
        # A measurement with unequal widths is not normal, so the transform cannot include it.
        is_normal = best.sigma_down == best.sigma_up
        slopes = is_normal * (best.means - tested.means) / best.sigma_up**2
        variance = float((best.rates + tested.rates) / 2 @ weights**2)
        variance += float(np.sum((slopes * best.sigma_up) ** 2))
        scale = math.sqrt(variance) or 1.0
        return LinearStatistic(weights / scale, slopes / scale, anchor, BLUR)

    def unblurred(self, toys: Toys) -> Floats:
        of_counts = (toys.counts - self.anchor.counts) @ self.weights
        return np.asarray(of_counts + (toys.measurements - self.anchor.measurements) @ self.slopes)

    def distribution(self, hypothesis: Hypothesis) -> CompoundPoisson:
        """S under `hypothesis`, as the engine takes it."""
        weights, rates, origin = self.weights, hypothesis.rates, self.anchor.counts[0]
        shift = float((hypothesis.means - self.anchor.measurements[0]).dot(self.slopes))
        if not np.count_nonzero(weights) == np.count_nonzero(rates > 0) == len(rates):
            random = (weights != 0) & (rates > 0)
            shift -= float(weights[~random] @ origin[~random])
            weights, rates, origin = weights[random], rates[random], origin[random]
        widths = self.slopes * hypothesis.sigma_up
        sigma = math.sqrt(self.blur**2 + widths.dot(widths))
        return CompoundPoisson(weights[None], rates[None], origin[None], shift, sigma)

    def tilted(self, hypothesis: Hypothesis, tilt: float) -> Hypothesis:
        growth = np.exp(np.minimum(tilt * self.weights, _LARGEST_EXPONENT))
        return hypothesis._replace(
            rates=hypothesis.rates * growth,
            means=hypothesis.means + tilt * self.slopes * hypothesis.sigma_up**2,
        )


def mean_of(distribution: CompoundPoisson, tilt: float = 0.0) -> float:
    """K'(c): the mean under the tilt c."""
    weights = distribution.weights[0]
    rates = distribution.rates[0] * np.exp(np.minimum(tilt * weights, _LARGEST_EXPONENT))
    of_counts = float(weights @ (rates - distribution.origin[0]))
    return float(of_counts + distribution.shift + tilt * distribution.sigma**2)


def tilt_to_mean(distribution: CompoundPoisson, target: float) -> float:
    """The tilt that moves the mean to about `target`, by bisection: the mean rises with it."""
    low, high, tilt = -math.inf, math.inf, 0.0
    for _ in range(200):
        distance = target - mean_of(distribution, tilt)
        if abs(distance) < _TILT_TOLERANCE:
            break
        low, high = (tilt, high) if distance > 0 else (low, tilt)
        if math.isinf(high - low):
            tilt += math.copysign(max(min(abs(distance), 10.0), abs(tilt) / 2), distance)
        else:
            tilt = (low + high) / 2
    return tilt


def tilt_near_anchor(distribution: CompoundPoisson) -> float:
    short = _SHORT_SHARE * mean_of(distribution)
    return tilt_to_mean(distribution, min(max(short, -_MOST_SHORT), _MOST_SHORT))
