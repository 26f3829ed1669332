"""The asymptotic formulae, against closed forms and pyhf."""

import math

import numpy as np
import pytest
from scipy import optimize, stats
from support.likelihoods import LOG_NORMAL, counting, floats, pyhf_pair

from fftcls.calculators.asymptotic import AsymptoticCalculator
from fftcls.calculators.toys.toy_calculator import ToyCalculator
from fftcls.errors import InputError
from fftcls.likelihood.compiled import Likelihood


def formulae_of(*arguments, **options):
    return AsymptoticCalculator(Likelihood(counting(*arguments, **options)))


def deviance(seen, mean):
    return 2 * (mean - seen + seen * math.log(seen / mean))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("modifier", ["normsys", "histosys", "shapesys"])
@pytest.mark.parametrize("seen", [(0, 5), (4, 7), (12, 9)])
def test_cls_and_p0_equal_those_of_pyhf(modifier, seen):
    pyhf = pytest.importorskip("pyhf")
    likelihood, model, data = pyhf_pair(modifier, seen)
    cls, (clsb, clb), band = pyhf.infer.hypotest(
        1.3, data, model, return_tail_probs=True, return_expected_set=True
    )
    p0, median_p0 = pyhf.infer.hypotest(0.0, data, model, test_stat="q0", return_expected=True)
    formulae = AsymptoticCalculator(likelihood)
    comparison = formulae.test(1.3)
    tails = comparison.observed()
    np.testing.assert_allclose(np.exp([tails.log_cls, *tails[:3]]), [cls, clsb, clb, p0], 1e-3)
    np.testing.assert_allclose(
        [np.exp(comparison.expected(i).log_cls) for i in range(5)], band, 1e-3
    )
    assert stats.norm.sf(
        formulae.expected_significance(1.0)[0].median_significance
    ) == pytest.approx(median_p0, rel=1e-3)


def test_far_tails_stay_finite_in_logarithms():
    excess = formulae_of([10], [100], [1000]).excess()
    assert excess.q == pytest.approx(deviance(1000, 100))
    assert excess.log_p0 == pytest.approx(stats.norm.logsf(math.sqrt(deviance(1000, 100))))
    assert excess.mu_hat == pytest.approx(90)
    tails = formulae_of([100], [1e4], [1]).test(1.0).observed()
    q, asimov = deviance(1, 10100) - deviance(1, 1e4), deviance(1e4, 10100)
    assert tails.log_clb == pytest.approx(stats.norm.logsf((q - asimov) / 2 / math.sqrt(asimov)))
    assert tails.log_clb < -1000


def test_a_deficit_has_a_p0_of_one_half():
    excess = formulae_of([3], [10], [4], **LOG_NORMAL).excess()
    assert (excess.mu_hat, excess.q, math.exp(excess.log_p0)) == (0, 0, 0.5)


def test_a_signal_of_zero_is_never_excluded():
    assert formulae_of([3], [10], [4], **LOG_NORMAL).test(0.0).observed().log_cls == 0


def test_blind_reach_is_the_asimov_significance():
    expected, _ = formulae_of([20], [25], None).expected_significance(1.0)
    median = math.sqrt(deviance(45, 25))
    assert expected.median_significance == pytest.approx(median)
    assert expected.p_5sigma == pytest.approx(stats.norm.sf(5 - median))


def test_an_unbinned_channel():
    formulae = formulae_of([1, 2, 5, 0.3], [4, 1, 1, 2], [0, 0, 1, 1], exposure=floats(1, 1, 0, 0))

    def nll(mu):
        return 3 * mu - math.log(1 + 5 * mu) - math.log(2 + 0.3 * mu)

    best = optimize.minimize_scalar(nll, bounds=(0, 2), options={"xatol": 1e-9})
    assert formulae.excess().mu_hat == pytest.approx(best.x)
    comparison = formulae.test(2.0)
    assert comparison.observed().q == pytest.approx(2 * (nll(2.0) - best.fun))
    assert comparison.expected(2).q == pytest.approx(deviance(4, 6) + deviance(1, 5))


def test_distributions_hold_the_tails():
    formulae = formulae_of([8], [20], [23], **LOG_NORMAL)
    comparison = formulae.test(2.0)
    shown, tails = comparison.distributions(), comparison.observed()
    for masses, log_tail in ((shown.sb, tails.log_clsb), (shown.b, tails.log_clb)):
        assert masses.sum() == pytest.approx(1, abs=1e-6)
        beyond = np.interp(tails.q, shown.edges[1:], 1 - np.cumsum(masses))
        assert beyond == pytest.approx(math.exp(log_tail), rel=0.02)
    excess = formulae.excess()
    shown = excess.test.distributions()
    beyond = np.interp(excess.q, shown.edges[1:], 1 - np.cumsum(shown.b))
    assert beyond == pytest.approx(math.exp(excess.log_p0), rel=0.03)
    assert set(excess.test.fits()) == {"b", "sb", "best"}


@pytest.mark.parametrize("toys", [False, True])
def test_events_without_background_give_a_doubt_and_no_significance(toys):
    likelihood = Likelihood(counting([2, 1], [0, 4], [1, 4], **LOG_NORMAL))
    method = (
        ToyCalculator(likelihood, "profile", 50, 0) if toys else AsymptoticCalculator(likelihood)
    )
    assert "bin 0 has data and signal but no background" in method.test(1.0).warnings()[0]
    with pytest.raises(InputError, match="significance would be infinite"):
        method.excess()


@pytest.mark.parametrize("mu", [0.01, 0.5, 0.9, 1.1])
def test_after_a_large_excess_clb_is_one_only_far_from_the_background(mu):
    """At mu = 0.01 the signal is a third of a standard deviation."""
    tails = formulae_of([1000], [900], [1900]).test(mu).observed()
    a = math.sqrt(deviance(900, 900 + 1000 * mu))
    z = a - math.sqrt(deviance(1900, 900 + 1000 * mu) if mu > 1 else 0.0)
    assert tails.log_clb == pytest.approx(stats.norm.logcdf(z), abs=1e-9)
    assert tails.log_clsb == pytest.approx(stats.norm.logcdf(z - a), rel=1e-6)
