"""Plain toys: throw pseudo-experiments, and evaluate a test statistic on each.

`Nominal` is the LEP-style statistic -2 ln Q of `hybrid` and of models without nuisance parameters.
`Profiled` is the LHC-style profile likelihood ratio. Small values are signal-like in both.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from fftcls.adapter import log_ratios, require_positive
from fftcls.arrays import Floats
from fftcls.calculators.pseudo_experiments.hypotheses import Toys
from fftcls.calculators.pseudo_experiments.toy_fits import TIE, FittedToys, Side
from fftcls.calculators.pseudo_experiments.workers import Workers
from fftcls.calculators.toys.toy_store import ToyStore
from fftcls.engine.compound_poisson import EQUAL_WEIGHTS, equal_groups
from fftcls.engine.infinite_weights import ordering_weights
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import Dataset, Likelihood
from fftcls.likelihood.priors import Priors
from fftcls.likelihood.sampling import draw_aux, poisson_quantiles
from fftcls.results.point_results import Fit

_SHARE_OF_AN_EVENT = 1e-3  # chosen: sums that differ by more of the least weight never tie
_ROUNDING = 1e-14  # derived: that of a sum in double precision
_CHUNK_VALUES = 200_000  # counts and parameters thrown at a time


class Values(NamedTuple):
    values: Floats  # NaN for a toy that was lost
    # ln of how much likelier each toy is with the signal than without, if that was asked for.
    ln_q: Floats | None = None


class Source(NamedTuple):
    """The random numbers. They depend on the hypothesis, but not on mu."""

    likelihood: Likelihood
    toys: int
    seed: int

    def chunks(self, signal: bool) -> Iterator[tuple[slice, np.random.Generator, Floats]]:
        """Rows, a generator for their parameters, and uniform numbers for their counts."""
        bins = len(self.likelihood.exposure)
        size = max(_CHUNK_VALUES // (bins + len(self.likelihood.names)), 1)
        for first in range(0, self.toys, size):
            last = min(first + size, self.toys)
            rng = np.random.default_rng([self.seed, signal, first])
            yield slice(first, last), rng, rng.random((last - first, bins))

    def means(self, yields: Floats) -> Floats:
        exposure = self.likelihood.exposure
        return np.where(exposure > 0, yields * exposure, 0.0)


class Statistic(Protocol):
    """At one mu. With `discovery` it is the form that tests background only."""

    tolerance: float
    why_lost: str
    discovery_sign: float  # turns the value for discovery into the one that results show

    def observed(self, discovery: bool) -> float: ...

    def throw(self, signal: bool, discovery: bool, ratios: bool) -> Values: ...

    def yields(self) -> tuple[Floats, Floats]: ...

    def fits(self) -> Mapping[str, Fit]: ...


class Nominal:
    """-2 ln Q with every parameter at its start. Each toy draws its parameters from the priors."""

    why_lost = "drew a negative or undefined yield from the priors"
    discovery_sign = 1.0

    def __init__(self, source: Source, data: Dataset, mu: float) -> None:
        self._source, self._data, self._mu = source, data, mu
        likelihood = source.likelihood
        self._priors = Priors(likelihood)
        self._yields = background, added = likelihood.split(mu, likelihood.initial)
        require_positive(likelihood, mu, background, added)
        live = (likelihood.exposure > 0) | (data.counts > 0)
        self._events = source.means(background + np.abs(added)) + data.counts
        weights = log_ratios(background * live, added * live)
        self._weights = _snapped(ordering_weights(weights, self._events))
        self._offset = 2 * float(source.means(added).sum())
        sizes = np.abs(self._weights)
        typical = float(sizes @ self._events)
        least = float(sizes[sizes > 0].min(initial=np.inf))
        # Sums of different weights tie too (ln 4 = 2 ln 2), but never across a whole event.
        within = min(EQUAL_WEIGHTS * typical, _SHARE_OF_AN_EVENT * least)
        self.tolerance = 2 * max(within, _ROUNDING * typical)

    def observed(self, discovery: bool) -> float:
        return self._offset - 2 * float(self._data.counts @ self._weights)

    def throw(self, signal: bool, discovery: bool, ratios: bool) -> Values:
        source, priors = self._source, self._priors
        values, ln_q = np.empty((2, source.toys))
        background, added = map(source.means, self._yields)
        for rows, rng, uniform in source.chunks(signal):
            if priors.size:
                theta = priors.transform(rng.standard_normal((len(uniform), priors.size)))
                background, added = map(source.means, source.likelihood.split(self._mu, theta))
            means = background + added if signal else background
            counts = poisson_quantiles(uniform, np.where(means > 0, means, 0.0))
            possible = (means >= 0).all(axis=-1)
            values[rows] = np.where(possible, self._offset - 2 * (counts @ self._weights), np.nan)
            if ratios:
                weights = log_ratios(
                    np.maximum(background, 0.0), np.maximum(added, -np.abs(background))
                )
                ln_q[rows] = np.vecdot(counts, ordering_weights(weights, self._events)) - added.sum(
                    axis=-1
                )
        return Values(values, ln_q if ratios else None)

    def yields(self) -> tuple[Floats, Floats]:
        return self._yields

    def fits(self) -> Mapping[str, Fit]:
        return {}


def _snapped(weights: Floats) -> Floats:
    """Make weights equal that differ by no more than the rounding of a float32 histogram."""
    order, first = equal_groups(weights)
    snapped = np.empty(len(weights))
    snapped[order] = weights[order][first].repeat(np.diff(first, append=len(order)))
    return snapped


class ProfiledToys:
    """What the statistics at all mu share: the fits to the background-only toys."""

    def __init__(self, source: Source, fits: ProfileLikelihood, workers: Workers) -> None:
        self.source, self.fits, self._workers = source, fits, workers

    def datasets(self, mu: float, theta: Floats, signal: bool) -> Iterator[tuple[slice, Dataset]]:
        likelihood = self.source.likelihood
        means = self.source.means(likelihood.yields(mu, theta))
        for rows, rng, uniform in self.source.chunks(signal):
            aux = draw_aux(likelihood, theta, rng, len(uniform))
            yield rows, Dataset(poisson_quantiles(uniform, means), aux)

    def fitted(self, data: Dataset, truth: ProfileLikelihood) -> FittedToys:
        toys = FittedToys(truth, self._workers)
        toys.add(Toys.of(self.source.likelihood, data))
        return toys

    @cached_property
    def background(self) -> ToyStore:
        theta = self.fits.at(0.0).theta
        truth = self.fits.asimov(0.0, theta)
        return ToyStore(self.fitted(data, truth) for _, data in self.datasets(0.0, theta, False))


class Profiled:
    """q-tilde, or minus q0, with a fit in each toy. Toys come from the fits to the data."""

    tolerance = TIE
    why_lost = "had a fit that failed, also from other starts"
    discovery_sign = -1.0

    def __init__(self, shared: ProfiledToys, mu: float) -> None:
        self._shared, self._fits, self._mu = shared, shared.fits, mu

    def observed(self, discovery: bool) -> float:
        return -self._fits.q0() if discovery else self._fits.q_tilde(self._mu)

    def throw(self, signal: bool, discovery: bool, ratios: bool) -> Values:
        shared, fits, mu = self._shared, self._fits, self._mu
        null = fits.at(0.0).theta
        theta = fits.under_signal(mu) if discovery else fits.at(mu).theta
        tested = (0.0, Side.ABOVE) if discovery else (mu, Side.BELOW)
        if signal:
            truth = fits.asimov(mu, theta)
            chunks = (shared.fitted(data, truth) for _, data in shared.datasets(mu, theta, True))
            values = np.concatenate([chunk.statistic(*tested) for chunk in chunks])
        else:
            values = shared.background.statistic(*tested)
        ln_q = None
        if ratios:
            datasets = shared.datasets(*((mu, theta) if signal else (0.0, null)), signal)
            nll = fits.likelihood.nll
            ln_q = np.concatenate([nll(0.0, null, x) - nll(mu, theta, x) for _, x in datasets])
        return Values(-values if discovery else values, ln_q)

    def yields(self) -> tuple[Floats, Floats]:
        return self._fits.difference(self._mu)

    def fits(self) -> Mapping[str, Fit]:
        return self._fits.all_described(self._mu)
