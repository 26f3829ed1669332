"""The calculation of Hu and Nielsen, for a model without nuisance parameters.

Bin i expects b_i events from background and mu s_i from signal, and holds n_i. Both hypotheses
are fully specified, so the test statistic is their likelihood ratio Q = L(s+b) / L(b):

    ln Q = sum_i n_i w_i - mu sum_i s_i        w_i = ln(1 + mu s_i / b_i)

Each event adds the weight w of its bin. With Poisson counts of mean lambda_i, the sum of the
weights has the characteristic function

    phi(t) = exp( sum_i lambda_i (exp(i t w_i) - 1) )

where lambda_i is b_i or b_i + mu s_i. Its inverse Fourier transform is the distribution of ln Q
under that hypothesis, with no toys and no asymptotic approximation. The results are its tails:

    CLs+b = P(ln Q <= ln Q_obs | s+b)        CLb = P(ln Q <= ln Q_obs | b)
    CLs   = CLs+b / CLb                      p0  = P(ln Q >= ln Q_obs | b)

An outcome that ties with the observed one counts in both tails. For a discovery, Q is taken at
the best-fit mu. Results show the statistic as q = -2 ln Q.

The steps are: `likelihood` gives the yields, `adapter.from_yields` turns them into the weights
and their rates (the paper's rho_1), and `engine.simple_hypotheses` transforms and integrates.

Source: H. Hu and J. Nielsen, "Analytic confidence level calculations using the likelihood ratio
and Fourier transform", arXiv:physics/9906010, sections 2 to 4. Their F is sum_i n_i w_i.

CLs is due to T. Junk, "Confidence level computation for combining searches with small statistics",
Nucl. Instrum. Meth. A 434 (1999) 435, arXiv:hep-ex/9902006, and to A. L. Read, "Presentation of
search results: the CLs technique", J. Phys. G 28 (2002) 2693, doi:10.1088/0954-3899/28/10/313.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

from scipy.special import ndtri_exp

from fftcls.adapter import from_yields, require_positive
from fftcls.arrays import Floats
from fftcls.calculators import common
from fftcls.calculators.protocol import Excess
from fftcls.engine.effort import Experience
from fftcls.engine.simple_hypotheses import SimpleHypothesisTest, Tails
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import Likelihood
from fftcls.results.point_results import Distributions, ExpectedSignificance, Fit


class ExactCalculator:
    """Exact results, to the relative numerical error `rtol`.

    A search for a limit passes the ln CLs that it is after as `aim`. Values far from that are
    then only as precise as it takes to point the way.
    """

    def __init__(self, likelihood: Likelihood, rtol: float, aim: float | None = None) -> None:
        self.likelihood, self.rtol, self.aim = likelihood, rtol, aim
        self.experience = None if aim is None else Experience()

    @cached_property
    def fits(self) -> ProfileLikelihood:
        """The fit of mu, which only a discovery needs."""
        return ProfileLikelihood(self.likelihood)

    def test(self, mu: float) -> ExactTest:
        return ExactTest(self, mu)

    def excess(self) -> Excess:
        """p0, with Q at the best-fit mu.

        After a deficit the best fit is 0, where Q = 1 for every outcome. A tiny mu then gives the
        limit mu -> 0 of the ordering, in which an event counts as s_i / b_i.
        """
        common.require_background(self.likelihood, common.unexplained_bins(self.fits))
        mu_hat = self.fits.best().mu
        test = self.test(max(mu_hat, common.FAINT * common.signal_scale(self.likelihood)))
        tails = test.observed()
        return Excess(tails.log_p0, tails.rel_error, tails.q, mu_hat, test)

    def expected_significance(self, mu: float) -> tuple[ExpectedSignificance, float]:
        return expected_significance_of(self.test(mu).hypotheses)


class ExactTest:
    """Signal of strength `mu` plus background, against background only."""

    def __init__(self, calculator: ExactCalculator, mu: float) -> None:
        self._calculator, self._mu, self._rtol = calculator, mu, calculator.rtol
        self._hypotheses: SimpleHypothesisTest | None = None
        self._observed: Tails | None = None

    @property
    def hypotheses(self) -> SimpleHypothesisTest:
        """The two hypotheses as the engine takes them: weights, rates and observed counts."""
        if self._hypotheses is None:
            calculator, likelihood = self._calculator, self._calculator.likelihood
            counts = None if likelihood.observed is None else likelihood.observed.counts
            rho1 = from_yields(*self.yields(), likelihood.exposure, counts)
            self._hypotheses = SimpleHypothesisTest(
                rho1.llr,
                rho1.b,
                rho1.sb,
                rho1.data,
                rtol=self._rtol,
                aim=calculator.aim,
                experience=calculator.experience,
            )
        return self._hypotheses

    def yields(self) -> tuple[Floats, Floats]:
        """b_i and mu s_i."""
        likelihood = self._calculator.likelihood
        background, signal = likelihood.split(self._mu, likelihood.initial)
        require_positive(likelihood, self._mu, background, signal)
        return background, signal

    def observed(self) -> Tails:
        if self._observed is None:
            self._observed = self.hypotheses.observed()
        return self._observed

    def expected(self, index: int) -> Tails:
        return self.hypotheses.expected(index)

    def estimate(self, outcome: int | None) -> Tails:
        if outcome is not None:
            return self.hypotheses.expected(outcome, roughly=True)
        tails = self._observed or self.hypotheses.observed(roughly=True)
        self._observed = None if tails.rough else tails
        return tails

    def loosen(self, factor: float) -> None:
        self._rtol = factor * self._calculator.rtol

    def distributions(self) -> Distributions:
        return distributions_of(self.hypotheses)

    def fits(self) -> Mapping[str, Fit]:
        return {}

    def warnings(self) -> Sequence[str]:
        if self._hypotheses is None or not self._hypotheses.seen_only_sb:
            return []
        bins = common.unexplained_bins(self._calculator.fits)
        return common.no_background_warnings(self._calculator.likelihood, bins)


def distributions_of(hypotheses: SimpleHypothesisTest) -> Distributions:
    """The probability per bin of q = -2 ln Q, under each hypothesis."""
    edges = common.distribution_edges(*hypotheses.span(common.DISTRIBUTION_SIGMAS))
    b, sb = hypotheses.probabilities(edges)
    # q falls as ln Q rises.
    return Distributions(edges=hypotheses.q(edges)[::-1], b=b[::-1], sb=sb[::-1])


def expected_significance_of(
    hypotheses: SimpleHypothesisTest,
) -> tuple[ExpectedSignificance, float]:
    """What to expect if the signal exists, and the largest relative error of those numbers."""
    log_p0, median_error = hypotheses.median_log_p0()
    p_3sigma, error_3sigma = hypotheses.power(3.0)
    p_5sigma, error_5sigma = hypotheses.power(5.0)
    expected = ExpectedSignificance(
        median_significance=-float(ndtri_exp(log_p0)), p_3sigma=p_3sigma, p_5sigma=p_5sigma
    )
    return expected, max(median_error, error_3sigma, error_5sigma)
