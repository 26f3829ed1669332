"""LHC-style results, as Combine's `--LHCmode` and RooStats' FrequentistCalculator define them.

The test statistic q is the profile likelihood ratio, q-tilde for limits and q0 for discovery,
with fits in each toy. Toys are thrown with the nuisance parameters at their conditional fits to
the data, and include the auxiliary measurements. Plain toys would estimate P(q >= q_obs) by
counting. Here it is written as

    P(q >= q_obs) = integral of rho(s) g(s) ds          g(s) = P(q >= q_obs | S = s)

where S is a statistic that is linear in the data and follows q closely (`linear_statistic`). The
transform of Hu and Nielsen gives its density rho exactly. g goes from 0 to 1 over a narrow range,
and only there are many fits needed (`stratified_toys`). Nothing is approximated or calibrated: as
the toys grow in number, the result tends to that of plain toys.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from fftcls.adapter import NegativeYieldError, require_positive
from fftcls.arrays import Floats
from fftcls.calculators import common
from fftcls.calculators.exact import ExactCalculator
from fftcls.calculators.frequentist.design import Design
from fftcls.calculators.frequentist.estimates import Cut, Error, Quantile, quantile
from fftcls.calculators.frequentist.exclusion import ExclusionToys
from fftcls.calculators.frequentist.guides import fluctuated, guide_for_one, guides_for_two
from fftcls.calculators.frequentist.root_search import Root, find_root
from fftcls.calculators.frequentist.single_count import nothing_seen, single_count
from fftcls.calculators.frequentist.stratified_toys import Effort
from fftcls.calculators.protocol import Excess
from fftcls.calculators.pseudo_experiments.hypotheses import Hypothesis
from fftcls.calculators.pseudo_experiments.toy_fits import TIE, FittedToys, Side
from fftcls.calculators.pseudo_experiments.workers import Workers
from fftcls.engine.simple_hypotheses import Tails
from fftcls.fitting.failures import FailedFitError
from fftcls.fitting.fitter import Fitted
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import Likelihood
from fftcls.results.point_results import Distributions, ExpectedSignificance, Fit

# All chosen, for speed. They decide how many toys are fitted, and correct no result.
_STRATA, _PILOT = 40, 3  # the pilot is for each stratum
_ROUGH_RTOL = 0.1  # beyond it, half as many strata do
_CAP = 20.0  # over rtol^2, the most toys for one number: 50,000 at the default
_CAP_RANGE = (5_000, 2_000_000)
_TRANSFORM_SHARE = 0.05  # of rtol
_EXACT_RTOL = 1e-3  # the loosest for results that need no toys
_TOYS_IN_FIGURE, _BINS_IN_FIGURE = 1000, 50  # for each hypothesis, in `q_b` and `q_sb`
# Of random numbers. `exclusion` has 0, `feldman_cousins` 4, the goodness of fit 5, `quick_cls` 6.
_P0_STREAM, _EXPECTED_STREAM, _FIGURE_STREAM = 1, 2, 3


def most_toys(rtol: float) -> int:
    """The cap on the fitted toys behind any one number."""
    return int(min(max(_CAP / rtol**2, _CAP_RANGE[0]), _CAP_RANGE[1]))


class FrequentistCalculator:
    def __init__(self, likelihood: Likelihood, rtol: float, seed: int, workers: Workers) -> None:
        self.likelihood, self.rtol, self.workers = likelihood, rtol, workers
        self.fits = ProfileLikelihood(likelihood)
        strata = _STRATA // 2 if rtol > _ROUGH_RTOL else _STRATA
        self.design = Design(
            self.fits,
            Effort(strata, _PILOT, most_toys(rtol), _TRANSFORM_SHARE * rtol),
            seed,
            workers,
        )
        self.exact = ExactCalculator(likelihood, min(rtol, _EXACT_RTOL))
        self.single_count = single_count(likelihood)
        self.failed_fits = 0  # the toys whose fits failed, in the numbers so far

    def needs_toys(self, outcome: int | None) -> bool:
        """For CLs at an edge of the band, or at the data."""
        return not (self.single_count or (outcome is None and nothing_seen(self.likelihood)))

    def test(self, mu: float) -> FrequentistTest:
        return FrequentistTest(self, mu, Side.BELOW)

    def limit(
        self,
        outcome: int | None,
        guess: float,
        slope: float,
        log_level: float,
        is_hopeless: Callable[[float], bool],
    ) -> Root:
        """The mu at which ln CLs is `log_level`. The arguments are those of `find_root`."""
        thrown: list[ExclusionToys] = []

        def toys_near(mu: float, attempt: int) -> ExclusionToys:
            thrown[:] = [ExclusionToys(self.design, mu, outcome, attempt)]
            return thrown[0]

        root = find_root(
            toys_near, guess, slope, log_level, self.rtol, is_hopeless, self.is_possible
        )
        self.failed_fits += sum(each.toys.failed_fits for each in thrown)
        return root

    def is_possible(self, mu: float) -> bool:
        """False if a negative signal would outweigh the background."""
        likelihood = self.likelihood
        if (likelihood.split(mu, likelihood.nominal)[1] >= 0).all():
            return True
        try:
            require_positive(likelihood, mu, *likelihood.split(mu, self.fits.at(mu).theta))
        except (NegativeYieldError, FailedFitError):
            return False
        return True

    def discovery_test(self, mu: float) -> FrequentistTest:
        """The one whose statistic is q0, with a signal of strength `mu` as the alternative."""
        return FrequentistTest(self, mu, Side.ABOVE)

    def excess(self) -> Excess:
        common.require_background(self.likelihood, common.unexplained_bins(self.fits))
        mu_hat = self.fits.best().mu
        return Excess(*self.p0, self.fits.q0(), mu_hat, self.discovery_test(mu_hat))

    @cached_property
    def p0(self) -> tuple[float, float]:
        """ln P(q0 >= q0_obs) under background only, and the relative error of p0."""
        q0 = self.fits.q0()
        if q0 <= TIE or math.isinf(q0):
            return (0.0 if q0 <= TIE else -math.inf), 0.0
        if self.single_count:
            tails = self.exact.test(self.fits.best().mu).observed()
            return tails.log_p0, tails.rel_error
        background = self.design.hypothesis(0.0)

        def estimate() -> tuple[float, Error]:
            cut = Cut.at(toys.sample(0.0, Side.ABOVE), q0)
            tail = cut.tail(toys.weights(background))
            return tail.log_value, cut.error(tail)

        with self.workers.showing("p0"):
            toys = self.design.toys(
                guide_for_one(self.fits, 0.0, Side.ABOVE, background), [_P0_STREAM]
            )
            log_p0, error = toys.refined(estimate, self.rtol)
        self.failed_fits += toys.failed_fits
        return log_p0, error.total

    def expected_significance(self, mu: float) -> tuple[ExpectedSignificance, float]:
        """p0 at the median q0 of toys with signal, and the share of them beyond 3 and 5 sigma."""
        if self.single_count:
            expected, error = self.exact.expected_significance(mu)
            if self.single_count.median_has_no_excess(mu):
                expected = replace(expected, median_significance=-math.inf)
            return expected, error
        with self.workers.showing("expected significance"):
            median, three, five = (self._discovery_quantile(mu, z) for z in (None, 3.0, 5.0))
        expected = ExpectedSignificance(
            median_significance=0.0 - float(ndtri_exp(median.log_other)),
            p_3sigma=math.exp(three.log_other),
            p_5sigma=math.exp(five.log_other),
        )
        return expected, max(each.error.total for each in (median, three, five))

    def _discovery_quantile(self, mu: float, sigmas: float | None) -> Quantile:
        """At the median of the signal, or where background only reaches `sigmas`."""
        with_signal = Fitted(mu, self.fits.under_signal(mu), 0.0, True)
        anchor = self.fits.asimov(mu, with_signal.theta)
        fits, log_level = (with_signal, self.fits.at(0.0)), math.log(0.5)
        if sigmas is not None:
            anchor = fluctuated(anchor, self.design.hypothesis(0.0), 0.0, Side.ABOVE, sigmas)
            fits, log_level = fits[::-1], float(log_ndtr(-sigmas))
        own, other = (Hypothesis.at(self.likelihood, each.mu, each.theta) for each in fits)
        stream = [_EXPECTED_STREAM, int(sigmas or 0)]
        toys = self.design.toys(guides_for_two(self.fits, anchor, 0.0, Side.ABOVE, *fits), stream)

        def estimate() -> tuple[Quantile, Error]:
            sample = toys.sample(0.0, Side.ABOVE)
            weights = toys.weights(own), toys.weights(other, 1)
            found = quantile(sample, *weights, log_level, inclusive=sigmas is None, ratio=False)
            return found, found.error

        found = toys.refined(estimate, self.rtol)[0]
        self.failed_fits += toys.failed_fits
        return found


class FrequentistTest:
    """One mu. With `Side.ABOVE`, the statistic that is shown is q0."""

    def __init__(self, calculator: FrequentistCalculator, mu: float, side: Side) -> None:
        self._calculator, self._fits, self._mu, self._side = calculator, calculator.fits, mu, side
        self._tails: dict[int | None, Tails] = {}
        if not calculator.likelihood.names:
            require_positive(calculator.likelihood, mu, *self.yields())

    def observed(self) -> Tails:
        """Without p0, which the calculator has."""
        return self._at(None)

    def expected(self, index: int) -> Tails:
        return self._at(index)

    def _at(self, outcome: int | None) -> Tails:
        if outcome not in self._tails:
            self._tails[outcome] = self._computed(outcome)
        return self._tails[outcome]

    def _computed(self, outcome: int | None) -> Tails:
        calculator, mu = self._calculator, self._mu
        if outcome is None and (q := self._fits.q_tilde(mu)) <= TIE:
            return Tails(0.0, 0.0, math.nan, 0.0, q)
        if not calculator.needs_toys(outcome):
            if outcome is None:
                return calculator.exact.test(mu).observed()._replace(q=q)
            assert calculator.single_count is not None
            return calculator.single_count.as_q_tilde(
                mu, calculator.exact.test(mu).expected(outcome)
            )
        with calculator.workers.showing("CLs" if outcome is None else "expected CLs"):
            study = ExclusionToys(calculator.design, mu, outcome)
            tails, error = study.toys.refined(lambda: study.tails(mu, True), calculator.rtol)
        calculator.failed_fits += study.toys.failed_fits
        return tails if error.total <= calculator.rtol else tails._replace(rel_error=error.total)

    def distributions(self) -> Distributions:
        """From plain toys, since the stratified ones say little about the bulk."""
        calculator, fits, design = self._calculator, self._fits, self._calculator.design
        tested = self._mu if self._side is Side.BELOW else 0.0
        rng = np.random.default_rng([design.seed, _FIGURE_STREAM])
        values = []
        with calculator.workers.showing("distributions"):
            for mu in (0.0, self._mu):
                toys = FittedToys(fits.asimov(mu, fits.at(mu).theta), calculator.workers)
                toys.add(design.hypothesis(mu).throw(_TOYS_IN_FIGURE, rng))
                values.append(toys.statistic(tested, self._side))
        observed = fits.q_tilde(tested) if self._side is Side.BELOW else fits.q0()
        reached = np.concatenate([*values, [observed, 1.0]])
        edges = np.linspace(0.0, 1.05 * reached[np.isfinite(reached)].max(), _BINS_IN_FIGURE + 1)
        b, sb = (np.histogram(each, edges)[0] / _TOYS_IN_FIGURE for each in values)
        return Distributions(edges=edges, b=b, sb=sb)

    def fits(self) -> Mapping[str, Fit]:
        return self._fits.all_described(self._mu)

    def yields(self) -> tuple[Floats, Floats]:
        return self._fits.difference(self._mu)

    def warnings(self) -> Sequence[str]:
        found = common.no_background_warnings(
            self._fits.likelihood, common.unexplained_bins(self._fits)
        )
        if self._calculator.failed_fits:
            found.append(
                "the fits of some toys failed, also from other starts. The error allows for "
                "all of those toys lying on either side of the threshold."
            )
        return found
