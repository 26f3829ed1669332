"""Without nuisance parameters there is one right answer, and `rel_error` must cover it."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats
from support import brute_force

import fftcls
from fftcls import Channel, hypotest

SEEDS = st.integers(0, 2**32 - 1)


def tails(result):
    return np.array([result.clsb, result.clb, result.p0])


def assert_enumerated(signal, background, data, rtol=1e-3):
    result = hypotest(Channel(signal=signal, background=background, data=data), rtol=rtol)
    wanted = np.exp(brute_force.enumerated(signal, background, data))
    assert result.rel_error <= rtol
    assert tails(result) == pytest.approx(wanted, rel=result.rel_error + 1e-8, abs=0)


def few_bins(rng, smallest=-14):
    """Up to four bins: rare and crowded, with weights tiny, equal, negative or in simple ratios."""
    bins = rng.integers(1, 5)
    background = 10 ** rng.uniform(-3, [3.5, 2.7, 1.3, 0.4][bins - 1], bins)
    background[rng.random(bins) < 0.1] = 10 ** rng.uniform(-9, -4)
    signal = 10 ** rng.uniform(-2, 0.6, bins) * np.sqrt(background + 1)
    signal *= np.where(rng.random(bins) < 0.2, 10 ** rng.uniform(smallest, 0, bins), 1)
    if rng.random() < 0.25 and background.max() < 10:
        signal = background * rng.choice([1, 2, 3, 0.5, -0.5], bins)
    return signal, background, rng.poisson(background + signal * rng.choice([0, 1])).astype(float)


@given(SEEDS)
@example(310694)  # two weights happen to be in a simple ratio to 1e-6
def test_few_bins_equal_enumeration(seed):
    assert_enumerated(*few_bins(np.random.default_rng(seed)))


@given(SEEDS)
def test_band_equals_enumeration(seed):
    signal, background, _ = few_bins(np.random.default_rng(seed), smallest=-2)
    background = np.maximum(background, 1e-3)
    result = hypotest(Channel(signal=signal, background=background))
    wanted = brute_force.enumerated_band(signal, background)
    assert result.cls_expected == pytest.approx(wanted, rel=result.rel_error + 1e-7)


@given(SEEDS)
def test_middle_ground_equals_enumeration(seed):
    """Too discrete for a series, and at the first attempt too many outcomes to enumerate."""
    rng = np.random.default_rng(seed)
    bins = rng.integers(5, 13)
    background = 10 ** rng.uniform(-2, 0, bins)
    background *= rng.uniform(0.5, 30 / bins) / background.sum()
    signal = background * 10 ** rng.uniform(-rng.choice([1, 4, 12]), 0.3, bins)
    data = rng.poisson(background + signal * rng.choice([0, 1])).astype(float)
    result = hypotest(Channel(signal=signal, background=background, data=data))
    wanted, left_out = brute_force.in_two_halves(signal, background, data)
    assert (np.abs(tails(result) - wanted) <= result.rel_error * wanted + left_out).all()


@given(SEEDS)
def test_middle_ground_agrees_with_importance_sampling(seed):
    rng = np.random.default_rng(seed)
    bins = rng.integers(12, 31)
    background = 10 ** rng.uniform(-2, 0, bins)
    background *= 10 ** rng.uniform(0, 1.3) / background.sum()
    signal = background * 10 ** rng.uniform(-rng.choice([1, 3, 8]), 1, bins)
    data = rng.poisson(background + signal * rng.choice([0, 1])).astype(float)
    result = hypotest(Channel(signal=signal, background=background, data=data))
    wanted, errors = brute_force.importance_sampled(signal, background, data, 60_000)
    assert (np.abs(tails(result) - wanted) <= result.rel_error * wanted + 5 * errors + 1e-12).all()


@pytest.mark.parametrize(
    ("signal", "background", "data"),
    [
        ([2.0, 6.0, 0.7], [2.0, 2.0, 0.1], [3, 1, 0]),  # ln 2, ln 4 and ln 8
        ([1.0, 2.0, 5.0], [1.0, 1.0, 1.0], [1, 1, 2]),  # ln 2 + ln 3 = ln 6
        ([1.0, 1.00002, 30.0], [20.0, 20.0, 0.2], [24, 15, 0]),  # close, but no tie
        ([3.0, -2.0], [3.0, 4.0], [5, 3]),  # ln 2 and -ln 2
        ([40.0, 55.0], [3.0, 0.2], [45, 60]),  # p0 near 1e-160
        ([200.0, 90.0], [4.0, 2.0], [3, 2]),  # CLs near 1e-120
        ([2.0, 1.0], [1e-9, 4.0], [0, 30]),  # one rare event would outrank a large excess
        ([2.0, 1e-12], [1.0, 60.0], [0, 8]),  # the deficit is all in a bin of no weight
        ([150.0, 20.0], [9000.0, 1200.0], [9100, 1190]),
    ],
)
def test_awkward_outcomes(signal, background, data):
    assert_enumerated(signal, background, data)


def test_a_tighter_tolerance_is_met():
    assert_enumerated([1.1, 0.7, 2.0, 0.3], [2.0, 0.9, 0.4, 3.0], [3, 0, 1, 2], rtol=1e-7)


@pytest.mark.parametrize("events", [0.5, 30.0, 2e4, 1e6, 1e8])
@pytest.mark.parametrize("storage", [np.float32, np.float64])
def test_flat_ratio_is_a_counting_experiment(events, storage):
    rng = np.random.default_rng(3)
    shape = rng.dirichlet(np.full(40, 5.0))
    signal, background = (storage(shape * total) for total in (2 * events**0.5, events))
    data = rng.poisson(background)
    result = hypotest(Channel(signal=signal, background=background, data=data))
    n, s, b = data.sum(), signal.sum(dtype=float), background.sum(dtype=float)
    wanted = stats.poisson.cdf(n, s + b), stats.poisson.cdf(n, b), stats.poisson.sf(n - 1, b)
    assert tails(result) == pytest.approx(wanted, rel=result.rel_error + 1e-6)


def test_simple_ratios_tie_after_float32_rounding():
    signal, background, data = [0.7, 2.1 / 7], [0.7, 0.1], [2, 0]
    rounded = Channel(signal=np.float32(signal), background=np.float32(background), data=data)
    wanted = np.exp(brute_force.enumerated([0.7, 0.1 * 3], background, data))
    assert tails(hypotest(rounded)) == pytest.approx(wanted, rel=1e-5)


def test_nearly_flat_ratio_is_not_mistaken_for_smooth():
    """The transform dies away and then returns, since outcomes cluster by their total."""
    rng = np.random.default_rng(5)
    background = np.full(30, 3.0)
    signal = 0.2 * background * (1 + 3e-3 * rng.normal(size=30))
    data = rng.poisson(background).astype(float)
    result = hypotest(Channel(signal=signal, background=background, data=data))
    wanted, errors = brute_force.importance_sampled(signal, background, data, 1_000_000)
    assert (np.abs(tails(result) - wanted) < 4 * errors + result.rel_error * wanted).all()


def test_evenly_spaced_weights_equal_the_lattice_recursion():
    steps, background = np.arange(1, 41), np.full(40, 0.5)
    data = np.random.default_rng(2).poisson(background)
    signal = background * np.expm1(0.02 * steps)
    result = hypotest(Channel(signal=signal, background=background, data=data))
    b, sb = (
        brute_force.on_lattice(steps, rates, steps @ data)
        for rates in (background, background + signal)
    )
    assert tails(result) == pytest.approx(
        [sb.sum(), b.sum(), 1 - b[:-1].sum()], rel=result.rel_error + 1e-9
    )


@pytest.mark.parametrize("events", [1e8, 1e14])
def test_huge_counts_are_normal(events):
    rng = np.random.default_rng(1)
    background = np.full(100, events / 100)
    signal = np.exp(-(np.linspace(-3, 3, 100) ** 2)) * np.sqrt(background) / 2
    data = rng.poisson(background)
    weights = np.log1p(signal / background)
    result = hypotest(Channel(signal=signal, background=background, data=data))
    wanted = [
        stats.norm.cdf(weights @ (data - rates) / np.sqrt(weights**2 @ rates))
        for rates in (background + signal, background)
    ]
    assert tails(result)[:2] == pytest.approx(wanted, rel=2e-3)


def test_many_bins_agree_with_importance_sampling():
    """Beyond a few thousand weights the forward transform goes by FFT."""
    x = np.linspace(-1, 1, 4000)
    background, signal = np.full(4000, 0.01), 0.02 * np.exp(-((x / 0.3) ** 2)) * (1.2 + x)
    data = np.random.default_rng(0).poisson(background).astype(float)
    fine = hypotest(Channel(signal=signal, background=background, data=data))
    wanted, errors = brute_force.importance_sampled(signal, background, data, 10_000)
    assert (np.abs(tails(fine) - wanted) < 4 * errors).all()


def test_cls_survives_where_clb_underflows():
    result = hypotest(Channel(signal=[2.0, 0.5], background=[3000.0, 900.0], data=[0, 0]))
    assert (result.clb, result.p0) == (0, 1)
    assert result.cls == pytest.approx(np.exp(-2.5))


def test_a_shortfall_warns_and_is_reported():
    rng = np.random.default_rng(0)
    channel = Channel(signal=rng.random(60), background=np.full(60, 1e3), data=np.full(60, 1000))
    with pytest.warns(fftcls.PrecisionWarning, match="above rtol") as caught:
        result = hypotest(channel, rtol=1e-12)
    assert result.rel_error > 1e-12
    assert result.warnings == (str(caught[0].message),)


@given(SEEDS)
@example(158)
def test_a_rare_bin_beside_a_crowded_one(seed):
    """The rare bin's weight sets the window, and the other's lattice lies deep within it."""
    rng = np.random.default_rng(seed)
    background = 10 ** np.array([rng.uniform(-9, 0), rng.uniform(2, 6)])
    signal = np.array([1.0, np.sqrt(background[1])]) * 10 ** rng.uniform(-1, 0.4, 2)
    assert_enumerated(signal, background, rng.poisson(background).astype(float))


def test_many_bins_of_almost_no_background():
    channel = Channel(signal=np.linspace(1, 5, 50) / 50, background=[1e-9] * 50, data=[0] * 50)
    assert hypotest(channel).cls == pytest.approx(np.exp(-3))


@pytest.mark.parametrize("signal", [[1.0], [1.0, 0.3]])
def test_band_of_huge_counts(signal):
    channel = Channel(signal=np.multiply(signal, 2e4), background=[1e8] * len(signal))
    separation, sigmas = 2 * np.linalg.norm(signal), np.arange(-2, 3)
    wanted = stats.norm.cdf(sigmas - separation) / stats.norm.cdf(sigmas)
    assert hypotest(channel).cls_expected == pytest.approx(wanted, rel=3e-3)


def test_band_of_a_narrow_peak_with_few_events():
    """Most weights are all but zero, and the lowest outcomes have no event near the peak."""
    signal = np.exp(-(np.linspace(-9, 7, 400) ** 2))
    signal, background = 5 * signal / signal.sum(), np.full(400, 3 / 400)
    band = hypotest(Channel(signal=signal, background=background)).cls_expected
    assert band[:2] == pytest.approx([np.exp(-5)] * 2, rel=1e-3)
    values = np.random.default_rng(0).poisson(background, (30_000, 400)) @ np.log1p(
        signal / background
    )
    below = values[values <= np.quantile(values, 0.5)]
    assert band[2] == pytest.approx(np.exp(below - 5).mean(), rel=0.02)


def test_a_rounded_flat_table_gives_its_band():
    background = np.random.default_rng(0).uniform(0.2, 2, 20)
    signal = np.array([float(f"{b / 3:.4g}") for b in background])
    result = hypotest(Channel(signal=signal, background=background))
    # Outcomes rank by their total, and the quantile takes only a part of the last total.
    levels, counts = stats.norm.cdf([-2, -1, 0, 1, 2]), np.arange(100)
    b, sb = (stats.poisson.cdf(counts, k * background.sum()) for k in (1, 4 / 3))
    wanted = np.interp(levels, b, sb) / levels
    assert result.rel_error < 1e-3
    assert result.cls_expected == pytest.approx(wanted, rel=1e-3)


@given(SEEDS)
def test_groups_of_nearly_equal_weights_equal_enumeration(seed):
    rng = np.random.default_rng(seed)
    bins = rng.integers(7, 13)
    background = 10 ** rng.uniform(-1, 0, bins)
    background *= rng.uniform(0.5, 1) * 600 / bins**2 / background.sum()
    ratios = rng.choice(10 ** rng.uniform(-1, 0.3, rng.integers(1, 3)), bins)
    signal = background * ratios * (1 + 10 ** rng.uniform(-4, -3) * rng.permutation(bins) ** 0.9)
    data = rng.poisson(background + signal * rng.choice([0, 1])).astype(float)
    result = hypotest(Channel(signal=signal, background=background, data=data))
    wanted, left_out = brute_force.in_two_halves(signal, background, data)
    assert result.rel_error <= 1e-3
    assert (np.abs(tails(result) - wanted) <= result.rel_error * wanted + left_out).all()


@pytest.mark.parametrize("events", [30.0, 3000.0])
def test_a_smooth_band_lies_within_its_error(events):
    """The peak's tails reach weights that underflow."""
    signal = np.sqrt(events) / 8 * np.exp(-(np.linspace(-27.2, 12, 300) ** 2))
    channel = Channel(signal=signal, background=np.full(300, events / 30))
    result, finer = hypotest(channel), hypotest(channel, rtol=1e-5)
    assert result.cls_expected == pytest.approx(finer.cls_expected, rel=result.rel_error + 1e-5)


def test_a_likely_outcome_that_starts_at_the_level_is_not_missed():
    """The lowest edge holds such an outcome or not, by less than a layered attempt can tell."""
    rng = np.random.default_rng(5)
    background = 10 ** rng.uniform(-1.5, 0, 20)
    background *= 6 / background.sum()
    signal = background * 10 ** rng.uniform(-1.5, 0.5, 20)
    channel = Channel(signal=signal * 3 / signal.sum(), background=background)
    result, finer = (hypotest(channel, 1.0511, rtol=rtol) for rtol in (1.5e-3, 3e-4))
    assert result.cls_expected[0] == pytest.approx(finer.cls_expected[0], rel=1.8e-3)


@pytest.mark.parametrize("kind", ["spread", "tiny", "flat"])
def test_limits_of_few_events_lie_where_enumeration_crosses(kind):
    """The search is led by a short series, which is off by far more than the tolerance here."""
    rng = np.random.default_rng(len(kind))
    background = rng.uniform(0.1, 0.6, 12)
    ratios = {"spread": 10 ** rng.uniform(-1, 0.3, 12), "tiny": 10 ** rng.uniform(-7, 0.5, 12)}
    signal = background * ratios.get(kind, 1 + 1e-4 * rng.permutation(12) ** 0.9)
    data = rng.poisson(background).astype(float)
    limit = fftcls.upper_limit(Channel(signal=signal, background=background, data=data))
    below, above = (
        brute_force.in_two_halves(signal * limit.observed * (1 + step), background, data)[0]
        for step in (-limit.rel_error - 1e-5, limit.rel_error + 1e-5)
    )
    assert limit.rel_error <= 1e-3
    assert below[0] / below[1] > 0.05 > above[0] / above[1]


@pytest.mark.parametrize("seed", range(2))
def test_the_band_of_such_a_limit_lies_where_single_tests_cross(seed):
    """After its first tests, a search takes estimates and effort from its experience."""
    rng = np.random.default_rng(seed)
    background = rng.uniform(0.03, 0.2, 25)
    channel = Channel(signal=background * 10 ** rng.uniform(-3, 0.5, 25), background=background)
    limit = fftcls.upper_limit(channel)
    assert max(limit.expected_error) <= 1e-3
    for edge, (mu, error) in enumerate(zip(limit.expected, limit.expected_error, strict=True)):
        below, above = (hypotest(channel, mu * (1 + side * (error + 4e-4))) for side in (-1, 1))
        assert below.cls_expected[edge] > 0.05 > above.cls_expected[edge]


def test_the_close_weights_of_a_density_are_not_taken_for_clusters():
    """Under the strong tilt of the lowest edge, their factors would overflow, which warns."""
    channel = fftcls.UnbinnedChannel(
        signal=(3, stats.norm(125, 2)), background=(6, stats.uniform(100, 50)), range=(100, 150)
    )
    limit = fftcls.upper_limit(fftcls.Model(channel, fftcls.Rate("b", 1.05, samples="background")))
    assert limit.expected[0] == pytest.approx(-np.log(0.05) / 3, rel=0.01)  # no event in the peak


def test_the_point_of_an_edge_without_events_includes_that_outcome():
    """Tiny weights crowd around it, and `profile` takes its tails at that point."""
    signal = np.exp(-(np.linspace(-3.2, 2.7, 30) ** 2))
    channel = Channel(signal=3 * signal / signal.sum(), background=np.full(30, 0.1))
    result = hypotest(fftcls.Model(channel, fftcls.Rate("b", 1.01, samples="background")))
    assert result.cls_expected[0] == pytest.approx(np.exp(-3), rel=0.01)
