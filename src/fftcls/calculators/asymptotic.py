"""The `asymptotic` method: the profile likelihood ratio, with its large-sample distribution.

With the nuisance parameters fitted at each mu, and the best fit mu_hat not negative,

    q_mu = -2 ln( L(mu) / L(mu_hat) )  if mu_hat <= mu, and else 0        for a limit
    q_0  = -2 ln( L(0) / L(mu_hat) )                                      for a discovery

With many events, an unbounded mu_hat is normal with some width sigma. Let an outcome lie z such
widths above 0, and let a = mu / sigma. Then a^2 is the q_mu of background-only Asimov data, and

    q_mu = (a - z)^2  for 0 <= z <= a        q_mu = a^2 - 2 a z  for z < 0

    CLb = Phi(z)        CLs+b = Phi(z - a)        p0 = Phi(-sqrt(q_0))

Phi is the standard normal distribution function. The observed z follows from the observed q_mu,
and the band has z = -2 to 2. The Asimov data are post-fit: they are the prediction of the
background-only fit to the data.

Source: Cowan, Cranmer, Gross and Vitells, arXiv:1007.1727. Their equations (16) and (12) define
these statistics, the first as q-tilde, and (62) is the relation to z. The conventions are those of
pyhf's AsymptoticCalculator, against which this is tested.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr

from fftcls.arrays import Floats
from fftcls.calculators import common
from fftcls.calculators.protocol import Excess
from fftcls.engine.simple_hypotheses import BAND_SIGMAS, Tails
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import Likelihood
from fftcls.results.point_results import Distributions, ExpectedSignificance, Fit

# Calibrated: the relative error that the fits leave in a tail probability. The error of the
# approximation itself is not known, and not included.
FIT_ERROR = 1e-6
_CERTAIN_Z = 8.3  # derived: beyond it, Phi(z) rounds to 1
_AXIS_MARGIN = 1.05  # for plots: the axis of q reaches this far past the largest value to be shown


def z_from_q(q: Floats | float, a: Floats | float) -> Floats:
    """The outcome z at which q_mu has this value."""
    is_deficit = (q > a * a) & (a > 0)
    return np.where(is_deficit, (a * a - q) / np.where(is_deficit, 2 * a, 1.0), a - np.sqrt(q))


class AsymptoticCalculator:
    def __init__(self, likelihood: Likelihood) -> None:
        self.fits = ProfileLikelihood(likelihood)

    @cached_property
    def background_asimov(self) -> ProfileLikelihood:
        """The fits to the post-fit Asimov data of background only."""
        return self.fits.background_asimov()

    @cached_property
    def log_p0(self) -> float:
        return float(log_ndtr(-math.sqrt(self.fits.q0())))

    def median_significance(self, mu: float) -> float:
        """sqrt(q_0) of the Asimov data with a signal of strength `mu`."""
        return math.sqrt(self.fits.asimov(mu, self.fits.under_signal(mu)).q0())

    def test(self, mu: float) -> AsymptoticTest:
        return AsymptoticTest(self, mu)

    def excess(self) -> Excess:
        common.require_background(self.fits.likelihood, common.unexplained_bins(self.fits))
        mu_hat = self.fits.best().mu
        return Excess(self.log_p0, FIT_ERROR, self.fits.q0(), mu_hat, _DiscoveryTest(self, mu_hat))

    def expected_significance(self, mu: float) -> tuple[ExpectedSignificance, float]:
        """The significance is normal about its median, with a width of 1."""
        median = self.median_significance(mu)
        expected = ExpectedSignificance(
            median_significance=median,
            p_3sigma=float(ndtr(median - 3)),
            p_5sigma=float(ndtr(median - 5)),
        )
        return expected, FIT_ERROR


class AsymptoticTest:
    """The test of one mu, by q_mu."""

    def __init__(self, calculator: AsymptoticCalculator, mu: float) -> None:
        self._calculator, self._fits, self._mu = calculator, calculator.fits, mu

    @cached_property
    def _separation(self) -> float:
        """a. The best fit to Asimov data has -ln L = 0."""
        return math.sqrt(max(2 * self._calculator.background_asimov.at(self._mu).nll, 0.0))

    def _z_from_q(self, q: float) -> float:
        return float(z_from_q(q, self._separation))

    def _q_from_z(self, z: float) -> float:
        a = self._separation
        return a * (a - 2 * z) if z < 0 else max(a - z, 0.0) ** 2

    def _tails(self, z: float, log_p0: float, q: float) -> Tails:
        log_clsb, log_clb = float(log_ndtr(z - self._separation)), float(log_ndtr(z))
        return Tails(log_clsb, log_clb, log_p0, FIT_ERROR, q)

    def observed(self) -> Tails:
        q = self._fits.q_tilde(self._mu)
        if self._is_far_above_background(q):
            return Tails(float(log_ndtr(-math.sqrt(q))), 0.0, self._calculator.log_p0, FIT_ERROR, q)
        return self._tails(self._z_from_q(q), self._calculator.log_p0, q)

    def _is_far_above_background(self, q: float) -> bool:
        """Whether CLb is 1 for every a that is possible, so that a needs no search for minima."""
        if self._fits.q0() < _CERTAIN_Z**2:
            return False
        least = self._calculator.background_asimov.nll_range(self._mu).least
        return 2 * least > (_CERTAIN_Z + math.sqrt(q)) ** 2

    def expected(self, index: int) -> Tails:
        z = BAND_SIGMAS[index]
        return self._tails(z, float(log_ndtr(-max(z, 0.0))), self._q_from_z(z))

    def distributions(self) -> Distributions:
        farthest = self._q_from_z(-common.DISTRIBUTION_SIGMAS)
        edges = _edges_up_to(max(farthest, self._fits.q_tilde(self._mu)))
        z = np.array([self._z_from_q(q) for q in edges])
        return Distributions(edges=edges, b=_per_bin(z), sb=_per_bin(z - self._separation))

    def fits(self) -> Mapping[str, Fit]:
        return self._fits.all_described(self._mu)

    def yields(self) -> tuple[Floats, Floats]:
        return self._fits.difference(self._mu)

    def warnings(self) -> Sequence[str]:
        bins = common.unexplained_bins(self._fits)
        return common.no_background_warnings(self._fits.likelihood, bins)


class _DiscoveryTest(AsymptoticTest):
    """The fits at the best-fit mu, with the distributions of q_0."""

    def distributions(self) -> Distributions:
        median = self._calculator.median_significance(self._mu)
        to_show = [z for z in (0.0, median, math.sqrt(self._fits.q0())) if math.isfinite(z)]
        edges = _edges_up_to((max(to_show) + common.DISTRIBUTION_SIGMAS) ** 2)
        z = -np.sqrt(edges)
        return Distributions(edges=edges, b=_per_bin(z), sb=_per_bin(z + median))


def _edges_up_to(largest: float) -> Floats:
    return np.linspace(0.0, max(_AXIS_MARGIN * largest, 1.0), common.DISTRIBUTION_BINS + 1)


def _per_bin(z: Floats) -> Floats:
    """The probabilities, given P(q > edge) = Phi(z). The first bin holds the outcomes at q = 0."""
    above = ndtr(z)
    above[0] = 1.0
    return np.asarray(np.maximum(-np.diff(above), 0.0))
