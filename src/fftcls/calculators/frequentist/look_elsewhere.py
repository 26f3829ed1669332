"""The global p0 of many signal hypotheses that share their data and their background.

    global p0 = P( max_m q0_m >= max_m q0_m,obs | background only )

Each background toy is fitted at every point m. As for a local p0, the toys are stratified, here
by the largest of the points' linear statistics S_m. They are thrown from a mixture of the
background and its tilts towards an excess at each point, and weighted back. No transform gives the
distribution of a maximum, so the strata's probabilities come from many toys that are not fitted.

Beyond the reach of those toys, the mean number N(u0) of upcrossings of a low level u0 by q0
against the scanned variable gives

    global p0 = local p0 + N(u0) exp(-(u - u0) / 2)         u = (local significance)^2

which is an upper bound that becomes tight for large u and many events.
Source: E. Gross and O. Vitells, arXiv:1005.1891.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from fftcls.arrays import Floats, Indices
from fftcls.calculators import common
from fftcls.calculators.frequentist.estimates import STANDARD_ERRORS, Cut, Error
from fftcls.calculators.frequentist.guides import fluctuated, linear_statistic
from fftcls.calculators.frequentist.linear_statistic import BLUR, LinearStatistic
from fftcls.calculators.frequentist.strata import Strata, StratumProbabilities
from fftcls.calculators.frequentist.stratified_toys import Effort, StratifiedToys, ToySet
from fftcls.calculators.pseudo_experiments.hypotheses import Hypothesis, Toys
from fftcls.calculators.pseudo_experiments.toy_fits import FittedToys, Side
from fftcls.calculators.pseudo_experiments.workers import Workers
from fftcls.fitting.profile_likelihood import ProfileLikelihood

# All chosen. They change how many fits it takes, and the error is reported whatever they are.
_STRATA, _PILOT, _MOST_TOYS = 30, 4, 10_000
_UNFITTED_SHARE = 0.6  # of rtol, for the probabilities of the strata
_UNFITTED_BATCH, _MOST_UNFITTED = 20_000, 2_000_000
_DEPTHS = ((1.0, 0.75), (0.5, 0.15))  # shares of the observed significance, and of the toys
_REFERENCE_LEVEL = 0.5  # u0: any low value does, and this one has the most upcrossings near it
_UPCROSSING_BATCH = 200


class _Point(NamedTuple):
    """One signal hypothesis, and where its numbers lie among those of all points."""

    asimov: ProfileLikelihood  # the fits to background only, from which those of toys start
    counts: Indices
    measurements: Indices

    def view(self, toys: Toys) -> Toys:
        return Toys(toys.counts[:, self.counts], toys.measurements[:, self.measurements])

    def placed(self, own: Hypothesis, into: Hypothesis) -> Hypothesis:
        whole = Hypothesis(*(array.copy() for array in into))
        whole.rates[self.counts] = own.rates
        for array, part in zip(whole[1:], own[1:], strict=True):
            array[self.measurements] = part
        return whole

    def taken(self, whole: Hypothesis) -> Hypothesis:
        return Hypothesis(whole.rates[self.counts], *(a[self.measurements] for a in whole[1:]))


class BackgroundOfAllPoints:
    """Background only, with the auxiliary measurements of all points side by side, by name."""

    def __init__(self, fits: Sequence[ProfileLikelihood], workers: Workers) -> None:
        self.fits, self.workers = fits, workers
        bins = len(fits[0].likelihood.exposure)
        poisson: dict[str, int] = {}
        normal: dict[str, int] = {}
        self.points = []
        for each in fits:
            likelihood, names = each.likelihood, each.likelihood.names
            own = [poisson.setdefault(names[i], bins + len(poisson)) for i in likelihood.poisson]
            measured = [normal.setdefault(names[i], len(normal)) for i in likelihood.normal]
            counts = np.array([*range(bins), *own], np.intp)
            asimov = each.background_asimov()
            self.points.append(_Point(asimov, counts, np.array(measured, np.intp)))
        self.hypothesis = Hypothesis(np.zeros(bins + len(poisson)), *np.ones((3, len(normal))))
        for each, point in zip(fits, self.points, strict=True):
            own_fit = Hypothesis.at(each.likelihood, 0.0, each.at(0.0).theta)
            self.hypothesis = point.placed(own_fit, self.hypothesis)

    def q0(self, toys: Toys) -> Floats:
        """Per toy and point."""
        columns = []
        for point in self.points:
            fitted = FittedToys(point.asimov, self.workers)
            fitted.add(point.view(toys))
            columns.append(fitted.statistic(0.0, Side.ABOVE))
        return np.column_stack(columns)

    def by_toys(self, q0: float, rtol: float, seed: int) -> tuple[float, float]:
        """ln of the global p0 for this largest q0, and its relative error."""
        strata = _LargestStrata(self, math.sqrt(q0), np.random.default_rng(seed))
        effort = Effort(_STRATA, _PILOT, _MOST_TOYS, _UNFITTED_SHARE * rtol)
        toys = StratifiedToys([ToySet(strata, _LargestQ0(self), effort)], effort)

        def estimate() -> tuple[float, Error]:
            cut = Cut.at(toys.sample(0.0, Side.ABOVE), q0)
            tail = cut.tail(toys.weights(self.hypothesis))
            return tail.log_value, cut.error(tail)

        log_p0, error = toys.refined(estimate, rtol)
        return log_p0, error.total

    def by_upcrossings(self, log_local: float, rtol: float, seed: int) -> tuple[float, float]:
        """The same from the local p0. The points must be in order, and finely spaced."""
        rng, counts = np.random.default_rng(seed), np.empty(0)
        level = float(ndtri_exp(log_local)) ** 2
        while True:
            q0 = self.q0(self.hypothesis.throw(_UPCROSSING_BATCH, rng))
            # A failed fit could add an upcrossing or hide one, so it counts in the error.
            failed = int(np.isnan(q0).sum()) / _UPCROSSING_BATCH
            above = q0 > _REFERENCE_LEVEL
            counts = np.append(counts, (above[:, 1:] & ~above[:, :-1]).sum(axis=1))
            mean = max(float(counts.mean()), 1 / len(counts))
            log_extra = math.log(mean) - (level - _REFERENCE_LEVEL) / 2
            log_p0 = float(np.logaddexp(log_local, log_extra))
            spread = STANDARD_ERRORS * max(float(counts.std()), mean**0.5 / 2) / len(counts) ** 0.5
            error = (spread + failed) / mean * math.exp(log_extra - log_p0)
            if error <= rtol or len(counts) >= _MOST_TOYS:
                return min(log_p0, 0.0), error


class _LargestQ0:
    def __init__(self, background: BackgroundOfAllPoints) -> None:
        self._background, self._values = background, np.empty(0)

    def add(self, toys: Toys) -> None:
        self._values = np.append(self._values, self._background.q0(toys).max(axis=1))

    def statistic(self, mu: float, side: Side) -> Floats:
        return self._values


class _LargestStrata(Strata):
    """Strata of about the largest significance, less the observed one."""

    def __init__(
        self, background: BackgroundOfAllPoints, significance: float, rng: np.random.Generator
    ) -> None:
        whole, points = background.hypothesis, background.points
        self._guides: list[tuple[_Point, LinearStatistic, float]] = []
        self._components = [whole]
        shares = [1 - sum(share for _, share in _DEPTHS)]
        for point in points:
            for depth, share in _DEPTHS:
                anchor = _with_excess(point, whole, depth * significance)
                counts, measured = Toys.of(anchor.likelihood, anchor.data)
                own = point.taken(whole)._replace(rates=counts[0], means=measured[0])
                self._components.append(point.placed(own, whole))
                shares.append(share / len(points))
                if depth == 1:
                    offset = math.sqrt(anchor.q0()) - significance
                    self._guides.append((point, linear_statistic(anchor, 0.0, Side.ABOVE), offset))
        self._shares = np.array(shares)
        super().__init__(whole, _STRATA, rng)

    def _throw(self, count: int) -> tuple[Toys, Floats]:
        numbers = self._rng.multinomial(count, self._shares).tolist()
        parts = zip(self._components, numbers, strict=True)
        toys = Toys.joined([hypothesis.throw(number, self._rng) for hypothesis, number in parts])
        values = [each.unblurred(point.view(toys)) + offset for point, each, offset in self._guides]
        return toys, np.max(values, axis=0) + BLUR * self._rng.standard_normal(count)

    def _log_proposal(self, toys: Toys, values: Floats) -> Floats:
        ratios = np.array([each.log_ratio(self.reference, toys) for each in self._components])
        return np.asarray(np.logaddexp.reduce(ratios + np.log(self._shares)[:, None]))

    def probabilities(self, hypothesis: Hypothesis, rtol: float) -> StratumProbabilities:
        """Of background only, from weighted toys that are not fitted."""
        sums, squares, thrown = np.zeros(self.count), np.zeros(self.count), 0
        central = int(np.argmin(np.abs(self.edges)))
        while True:
            toys, values = self._throw(count := min(_UNFITTED_BATCH, self._chunk))
            weights = np.exp(-self._log_proposal(toys, values))
            strata, thrown = np.searchsorted(self.edges, values), thrown + count
            sums += np.bincount(strata, weights, self.count)
            squares += np.bincount(strata, weights**2, self.count)
            tails, second = (np.cumsum(each[::-1])[-2::-1] / thrown for each in (sums, squares))
            errors = STANDARD_ERRORS * np.sqrt(np.maximum(second - tails**2, 0.0) / thrown)
            if errors[central] <= rtol * tails[central] or thrown >= _MOST_UNFITTED:
                return StratumProbabilities(sums / thrown, 0.0, errors)


def _with_excess(point: _Point, background: Hypothesis, sigmas: float) -> ProfileLikelihood:
    """The mean dataset in which the background looks like this point's signal, at `sigmas`."""
    asimov = point.asimov
    mu = common.signal_scale(asimov.likelihood, max(sigmas, 0.5))
    with_signal = asimov.asimov(mu, asimov.at(0.0).theta)
    return fluctuated(with_signal, point.taken(background), 0.0, Side.ABOVE, sigmas)
