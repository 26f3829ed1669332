"""The check of `profile` against toys: its quick fits, its estimate of CLs, and its verdict."""

import math
import warnings

import numpy as np
import pytest

from fftcls import (
    Channel,
    FreeNorm,
    Model,
    PrecisionWarning,
    Rate,
    Shape,
    Sideband,
    hypotest,
    upper_limit,
)
from fftcls.calculators.profile.accuracy import Deviation, Tolerance
from fftcls.calculators.profile.profile_calculator import ProfileCalculator
from fftcls.calculators.profile.quick_cls import QuickCLs
from fftcls.calculators.profile.quick_fits import QuickFits
from fftcls.calculators.pseudo_experiments.hypotheses import Hypothesis
from fftcls.calculators.pseudo_experiments.toy_fits import FittedToys, Side
from fftcls.calculators.pseudo_experiments.workers import Workers
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import likelihood_of


def one_sided(bins, events=60.0):
    """Both variations of each shape go the same way, so its slope changes sign."""
    rng, x = np.random.default_rng(bins), np.linspace(0, 1, bins)
    background = np.exp(-2 * x) * events / np.exp(-2 * x).sum()
    shapes = []
    for index in range(4):
        change = 0.15 * rng.standard_normal(bins)
        up, down = background * np.exp(change), background * np.exp(0.6 * change)
        shapes.append(Shape(f"shape{index}", up=up, down=down, samples="background"))
    channel = Channel(
        signal=x**2 * 10 / (x**2).sum(), background=background, data=np.rint(background)
    )
    return Model(channel, [*shapes, Rate("efficiency", 1.2, samples="signal")])


def with_factors():
    region = Channel(name="sr", signal=[2, 3], background={"a": [4, 1], "b": [2, 2]}, data=[6, 3])
    control = Channel(name="cr", background={"b": 9.0}, data=8)
    return Model([region, control], [Sideband("a", 3, samples="a"), FreeNorm("b", samples="b")])


def with_bins_on_their_floors():
    """Variations of about one event, in bins that expect none."""
    background = np.array([30.0, 12.0, 5.0, 0.0, 0.0])
    shapes = [
        Shape(
            name,
            up=background + change,
            down=np.maximum(background - change, 0),
            samples="background",
        )
        for name, change in (
            ("a", np.array([3, 1, 1, 0.8, 0])),
            ("b", np.array([-2, 1, 0.5, 0.3, 0.6])),
        )
    ]
    channel = Channel(signal=[1, 3, 4, 0, 0], background=background + 1e-4, data=[29, 12, 4, 0, 0])
    return Model(channel, shapes)


def with_a_narrow_range():
    """Many toys would take the free factor beyond its bounds."""
    background = {"a": [300.0, 100.0, 20.0], "b": [200.0, 150.0, 60.0]}
    channel = Channel(signal=[2.0, 10.0, 12.0], background=background, data=[505, 250, 79])
    rates = [Rate(f"{name}{i}", 1.1, samples=name) for name in background for i in range(2)]
    return Model(channel, [*rates, FreeNorm("a", samples="a", bounds=(0.95, 1.05))])


def with_many_shapes(bins=300, count=60):
    """Too large for each toy to have its own information matrix."""
    x = np.linspace(0, 1, bins)
    background = 150 * np.exp(-3 * x)
    changes = [0.03 * np.sin(index * x) for index in range(1, count + 1)]
    shapes = [
        Shape(
            f"s{i}", up=background * (1 + c), down=background * (1 - 0.75 * c), samples="background"
        )
        for i, c in enumerate(changes)
    ]
    return Model(Channel(signal=0.5 * x, background=background, data=np.rint(background)), shapes)


def wide(background, data, factor=2.5):
    channel = Channel(signal=math.sqrt(background), background=background, data=data)
    return Model(channel, Rate("b", factor, samples="background"))


def with_excess():
    channel = Channel(signal=[1.0, 5.0], background=[40.0, 6.0], data=[39, 19])
    return Model(channel, Rate("b", 1.5, samples="background"))


def quick_and_full(model, mu):
    fits = ProfileLikelihood(likelihood_of(model))
    hypothesis = Hypothesis.at(fits.likelihood, 0.0, fits.at(0.0).theta)
    toys = hypothesis.throw(100, np.random.default_rng(1))
    quick, full = QuickFits(fits), FittedToys(fits, Workers())
    quick.add(toys)
    full.add(toys)
    roots = [np.sqrt(each.statistic(mu, Side.BELOW)) for each in (quick, full)]
    return roots[0] - roots[1], quick.unsettled_share


@pytest.mark.parametrize(
    "model",
    [
        one_sided(4),
        one_sided(20),
        one_sided(80),
        one_sided(10, 400.0),
        with_factors(),
        with_bins_on_their_floors(),
        with_a_narrow_range(),
        with_many_shapes(),
    ],
)
def test_quick_fits_give_the_ratio_of_full_fits(model):
    differences, unsettled = quick_and_full(model, 1.5)
    assert abs(differences.mean()) < 0.015
    assert differences.std() < 0.06
    assert unsettled < 0.1


def test_quick_fits_know_when_they_fall_short():
    differences, unsettled = quick_and_full(one_sided(3, 8000.0), 1.5)
    assert differences.std() > 0.06
    assert unsettled > 0.1


@pytest.mark.parametrize(
    ("model", "mu", "outcome"),
    [
        (one_sided(4), 1.0, None),
        (with_factors(), 1.8, None),
        (with_factors(), 1.3, 1),
        (with_excess(), 4.5, None),
        (with_excess(), 1.5, 2),
        (wide(10_000.0, 10_000), 80.0, None),
    ],
)
def test_quick_cls_is_that_of_toys_within_its_error(model, mu, outcome):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PrecisionWarning)
        exact = hypotest(model, mu, method="frequentist", rtol=0.04)
        truth = math.log(exact.cls if outcome is None else exact.cls_expected[outcome])
    calculator = ProfileCalculator(likelihood_of(model), 1e-3)
    found = np.array([QuickCLs(calculator, outcome, mu, seed).log_cls(mu) for seed in range(20)])
    values, errors = found.T
    assert np.mean(np.abs(values - truth) < np.hypot(errors, 0.04)) >= 0.85
    assert abs(np.median(values) - truth) < math.hypot(0.04, np.median(errors) / 2)


def limit_and_distance(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PrecisionWarning)
        limit, exact = upper_limit(model), upper_limit(model, method="frequentist", rtol=0.01)
    return limit, abs(limit.observed / exact.observed - 1)


def test_a_limit_that_is_far_off_warns():
    background = {"a": [20.0, 10.0, 4.0], "b": [3.0, 6.0, 5.0]}
    model = Model(
        Channel(signal=[1.0, 3.0, 2.0], background=background, data=[25, 17, 10]),
        [Rate("a", 1.2, samples="a"), Rate("b", (1.9, 2.0), samples="b")],
    )
    limit, distance = limit_and_distance(model)
    assert distance > 0.05
    [warning] = limit.warnings
    assert "puts the observed limit about" in warning
    assert "% higher" in warning
    assert "--method frequentist" in warning


def test_a_limit_that_is_close_does_not_warn():
    channel = Channel(signal=[3.0, 6.0], background=[50.0, 20.0], data=[52, 19])
    limit, distance = limit_and_distance(Model(channel, Rate("b", 1.1, samples="background")))
    assert distance < 0.02
    assert limit.warnings == ()


@pytest.mark.parametrize(
    ("deviation", "warns"),
    [((0.01, 0.02), False), ((-0.04, 0.01), True), ((0.01, 0.05), True), ((0.025, 0.02), False)],
)
def test_a_deviation_warns_if_it_is_large_or_may_be_serious(deviation, warns):
    assert Deviation(*deviation).earns_a_warning(Tolerance(0.02, 0.05)) == warns


def test_a_limit_that_is_off_warns_where_quick_fits_would_end_in_higher_minima():
    limit, distance = limit_and_distance(one_sided(7, 8000.0))
    assert distance > 0.05
    assert any("a quick check with toys puts the observed" in each for each in limit.warnings)


def test_quick_fits_go_on_if_they_agree_with_full_ones(monkeypatch):
    calculator = ProfileCalculator(likelihood_of(one_sided(4)), 1e-3)
    uncompared = QuickCLs(calculator, None, 1.0, 0).log_cls(1.0)
    monkeypatch.setattr("fftcls.calculators.profile.quick_cls._MOST_MINIMA", 0)
    assert QuickCLs(calculator, None, 1.0, 0).log_cls(1.0) == uncompared
    monkeypatch.setattr("fftcls.calculators.profile.quick_cls._NEAR_ROOTS", 0.0)
    _, error_of_few_full_fits = QuickCLs(calculator, None, 1.0, 0).log_cls(1.0)
    assert error_of_few_full_fits > uncompared[1]


def test_a_check_that_would_take_too_long_is_not_passed_over_in_silence(monkeypatch):
    monkeypatch.setattr("fftcls.calculators.profile.quick_cls._MOST_FOR_FULL_FITS", 2)
    assert upper_limit(with_factors()).warnings == ()  # its quick fits serve
    with pytest.warns(PrecisionWarning, match="not checked.*--method frequentist"):
        upper_limit(wide(10_000.0, 10_000))


def test_a_model_too_large_for_any_fits_of_toys_is_not_passed_over_in_silence(monkeypatch):
    monkeypatch.setattr("fftcls.calculators.profile.quick_cls._MOST_FOR_FULL_FITS", 2)
    monkeypatch.setattr("fftcls.calculators.pseudo_experiments.scoring._MOST_PARAMETERS", 1)
    with pytest.warns(PrecisionWarning, match="not checked.*--method frequentist"):
        upper_limit(with_factors())


@pytest.mark.parametrize(
    ("data", "median_is_off_by", "checked"),
    [
        (None, 0.0, [2]),
        (100, 0.0, [None]),
        (117, 0.0, [None, 2]),
        (140, 0.0, [None, 2, 1]),
        (140, 0.1, [None, 2, 1]),
        (140, 0.4, [None, 2]),
    ],
)
def test_the_excess_decides_which_limits_are_checked(monkeypatch, data, median_is_off_by, checked):
    outcomes = []

    def deviation_beyond(tolerance, calculator, outcome, *others):
        outcomes.append(outcome)
        return Deviation(median_is_off_by, 0.01) if outcome == 2 and median_is_off_by else None

    monkeypatch.setattr("fftcls.calculators.profile.accuracy.deviation_beyond", deviation_beyond)
    channel = Channel(signal=10.0, background=100.0, data=data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PrecisionWarning)
        limit = upper_limit(Model(channel, Rate("b", 1.05, samples="background")))
        assert np.isfinite(limit.expected).all()
    assert outcomes == checked
    assert len(limit.warnings) == (median_is_off_by > 0)
