"""The `profile` method: the paper's calculation between the two fitted hypotheses."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.special import ndtri_exp

from fftcls.adapter import from_yields, require_positive
from fftcls.arrays import Floats, Mask
from fftcls.engine.pair import Pair, Tails
from fftcls.inference import simple
from fftcls.inference.calculator import Excess
from fftcls.inference.fitting import Fits
from fftcls.likelihood.compiled import Dataset, Likelihood
from fftcls.likelihood.fit import Fitted
from fftcls.results import Distributions, Fit, Reach

# A smaller difference between two fits, in standard deviations, is their own imprecision. It must
# not decide a tie.
_FIT_NOISE = 1e-6


class ProfileCalculator:
    """Without nuisance parameters this is the exact calculation."""

    def __init__(
        self,
        likelihood: Likelihood,
        rtol: float,
        aim: float | None = None,
        data: Dataset | None = None,
    ) -> None:
        self.likelihood, self.rtol, self.aim, self._data = likelihood, rtol, aim, data

    @cached_property
    def fits(self) -> Fits:
        return Fits(self.likelihood, self._data)

    @cached_property
    def unexplained(self) -> Mask:
        """The bins with events that no value of the parameters gives a background."""
        likelihood, start = self.likelihood, self.likelihood.start
        bins = simple.events_without_background(likelihood, *likelihood.split(1.0, start))
        if bins.any() and likelihood.names:
            for step in (0.1, -0.1):
                moved = np.clip(start + step, likelihood.low, likelihood.high)
                bins &= likelihood.yields(0.0, moved) <= 0
        return bins

    @cached_property
    def background_fit(self) -> Fitted:
        fits = self.fits
        if self._data is None and self.unexplained.any():
            # As a background tends to 0, its events cost the same at every value of the parameters.
            counts = np.where(self.unexplained, 0.0, fits.data.counts)
            fits = Fits(self.likelihood, fits.data._replace(counts=counts))
        return fits.at(0.0)

    @cached_property
    def background(self) -> Floats:
        return self.likelihood.yields(0.0, self.background_fit.theta)

    def compare(self, mu: float) -> ProfileComparison:
        return ProfileComparison(self, mu)

    def excess(self) -> Excess:
        simple.require_background(self.likelihood, self.unexplained)
        mu_hat = self.fits.best().mu
        # For a deficit, the ratio at a vanishing mu still ranks the outcomes.
        least = simple.signal_scale(self.likelihood) * (1e-2 if self.likelihood.names else 1e-9)
        evidence = ProfileComparison(self, max(mu_hat, least), best=True)
        tails = evidence.observed()
        return Excess(tails.log_p0, tails.rel_error, tails.q, mu_hat, evidence)

    def reach(self, mu: float) -> tuple[Reach, float]:
        calculator, likelihood = self, self.likelihood
        if likelihood.names:
            # The hypotheses are those that a typical experiment with this signal would fit.
            blind = likelihood.observed is None
            typical = likelihood.asimov(mu, likelihood.start if blind else self.fits.at(mu).theta)
            counts = np.where(likelihood.yields(0.0, likelihood.start) > 0, typical.counts, 0.0)
            calculator = ProfileCalculator(
                likelihood, self.rtol, data=typical._replace(counts=counts)
            )
        pair = calculator.compare(mu).pair
        (log_p0, error), three, five = pair.median_log_p0(), pair.power(3.0), pair.power(5.0)
        reach = Reach(
            median_significance=-float(ndtri_exp(log_p0)), p_3sigma=three[0], p_5sigma=five[0]
        )
        return reach, max(error, three[1], five[1])


class ProfileComparison:
    """The fits at mu and at 0 as two simple hypotheses, whose log ratio is linear in all data."""

    def __init__(self, calculator: ProfileCalculator, mu: float, best: bool = False) -> None:
        self._calculator, self._mu, self._best = calculator, mu, best
        self._observed: Tails | None = None

    @cached_property
    def _yields(self) -> tuple[Floats, Floats]:
        calculator, mu = self._calculator, self._mu
        likelihood = calculator.likelihood
        if not likelihood.names:
            background, added = likelihood.split(mu, likelihood.start)
        else:
            background = calculator.background
            refitted, added = likelihood.split(mu, calculator.fits.at(mu).theta)
            added = added + _beyond_noise(refitted - background, background)
            added = np.where(background + added < 0, np.maximum(added, -background), added)
        require_positive(likelihood, mu, background, added)
        return background, added

    def yields(self) -> tuple[Floats, Floats]:
        return self._yields

    @cached_property
    def pair(self) -> Pair:
        calculator = self._calculator
        likelihood = calculator.likelihood
        (background, added), exposure = self._yields, likelihood.exposure
        data = None if likelihood.observed is None else likelihood.observed.counts
        shift = sigma = 0.0
        if likelihood.names:
            before, after = calculator.background_fit.theta, calculator.fits.at(self._mu).theta
            aux, normal, poisson = calculator.fits.data.aux, likelihood.normal, likelihood.poisson
            widths = likelihood.sigma(after)
            moves = (after - before)[normal] / widths
            if (size := math.sqrt(moves @ moves)) > _FIT_NOISE:
                shift, sigma = float(moves @ ((before - aux)[normal] / widths)), size
            if len(poisson):  # counts in sidebands are further bins
                rates = before[poisson] * likelihood.poisson_scale
                change = _beyond_noise(after[poisson] * likelihood.poisson_scale - rates, rates)
                background, added = np.append(background, rates), np.append(added, change)
                exposure = np.append(exposure, np.ones(len(poisson)))
                data = None if data is None else np.append(data, aux[poisson])
        events = from_yields(background, added, exposure, data)
        rates = events.llr, events.b, events.sb, events.data
        return Pair(*rates, shift, sigma, rtol=calculator.rtol, aim=calculator.aim)

    def observed(self) -> Tails:
        if self._observed is None:
            self._observed = self.pair.observed()
        return self._observed

    def expected(self, index: int) -> Tails:
        return self.pair.expected(index)

    def distributions(self) -> Distributions:
        pair = self.pair
        edges = simple.distribution_edges(*pair.span(simple.DISTRIBUTION_SIGMAS))
        b, sb = pair.probabilities(edges)
        return Distributions(edges=pair.q(edges)[::-1], b=b[::-1], sb=sb[::-1])

    def fits(self) -> Mapping[str, Fit]:
        calculator = self._calculator
        if not calculator.likelihood.names:
            return {}
        fits = calculator.fits
        other = {"best": fits.best()} if self._best else {"sb": fits.at(self._mu)}
        made = {"b": calculator.background_fit, **other}
        return {key: fits.described(fitted) for key, fitted in made.items()}

    def doubts(self) -> Sequence[str]:
        likelihood = self._calculator.likelihood
        bins = simple.events_without_background(likelihood, *self._yields)
        return simple.no_background_doubts(likelihood, bins)


def _beyond_noise(change: Floats, rates: Floats) -> Floats:
    noise = _FIT_NOISE * np.minimum(np.abs(rates), np.sqrt(np.abs(rates)))
    return np.where(np.abs(change) > noise, change, 0.0)
