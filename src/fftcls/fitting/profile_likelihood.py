"""The profile likelihood of one dataset: its fits at fixed mu, its best fit, and their ratios.

With theta(mu) the nuisance parameters that maximise L at mu, and mu_hat >= 0 the best fit,

    q_tilde(mu) = -2 ln[L(mu, theta(mu)) / L(mu_hat, theta(mu_hat))]   if mu_hat < mu, else 0
    q0          = -2 ln[L(0, theta(0))   / L(mu_hat, theta(mu_hat))]

These are the test statistics of Cowan, Cranmer, Gross and Vitells (arXiv:1007.1727).
`fit_cache.py` makes the fits.
"""

from __future__ import annotations

import math
import operator

import numpy as np

from fftcls.arrays import Floats
from fftcls.fitting import fit_warnings
from fftcls.fitting.fit_cache import FitCache
from fftcls.fitting.fitter import NOT_NEGATIVE, Fitted
from fftcls.lazy import Lazy
from fftcls.likelihood.compiled import Dataset, Likelihood, likelihood_of
from fftcls.results.point_results import Fit

__all__ = ["NOT_NEGATIVE", "ProfileLikelihood"]


class ProfileLikelihood(FitCache):
    """Fits to `data`: by default the observed ones, or if blind the nominal background.

    `is_observed` says that they are the real data.
    """

    def __init__(self, likelihood: Likelihood, data: Dataset | None = None) -> None:
        self.is_observed = data is None and likelihood.observed is not None
        if data is None:
            data = likelihood.observed or _blind_data(likelihood)
        super().__init__(likelihood, data)
        self._checked: tuple[float, list[Fitted], list[str]] | None = None  # the latest warnings

    def asimov(self, mu: float, theta: Floats) -> ProfileLikelihood:
        """Fits to the dataset expected at these values, which are their own best fit."""
        fits = ProfileLikelihood(self.likelihood, self.likelihood.asimov(mu, theta))
        fits._made_from(self, mu, theta)
        return fits

    def background_asimov(self) -> ProfileLikelihood:
        """Fits to the post-fit Asimov data of background only, which expected results are about."""
        return self.asimov(0.0, self.at(0.0).theta)

    def q0(self) -> float:
        """The test statistic for discovery; infinite if only signal can explain some events."""
        null, best = self.at(0.0), self.best()
        if best.mu == 0:
            return 0.0
        background, added = self.likelihood.split(best.mu, null.theta)
        if ((background <= 0) & (added > 0) & (self.data.counts > 0)).any():
            return math.inf
        return max(2 * (null.nll - best.nll), 0.0)

    def q_tilde(self, mu: float) -> float:
        """The test statistic for upper limits: zero if the best fit lies above `mu`."""
        if self.best().mu >= mu:
            return 0.0
        fitted, best = self.at(mu), self.best()
        return 0.0 if best.mu >= mu else max(2 * (fitted.nll - best.nll), 0.0)

    def under_signal(self, mu: float) -> Floats:
        """The nuisance parameters to expect with a signal. Blind, nothing speaks against one."""
        return self.at(0.0 if self.likelihood.observed is None else mu).theta

    def difference(self, mu: float) -> tuple[Floats, Floats]:
        """The yields fitted at 0, and what those fitted at `mu` add to them."""
        background = self.likelihood.yields(0.0, self.at(0.0).theta)
        moved, added = self.likelihood.split(mu, self.at(mu).theta)
        return background, added + (moved - background)

    def warnings(self, mu: float) -> list[str]:
        """What is doubtful in the fits made so far at 0, at `mu` and with mu free."""
        likelihood = self.likelihood
        made = [self._at_mu[each] for each in dict.fromkeys((0.0, mu)) if each in self._at_mu]
        made += self._with_mu_free.values()
        lowest = [minima[0] for minima in made]
        every = [fit for minima in made for fit in minima]
        if (checked := self._checked) and checked[0] == mu and _are_same(checked[1], every):
            return checked[2].copy()
        messages = []
        if self.is_observed:
            messages += fit_warnings.unpredicted_data(likelihood, self.data, mu, lowest)
        if likelihood.names and made:
            messages += fit_warnings.on_a_bound(likelihood, lowest)
            messages += fit_warnings.on_a_floor(likelihood, lowest)
            messages += fit_warnings.second_minimum(likelihood, made)
        self._checked = mu, every, messages
        return messages.copy()

    def all_described(self, mu: float) -> dict[str, Fit]:
        """The fits at 0, at `mu` and at the best mu, under the keys that results use."""
        fits = {"b": self.at(0.0), "sb": self.at(mu), "best": self.best()}
        return {key: self.described(fitted) for key, fitted in fits.items()}

    def described(self, fitted: Fitted) -> Fit:
        """A fit as results show it. A pull is (value - measured) / width of the constraint."""
        likelihood, theta, aux = self.likelihood, fitted.theta, self.data.aux
        widths, measured = np.full((2, len(theta)), np.nan)
        normal, poisson, scale = likelihood.normal, likelihood.poisson, likelihood.poisson_scale
        widths[normal], measured[normal] = likelihood.sigma(theta), aux[normal]
        widths[poisson] = np.sqrt(np.where(aux[poisson] > 0, aux[poisson], 1.0)) / scale
        measured[poisson] = aux[poisson] / scale
        free_mu = any(
            fitted is minima[0] and low < fitted.mu < high
            for (low, high), minima in self._with_mu_free.items()
        )
        return Fit(
            mu=fitted.mu,
            converged=fitted.converged,
            names=likelihood.names,
            values=theta.copy(),
            pulls=(theta - measured) / widths,
            widths=widths,
            _errors=Lazy(lambda: self.fitter.errors(fitted, free_mu)[:-1] if len(theta) else theta),
        )


def _are_same(some: list[Fitted], others: list[Fitted]) -> bool:
    return len(some) == len(others) and all(map(operator.is_, some, others))


def _blind_data(likelihood: Likelihood) -> Dataset:
    """The nominal background, or that fitted to the channels that keep their data."""
    if likelihood.control_regions is None:
        return Dataset(likelihood.asimov(0.0, likelihood.nominal).counts, likelihood.nominal_aux)
    control = ProfileLikelihood(likelihood_of(likelihood.control_regions))
    values = dict(zip(likelihood.names, likelihood.nominal, strict=True))
    values.update(zip(control.likelihood.names, control.at(0.0).theta, strict=True))
    counts = likelihood.asimov(0.0, np.array([values[name] for name in likelihood.names])).counts
    for name, bins in control.likelihood.slices.items():
        counts[likelihood.slices[name]] = control.data.counts[bins]
    return Dataset(counts, likelihood.nominal_aux)
