"""The `profile` method: the paper's calculation between two fitted hypotheses.

LHC-style toys are thrown from two hypotheses: the conditional fits to the data at mu and at 0.
They are ranked by the profile likelihood ratio, which takes fits in each toy. `profile` ranks them
by the likelihood ratio of those two hypotheses instead, with the nuisance parameters held:

    T = ln [ L(mu, theta fitted to the data at mu) / L(0, theta fitted to the data at 0) ]

    CLs+b = P(T <= T_obs | mu)        CLb = P(T <= T_obs | 0)        p0 = P(T >= T_obs | 0)

T is linear in the data (`fitted_hypotheses`), so one transform gives its distribution. At the
observed data, T equals the profile likelihood ratio of mu against 0, and has the same gradient.
The result is therefore that of toys in the Gaussian limit, and an approximation otherwise.
`accuracy` measures how good it is for the model at hand.

With an excess, q-tilde compares mu with the best fit. So CLs+b is kept within 1 to 1.16 times its
value for that pair of fits, a factor that is calibrated against toys. The band takes
T at the post-fit Asimov data of background only, and its `lower_edges` at deficits of those.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from fftcls.arrays import Floats
from fftcls.calculators import common
from fftcls.calculators.exact import distributions_of, expected_significance_of
from fftcls.calculators.profile.fitted_hypotheses import FittedHypotheses
from fftcls.calculators.profile.lower_edges import lower_edges
from fftcls.calculators.protocol import Excess
from fftcls.engine.simple_hypotheses import BAND_SIGMAS, Tails
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import Likelihood
from fftcls.results.band import MEDIAN
from fftcls.results.point_results import Distributions, ExpectedSignificance, Fit

# Calibrated against toys: how far ln CLs+b may lie above its value for the ratio of mu to the best
# fit. That value is a little low, since the best fit of each toy is better than that of the data.
_LARGEST_RISE = 0.15
# These three are chosen.
CLEAR_DEFICIT = math.log(0.25)  # ln CLb below which the best fit is taken to be 0, unfitted
NEAREST_ALTERNATIVE = 0.9  # of mu: a best fit that is nearer gives no direction to the ratio
_FAINT_FOR_FITS = 1e-2  # of a detectable signal: the least that two fits can tell apart


def bounded_log_clsb(log_clsb: Floats | float, of_best_fit: Floats | float) -> Floats:
    """ln CLs+b after an excess, given its value for the ratio of mu to the best fit."""
    return np.asarray(np.clip(log_clsb, of_best_fit, of_best_fit + _LARGEST_RISE))


class ProfileCalculator:
    """For a model with nuisance parameters. `aim` is as for the `ExactCalculator`."""

    def __init__(self, likelihood: Likelihood, rtol: float, aim: float | None = None) -> None:
        self.fits, self.rtol, self.aim = ProfileLikelihood(likelihood), rtol, aim

    @cached_property
    def asimov(self) -> ProfileLikelihood:
        """The fits to the post-fit Asimov data of background only, which the band is about."""
        return self.fits.background_asimov()

    def test(self, mu: float) -> ProfileTest:
        return ProfileTest(self, mu)

    def excess(self) -> Excess:
        """p0, with T at the best-fit mu. After a deficit, T is taken in the limit mu -> 0."""
        fits = self.fits
        common.require_background(fits.likelihood, common.unexplained_bins(fits))
        mu_hat, faint = fits.best().mu, _FAINT_FOR_FITS * common.signal_scale(fits.likelihood)
        test = ProfileTest(self, max(mu_hat, faint), is_best_fit=True)
        hypotheses = test.of_data
        if mu_hat < faint:
            hypotheses = FittedHypotheses(fits, 0.0, faint, self.rtol, is_faint=True)
        tails = hypotheses.test.observed()
        return Excess(tails.log_p0, tails.rel_error, tails.q, mu_hat, test)

    def expected_significance(self, mu: float) -> tuple[ExpectedSignificance, float]:
        """With both hypotheses fitted to the Asimov data that hold this signal."""
        fits = self.fits.asimov(mu, self.fits.under_signal(mu))
        return expected_significance_of(FittedHypotheses(fits, 0.0, mu, self.rtol).test)


class ProfileTest:
    """One mu against background only."""

    def __init__(self, calculator: ProfileCalculator, mu: float, is_best_fit: bool = False) -> None:
        self._calculator, self._fits = calculator, calculator.fits
        self._mu, self._is_best_fit = mu, is_best_fit
        self._observed: Tails | None = None
        self._edges: dict[int, Tails] = {}

    @cached_property
    def of_data(self) -> FittedHypotheses:
        calculator = self._calculator
        return FittedHypotheses(self._fits, 0.0, self._mu, calculator.rtol, calculator.aim)

    @cached_property
    def _of_asimov(self) -> FittedHypotheses:
        calculator = self._calculator
        return FittedHypotheses(calculator.asimov, 0.0, self._mu, calculator.rtol, calculator.aim)

    def observed(self) -> Tails:
        if self._observed is None:
            tails = self.of_data.test.observed()
            has_excess = tails.log_clb >= CLEAR_DEFICIT and self._fits.best().mu > 0
            self._observed = self._with_excess(tails) if has_excess else tails
        return self._observed

    def _with_excess(self, tails: Tails) -> Tails:
        """q-tilde compares mu with the best fit, and not with 0. So that ratio bounds CLs+b."""
        alternative = min(self._fits.best().mu, NEAREST_ALTERNATIVE * self._mu)
        hypotheses = FittedHypotheses(self._fits, alternative, self._mu, self._calculator.rtol)
        bound = hypotheses.test.observed()
        log_clsb = float(bounded_log_clsb(tails.log_clsb, bound.log_clsb))
        error = max(bound.rel_error, tails.rel_error)
        return tails._replace(log_clsb=min(log_clsb, tails.log_clb), rel_error=error)

    def expected(self, index: int) -> Tails:
        if index not in self._edges:
            if BAND_SIGMAS[index] >= 0:
                self._edges[index] = self._of_asimov.test.expected(index)
            elif self._calculator.aim is not None:  # a search wants one edge, and orders its limits
                self._edges[index] = self._lower_edges([index])[0]
            else:
                # The true CLs rises with the edge, which two different statistics need not show.
                median = self.expected(MEDIAN)
                for each, edge in enumerate(self._lower_edges(range(MEDIAN))):
                    self._edges[each] = edge if edge.log_cls <= median.log_cls else median
        return self._edges[index]

    def _lower_edges(self, indices: Sequence[int]) -> list[Tails]:
        calculator, deficits = self._calculator, [-BAND_SIGMAS[index] for index in indices]
        return lower_edges(self._fits, calculator.asimov, self._mu, deficits, calculator.rtol)

    def yields(self) -> tuple[Floats, Floats]:
        return self.of_data.yields

    def distributions(self) -> Distributions:
        return distributions_of(self.of_data.test)

    def fits(self) -> Mapping[str, Fit]:
        fits = self._fits
        other = {"best": fits.best()} if self._is_best_fit else {"sb": fits.at(self._mu)}
        return {key: fits.described(each) for key, each in {"b": fits.at(0.0), **other}.items()}

    def warnings(self) -> Sequence[str]:
        if self._observed is None or not self.of_data.test.seen_only_sb:
            return []
        bins = common.unexplained_bins(self._fits)
        return common.no_background_warnings(self._fits.likelihood, bins)
