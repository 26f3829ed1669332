"""`profile` against its definition, its Gaussian limit and fully profiled toys."""

import numpy as np
import pytest
from scipy import optimize, stats
from support.templates import histogram

from fftcls import (
    Channel,
    FreeNorm,
    MCStats,
    Model,
    PrecisionWarning,
    Rate,
    Shape,
    Sideband,
    discovery,
    hypotest,
    upper_limit,
)


def test_tails_equal_a_sum_over_counts():
    """One bin and one nuisance: T is a count times a weight, plus a normal term."""
    s, b, n, kappa = 4.0, 3.0, 2, 1.4

    def fitted(mu):
        def nll(t):
            return t * t / 2 - stats.poisson.logpmf(n, mu * s + b * kappa**t)

        return optimize.minimize_scalar(nll, (-1, 1), tol=1e-12).x

    before, after = fitted(0), fitted(1)
    rates, counts = (b * kappa**before, s + b * kappa**after), np.arange(60)
    needed = (n - counts) * np.log(rates[1] / rates[0]) / abs(after - before)
    clb, clsb = (
        stats.poisson.pmf(counts, rate) @ stats.norm.cdf(needed - theta * np.sign(after - before))
        for rate, theta in zip(rates, (before, after), strict=True)
    )
    result = hypotest(
        Model(Channel(signal=s, background=b, data=n), Rate("b", kappa, samples="background"))
    )
    assert [result.clsb, result.clb, result.p0] == pytest.approx([clsb, clb, 1 - clb], rel=1e-4)
    assert result.fits["sb"].values == pytest.approx([after], abs=1e-5)
    assert result.converged


def test_a_sideband_is_a_control_region():
    region = Channel(name="sr", signal=4.0, background=2.0, data=3)
    control = Channel(name="cr", background=8.0, data=8)
    with_sideband = hypotest(Model(region, Sideband("b", 8, samples="background")))
    with_control = hypotest(Model([region, control], FreeNorm("b", samples="background")))
    assert with_sideband.cls == pytest.approx(with_control.cls, rel=1e-5)


def test_high_counts_give_the_asymptotic_result():
    x = np.linspace(0, 1, 10)
    background = 4e5 * np.exp(-x)
    data = np.random.default_rng(4).poisson(background + 900 * x**3)
    model = Model(
        Channel(signal=900 * x**3, background=background, data=data),
        [Rate("b", 1.01, samples="background")],
    )
    ours, formulae = (upper_limit(model, method=m) for m in ("profile", "asymptotic"))
    assert [ours.observed, *ours.expected] == pytest.approx(
        [formulae.observed, *formulae.expected], rel=3e-3
    )
    ours, formulae = (discovery(model, method=m) for m in ("profile", "asymptotic"))
    for name in ("significance", "mu_hat", "median_significance", "p_3sigma"):
        assert getattr(ours, name) == pytest.approx(getattr(formulae, name), rel=1e-2)


def test_low_counts_follow_profiled_toys_where_the_formulae_fail():
    model = Model(
        Channel(signal=[1.0, 0.6], background=[0.5, 1.1], data=[0, 1]),
        [Rate("b", 1.3, samples="background"), Rate("s", 1.1, samples="signal")],
    )
    mu = upper_limit(model).observed
    toys = hypotest(model, mu, toys=30_000)
    assert toys.cls == pytest.approx(0.05, rel=0.15)
    assert hypotest(model, mu, method="asymptotic").cls < 0.04


def test_a_parameter_that_mu_does_not_move_leaves_a_tie_whole():
    region = Channel(name="sr", signal=3.0, background=2.0, data=2)
    apart = Channel(name="elsewhere", background=30.0, data=41)
    model = Model([region, apart], Rate("b", 1.2, channels="elsewhere"))
    assert hypotest(model).cls == pytest.approx(
        stats.poisson.cdf(2, 5) / stats.poisson.cdf(2, 2), rel=1e-5
    )


def test_a_large_excess_with_large_uncertainties_gives_the_asymptotic_result():
    """Background only then fits so badly that the ratio of mu to 0 says little about the data."""
    x = np.linspace(0, 1, 6)
    signal, background = 9000 * (0.3 + x), 3000 * (1.3 - x)
    model = Model(
        Channel(signal=signal, background=background, data=np.rint(signal + background)),
        [
            Rate("lumi", 1.05),
            Rate("b", 1.3, samples="background"),
            Rate("s", 1.1, samples="signal"),
        ],
    )
    ours, formulae = (upper_limit(model, method=m) for m in ("profile", "asymptotic"))
    assert ours.observed == pytest.approx(formulae.observed, rel=0.015)
    # Toys with a small signal would be thrown at a fit that is pulled to its bounds.
    with pytest.warns(PrecisionWarning, match=r"poor approximation.*the median expected limit"):
        assert ours.expected[2:] == pytest.approx(formulae.expected[2:], rel=0.015)


def test_few_events_in_excess_follow_profiled_toys():
    """Which of two outcomes counts as more extreme depends on the best fit."""
    x = np.linspace(0, 1, 8)
    signal, background = np.exp(-((x - 0.7) ** 2) / 0.1), 0.09 * np.exp(-2 * x)
    model = Model(
        [
            Channel(name="sr", signal=signal, background=background, data=[0, 0, 1, 0, 0, 0, 1, 0]),
            Channel(name="cr", background=5.0, data=4),
        ],
        [FreeNorm("b", samples="background"), Rate("s", 1.1, samples="signal")],
    )
    limit = upper_limit(model)
    assert hypotest(model, limit.observed, toys=20_000).cls == pytest.approx(0.05, rel=0.15)


@pytest.mark.parametrize(
    ("background", "uncertainty"),
    [(3.0, Rate("b", 1.8, samples="background")), (2.0, Sideband("b", 3, samples="background"))],
)
def test_the_lowest_edge_is_the_outcome_without_events(background, uncertainty):
    """Its profiled ratio is the largest there is, whatever was measured of the background."""
    model = Model(Channel(signal=1.0, background=background), uncertainty)
    mu = upper_limit(model).expected[0]
    assert hypotest(model, mu, toys=60_000).cls_expected[0] == pytest.approx(0.05, rel=0.2)


def test_a_blind_model_with_an_empty_sideband_needs_three_events():
    model = Model(Channel(signal=1.0, background=0.5), Sideband("b", 0, samples="background"))
    assert upper_limit(model).expected[0] == pytest.approx(-np.log(0.05), rel=0.05)


def test_nothing_seen_is_no_evidence_whatever_the_signal_uncertainty():
    for n in (0, 3):
        model = Model(Channel(signal=1.0, background=3.0, data=n), Rate("s", 1.2, samples="signal"))
        assert discovery(model).p0 == pytest.approx(stats.poisson.sf(n - 1, 3.0), rel=1e-3)


@pytest.mark.parametrize("kappa", [1.00001, 1.0001])
def test_a_lower_edge_lies_within_a_narrow_step(kappa):
    """A tiny uncertainty blurs each count a little, so an edge takes its share of one count."""
    channel = Channel(signal=[3.0], background=[4.5], data=[5])
    result = hypotest(Model([channel], uncertainties=[Rate("n", kappa, samples="background")]))
    background, with_signal = stats.poisson(4.5), stats.poisson(7.5)
    for found, level in zip(result.cls_expected, stats.norm.cdf([-2, -1]), strict=False):
        count = background.ppf(level)
        share = (level - background.cdf(count - 1)) / background.pmf(count)
        clsb = with_signal.cdf(count - 1) + share * with_signal.pmf(count)
        assert found == pytest.approx(clsb / level, rel=1e-3)


@pytest.mark.parametrize("seen", [0, 1])
def test_a_signal_that_the_fit_cancels_exactly_leaves_the_ties_alone(seen):
    """With an empty sideband, an excess fixes the sum of signal and fakes in its bin."""
    excess = Channel(name="a", signal=0.05, background={"mc": 1.0, "fake": 0.7}, data=6)
    plain = Channel(name="b", signal=1.0, background={"mc": 1.5}, data=seen)
    model = Model([excess, plain], Sideband("fakes", 0, samples="fake"))
    for mu in 3.0 + seen + 1e-6 * np.arange(4):
        exact = hypotest(model, mu, method="frequentist", rtol=0.03).cls
        assert hypotest(model, mu).cls == pytest.approx(exact, rel=0.04)


@pytest.mark.filterwarnings("ignore:the likelihood has a second minimum")
@pytest.mark.parametrize("seed", range(12))
def test_the_fits_of_a_lower_edge_leave_no_more_than_its_error(seed):
    """One-sided variations have saddle points, where a rough fit might stop."""
    rng = np.random.default_rng(seed)
    background = np.array([7000.0, 3000.0])
    change = background * rng.normal(0, 0.02, 2)
    signal = np.array([40, 160])
    channel = Channel(signal=signal, background=background, data=rng.poisson(background + signal))
    up, down = background + change, background + 0.6 * change
    shape = Shape("a", up=up, down=down, samples="background")
    model = Model(channel, [shape, Rate("b", 1.03, samples="background")])
    for mu in (0.3, 0.6):
        result, precise = hypotest(model, mu), hypotest(model, mu, rtol=1e-7)
        off = np.abs(np.divide(result.cls_expected, precise.cls_expected) - 1)
        assert (off <= np.add(result.cls_expected_error, 1e-7)).all()


@pytest.mark.filterwarnings("ignore:in the fit, a variation drives a yield down to its floor")
def test_the_lower_edges_where_the_fit_empties_a_bin():
    """Both fits of a deficit leave the first bin at 0 up to rounding, but the signal fills it."""
    signal = histogram([1.2, 2], [0, 0])
    background = histogram([1, 0.5], [1.1**2, 0.2**2])
    channel = Channel(signal=signal, background=background, data=[0, 1])
    model = Model(channel, [MCStats(threshold=0), Rate("b", 1.2, samples="background")])
    # Both edges are outcomes without events, where toys give about exp(-s).
    assert hypotest(model).cls_expected[:2] == pytest.approx([np.exp(-3.2)] * 2, rel=0.2)
