"""The unified interval of Feldman and Cousins (arXiv:physics/9711021), for mu >= 0.

It holds every mu whose p-value exceeds 1 - cl, where outcomes are ranked by the two-sided ratio:

    p(mu) = P(t_mu >= t_mu,obs | mu)        t_mu = -2 ln [ L(mu) / L(mu_hat) ],  mu_hat >= 0

Nuisance parameters are profiled in each toy, and toys are thrown at their conditional fit to the
data. The toys with mu_hat below mu and those with mu_hat above it are two one-sided problems.
A single count needs no toys.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, pdtr, pdtrc

from fftcls.calculators import common
from fftcls.calculators.frequentist.design import Design
from fftcls.calculators.frequentist.estimates import Cut, Error
from fftcls.calculators.frequentist.frequentist_calculator import FrequentistCalculator
from fftcls.calculators.frequentist.guides import fluctuated, guide_for_one
from fftcls.calculators.frequentist.root_search import find_root
from fftcls.calculators.frequentist.single_count import SingleCount
from fftcls.calculators.pseudo_experiments.toy_fits import TIE, Side

_STREAM = 4
_SLOPE = 1.3  # a first guess at that of ln(-ln p) against the logarithm of the distance
_GRID = 400  # values of mu, in the search for the outermost one that a single count accepts
_LEAST_MU = 1e-6  # of the best fit: stands for 0 in the toys of the lower end


class Interval(NamedTuple):
    low: float
    high: float
    rel_error: float  # of the distances of the ends from the best fit


def feldman_cousins(
    calculator: FrequentistCalculator, cl: float, guess: tuple[float, float] | None = None
) -> Interval:
    """`guess` is an approximate interval, such as that of the likelihood scan."""
    fits, log_level = calculator.fits, math.log1p(-cl)
    mu_hat = fits.best().mu
    width = common.signal_scale(calculator.likelihood, max(-float(ndtri((1 - cl) / 2)), 1.0))
    if counted := calculator.single_count:
        if counted.observed is None:  # blind, so the expected background stands in
            has_signal = fits.likelihood.split(1.0, fits.likelihood.initial)[1] > 0
            counted = counted._replace(observed=float(fits.data.counts[has_signal].sum()))
        return _of_single_count(counted, 1 - cl)
    below, above = (mu_hat - guess[0], guess[1] - mu_hat) if guess else (width, width)

    def end(direction: float, distance: float) -> tuple[float, float]:
        def curve_near(near: float, attempt: int) -> _TwoSidedToys:
            return _TwoSidedToys(calculator.design, direction, near, attempt)

        def is_below_zero(far: float) -> bool:
            """p0 lay below the level only within its error, and the low end is 0."""
            return direction < 0 and far > 2 * mu_hat

        distance = distance if 0 < distance < math.inf else width
        root = find_root(curve_near, distance, _SLOPE, log_level, calculator.rtol, is_below_zero)
        return max(mu_hat + direction * root.x, 0.0), root.rel_error

    with calculator.workers.showing("interval"):
        is_zero_excluded = calculator.p0[0] < log_level
        low, low_error = end(-1.0, min(below, mu_hat)) if is_zero_excluded else (0.0, 0.0)
        high, high_error = end(1.0, above)
    return Interval(low, high, max(low_error, high_error))


class _TwoSidedToys:
    """p against the distance of mu from the best fit, in one `direction`."""

    def __init__(self, design: Design, direction: float, distance: float, attempt: int) -> None:
        self._design, self._direction, fits = design, direction, design.fits
        mu = self._mu(distance)
        truth = design.hypothesis(mu)
        own, other = (Side.BELOW, Side.ABOVE) if direction > 0 else (Side.ABOVE, Side.BELOW)
        asimov = fits.asimov(mu, fits.at(mu).theta)
        anchors = {
            own: fits,
            other: fluctuated(asimov, truth, mu, other, self._observed(mu) ** 0.5),
        }
        self._toys = {
            side: design.toys(
                guide_for_one(anchor, mu, side, truth), [_STREAM, direction > 0, attempt, i]
            )
            for i, (side, anchor) in enumerate(anchors.items())
        }
        self._latest: dict[Side, Error] = {}

    def _mu(self, distance: float) -> float:
        mu_hat = self._design.fits.best().mu
        return max(mu_hat + self._direction * distance, _LEAST_MU * mu_hat)

    def _observed(self, mu: float) -> float:
        fits = self._design.fits
        return max(2 * (fits.at(mu).nll - fits.best().nll), 3 * TIE)

    def log_p(self, distance: float) -> tuple[float, Error]:
        mu = self._mu(distance)
        found: dict[Side, tuple[float, Error]] = {}
        for side, toys in self._toys.items():
            cut = Cut.at(toys.sample(mu, side), self._observed(mu))
            tail = cut.tail(toys.weights(self._design.hypothesis(mu)))
            if tail.log_value > -math.inf or not found:  # the other side may be out of reach
                found[side] = tail.log_value, cut.error(tail)
        log_p = float(np.logaddexp.reduce([log_tail for log_tail, _ in found.values()]))
        self._latest = {
            side: error.scaled(math.exp(log_tail - log_p) if log_tail > -math.inf else 1.0)
            for side, (log_tail, error) in found.items()
        }
        errors = self._latest.values()
        return log_p, Error(
            np.concatenate([error.variances for error in errors]),
            sum(error.failed_fits for error in errors),
            sum(error.transform for error in errors),
        )

    def grow(self, error: Error, rtol: float) -> bool:
        """Each side gets a share of the variance that is allowed."""
        share = min(0.95, rtol / error.total)
        grown = [
            self._toys[side].grow(own, max(share * own.total, rtol / 3))
            for side, own in self._latest.items()
        ]
        return any(grown)


def _of_single_count(counted: SingleCount, level: float) -> Interval:
    """p jumps with mu, so the accepted values may have gaps. The interval spans them all."""
    assert counted.observed is not None
    mu_hat = max(counted.observed - counted.background, 0.0) / counted.signal
    sigmas = 2 - float(ndtri(level / 2))
    reach = (
        sigmas * math.sqrt(max(counted.observed, counted.background)) + sigmas**2
    ) / counted.signal

    def end(farthest: float) -> float:
        grid = np.linspace(farthest, mu_hat, _GRID).tolist()
        first = next(i for i, mu in enumerate(grid) if _p_value(counted, mu) > level)
        inside, outside = grid[first], grid[max(first - 1, 0)]
        for _ in range(30):
            middle = (inside + outside) / 2
            is_accepted = _p_value(counted, middle) > level
            inside, outside = (middle, outside) if is_accepted else (inside, middle)
        return float(inside)

    return Interval(end(max(mu_hat - reach, 0.0)), end(mu_hat + reach), 0.0)


def _p_value(counted: SingleCount, mu: float) -> float:
    """t_mu falls with the count up to the mean, and rises beyond it. So there are two tails."""
    assert counted.observed is not None
    mean = counted.background + mu * counted.signal
    if mean == 0:
        return float(counted.observed == 0)
    if (threshold := counted.ratio(mu, counted.observed) - TIE) <= 0:
        return 1.0

    def beyond(count: float) -> float:
        return counted.ratio(mu, count) - threshold

    far = mean + 2 * math.sqrt(threshold * mean) + threshold + 10
    p = float(pdtrc(math.ceil(brentq(beyond, mean, far)) - 1, mean))
    if beyond(0.0) >= 0:
        p += float(pdtr(math.floor(brentq(beyond, 0.0, mean)), mean))
    return p
