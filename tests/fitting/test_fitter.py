"""Fits, against general-purpose minimisers and closed forms."""

import math

import numpy as np
import pytest
from scipy import optimize
from support.likelihoods import (
    KINDS,
    LOG_NORMAL,
    counting,
    floats,
    random_model,
    random_theta,
    unit_normal,
)

from fftcls.errors import FitError, InputError
from fftcls.expressions.formula import parse_formula
from fftcls.fitting.fitter import Fitter
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import Dataset, Likelihood
from fftcls.model.model import assemble
from fftcls.model.parts import (
    MU,
    BinFactors,
    BinShifts,
    ChannelParts,
    Linear,
    LogNormal,
    Morphing,
    Parameter,
    Poisson,
    Sample,
    Uniform,
    Variation,
)


def fits_of(*arguments, **options):
    return ProfileLikelihood(Likelihood(counting(*arguments, **options)))


def free(name, start=1.0, low=-math.inf, high=math.inf):
    return Parameter(name, None, start, low, high)


def polished(fits, mu, theta):
    """The minimum that SciPy reaches from `theta`, with derivatives of its own."""
    likelihood, steps = fits.likelihood, 1e-6 * np.eye(len(theta))

    def value_and_slope(x):
        values = likelihood.nll(mu, np.vstack([x, x + steps, x - steps]), fits.data)
        above, below = values[1:].reshape(2, -1)
        return values[0], (above - below) / 2e-6

    bounds = optimize.Bounds(likelihood.low + 2e-6, likelihood.high - 2e-6)
    return optimize.minimize(
        value_and_slope, theta, jac=True, method="SLSQP", bounds=bounds, options={"ftol": 1e-13}
    )


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "fixed"])
def test_each_kind_of_part_fits_as_in_scipy(kind):
    fits = ProfileLikelihood(Likelihood(random_model(1, ("symmetric", kind))))
    fitted, reference = fits.at(1.5), polished(fits, 1.5, fits.likelihood.initial)
    assert fitted.nll == pytest.approx(reference.fun, abs=1e-5)
    assert fitted.theta == pytest.approx(reference.x, abs=1e-3)
    assert fitted.nll == pytest.approx(fits.likelihood.nll(1.5, fitted.theta, fits.data), abs=1e-9)


@pytest.mark.parametrize(("seed", "events"), [(0, 0.3), (1, 3.0), (2, 30.0), (3, 1e4)])
def test_scipy_cannot_improve_on_fits_with_every_part(seed, events):
    fits = ProfileLikelihood(Likelihood(random_model(seed, events=events)))
    for fitted in (fits.at(0.0), fits.at(1.0), fits.at(8.0), fits.best()):
        assert fitted.nll < polished(fits, fitted.mu, fitted.theta).fun + 1e-7
        assert fits.best().nll <= fitted.nll + 1e-12


@pytest.mark.parametrize("background", [1e-9, 1e-3, 5.0, 1e8])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_best_fit_at_any_scale(background, scale):
    seen = round(background + 3 * math.sqrt(background) + 2)
    best = fits_of([scale], [background], [seen], **LOG_NORMAL).best()
    assert best.mu * scale == pytest.approx(seen - background, rel=1e-6)
    assert best.theta == pytest.approx([0], abs=1e-7)


@pytest.mark.parametrize(("background", "seen"), [(1e-9, 1), (0.5, 0), (5, 9), (1e8, 1.2e8)])
def test_yields_are_converged_tightly(background, seen):
    k = math.log(1.3)

    def slope(t):
        b = background * math.exp(k * t)
        return k * b * (1 - seen / (b + 2)) + t

    expected = optimize.brentq(slope, -7, 7, xtol=1e-14)
    fitted = fits_of([1], [background], [seen], **LOG_NORMAL).at(2.0)
    assert fitted.theta == pytest.approx([expected], abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_valley_is_followed_to_the_known_minimum(seed):
    kinds = ("asymmetric", "histosys", "shape_log", "bin_factors", "bin_shifts")
    likelihood = Likelihood(random_model(seed, kinds, events=1e8))
    truth = random_theta(likelihood, np.random.default_rng(seed), spread=0.3)
    fitted = ProfileLikelihood(likelihood, likelihood.asimov(1.0, truth)).at(1.0)
    assert fitted.theta == pytest.approx(truth, abs=1e-6)


def test_a_minimum_in_the_corner_of_an_exponential_template():
    morphing = Morphing((Variation("z", floats(-1), floats(1)),), logarithmic=True, floor=4.0)
    fits = fits_of([1], [5], [0], (), [unit_normal("z")], morphing=morphing)
    assert fits.at(0.0).theta == pytest.approx([math.log(0.8)], abs=1e-6)


def test_a_deficit_gives_exactly_zero():
    assert fits_of([1, 2], [5, 5], [0, 3], **LOG_NORMAL).best().mu == 0
    assert fits_of([1], [5], [0]).best().mu == 0


def test_events_without_any_background():
    fits = fits_of([2, 1], [0, 4], [3, 4], **LOG_NORMAL)
    assert fits.at(0.0).theta == pytest.approx([0], abs=1e-9)
    assert fits.q0() == math.inf
    assert fits_of([2], [0], [3]).best().mu == pytest.approx(1.5)


@pytest.mark.parametrize(("seen", "mu", "expected"), [(0, 1, 0), (1, 2, 0), (3, 0, 2), (6, 1, 2)])
def test_an_empty_sideband(seen, mu, expected):
    """The stationary point is at seen / (mu + t / 2) = 3."""
    sideband = Parameter("t", Poisson(0.0), 1.0, 0.0, 30.0)
    fits = fits_of([1], [0.5], [seen], [Linear("t")], [sideband])
    assert fits.at(mu).theta == pytest.approx([expected], abs=1e-8)


@pytest.mark.parametrize("floor", [None, 1e-9])
def test_a_yield_that_is_pulled_to_zero_stops_there(floor):
    """The empty bin stops z at -1/2 whatever t is, and t must still find its own minimum."""
    shifts = (BinShifts(("z", None), floats(2, 0)),)
    parameters = [unit_normal("t"), unit_normal("z")]
    fits = fits_of(
        [0, 1], [1, 5], [0, 9], LOG_NORMAL["factors"], parameters, bin_shifts=shifts, floor=floor
    )
    alone = fits_of([1], [5], [9], **LOG_NORMAL).at(1.0).theta[0]
    assert fits.at(1.0).theta == pytest.approx([alone, -0.5], abs=1e-6)


def test_a_minimum_in_the_corner_of_a_template():
    morphing = Morphing((Variation("z", floats(-2, 0), floats(2, 0)),), floor=1e-9)
    parameters = [unit_normal("t"), unit_normal("z")]
    fits = fits_of([1, 1], [1, 5], [0, 9], LOG_NORMAL["factors"], parameters, morphing=morphing)
    alone = fits_of([1], [5], [9], **LOG_NORMAL).at(1.0).theta[0]
    assert fits.at(1.0).theta == pytest.approx([alone, -0.5], abs=1e-6)


def test_events_lift_a_bin_off_its_floor():
    shifts = (BinShifts(("z",), floats(1)),)
    fits = fits_of([1], [0], [4], (), [unit_normal("z")], bin_shifts=shifts, floor=1e-9)
    assert fits.at(0.0).theta == pytest.approx([(math.sqrt(17) - 1) / 2], abs=1e-6)


def test_a_fit_leaves_a_maximum_at_its_start():
    fits = fits_of([1], [10], [30], [LogNormal("t", 1.3, 1.3)], [unit_normal("t")])
    assert fits.at(0.0).nll == pytest.approx(polished(fits, 0.0, floats(1)).fun)
    assert abs(fits.at(0.0).theta[0]) > 2


def test_flat_priors_may_be_degenerate_and_end_at_their_bounds():
    flat = [Parameter(name, Uniform(), 0.0, -1.0, 1.0) for name in "ab"]
    factors = [LogNormal(name, 0.5, 2.0) for name in "ab"]
    assert fits_of([1], [5], [10], factors, flat).at(0.0).theta.sum() == pytest.approx(1)
    assert fits_of([1], [5], [50], factors, flat).at(0.0).theta.tolist() == [1, 1]


def test_an_unbounded_normalisation_in_empty_bins_goes_to_zero():
    fits = fits_of([1, 0], [2, 3], [0, 0], [Linear("k")], [free("k")])
    assert fits.at(1.0).theta == pytest.approx([0], abs=1e-8)


def test_negative_signal_is_fitted_as_far_as_yields_can_stay_positive():
    fits = fits_of([-2], [3], [1], **LOG_NORMAL)
    scan = fits.likelihood.nll(2.0, np.linspace(0, 3, 30001)[:, None], fits.data)
    assert fits.at(2.0).nll == pytest.approx(scan.min())
    with pytest.raises(FitError, match="mu = 50 failed: the yield in channel 'sr', bin 0"):
        fits.at(50.0)


@pytest.mark.parametrize(
    ("signal", "factors", "per_bin", "message"),
    [
        ([1, 0], "k", None, "parameter 'j': no yield depends"),
        ([1, 0], "kj", None, r"'k' \(nor 'j'\): the other free"),
        ([2, 3], "k", ("j", None), "'k'.*the signal strength"),
        ([0, 3], "", ("j", "k"), "'k'.*the signal strength"),
    ],
)
def test_a_free_parameter_that_nothing_determines_is_named(signal, factors, per_bin, message):
    bins = (BinFactors(per_bin),) if per_bin else ()
    parameters = [free("k"), free("j")]
    fits = fits_of(signal, [2, 3], [2, 3], map(Linear, factors), parameters, bin_factors=bins)
    with pytest.raises(InputError, match=message):
        fits.at(1.0)


def test_many_datasets_fit_as_each_does_alone():
    likelihood = Likelihood(random_model(4, ("asymmetric", "gamma", "pooled"), events=2.0))
    counts = np.random.default_rng(0).poisson(likelihood.observed.counts + 0.2, (30, 8)) * 1.0
    aux = likelihood.nominal_aux
    many = Fitter(likelihood, Dataset(counts, aux)).fit_many(1.0, within=(0.0, 3.0))
    alone = [Fitter(likelihood, Dataset(row, aux)).fit(1.0, within=(0.0, 3.0)) for row in counts]
    assert many.converged.all()
    assert many.mu == pytest.approx([fitted.mu for fitted in alone], abs=1e-7)
    assert many.nll == pytest.approx([fitted.nll for fitted in alone])
    assert many.mu.max() == 3


def test_warm_starts_change_nothing_and_fits_repeat_exactly():
    likelihood = Likelihood(random_model(0, ("symmetric", "bin_factors")))
    runs = [
        [fits.at(mu) for mu in (0, 1, 3, 2, 2.1)]
        for fits in map(ProfileLikelihood, [likelihood] * 2)
    ]
    assert runs[0][-1].theta.tolist() == runs[1][-1].theta.tolist()
    assert runs[0][-1].theta == pytest.approx(ProfileLikelihood(likelihood).at(2.1).theta, abs=1e-7)


def test_errors_and_pulls():
    sideband = Parameter("t", Poisson(16.0, 2.0), 8.0, 0.0, 99.0)
    fits = fits_of([1], [1], [14], [Linear("t")], [sideband])
    fixed, best = fits.described(fits.at(0.0)), fits.described(fits.best())
    assert fixed.values == pytest.approx([10])
    assert (fixed.pulls[0], fixed.widths[0]) == pytest.approx((1, 2))
    assert fixed.errors == pytest.approx([math.sqrt(30) / 3])
    assert (best.mu, best.errors[0]) == pytest.approx((6, 2))


def test_a_blind_model_is_fitted_to_its_nominal_background():
    fits = fits_of([1, 2], [5, 6], None, **LOG_NORMAL)
    assert fits.data.counts.tolist() == [5, 6]
    assert fits.at(0.0).theta == pytest.approx([0], abs=1e-12)


def test_a_parameter_leaves_a_bound_that_a_vanishing_count_guards():
    """Beside a count of 1e-10 the curvature is so large that every step looks like the last."""
    sideband = Parameter("t", Poisson(1e-10), 1e-10, 1e-10, 30.0)
    fits = fits_of([1], [0.5], [6], [Linear("t")], [sideband])
    assert fits.at(1.0).theta == pytest.approx([2])


@pytest.mark.parametrize(("interference", "seen"), [(2.0, 18), (-2.0, 40)])
def test_interference_that_grows_as_the_root_of_mu(interference, seen):
    samples = (
        Sample("s", True, floats(1)),
        Sample("i", False, floats(interference), factors=(Linear("root"),)),
        Sample("b", False, floats(10), bin_factors=(BinFactors(("g",)),)),
    )
    parameters = [Parameter("g", Poisson(50.0, 50.0), 1.0, 0.0, 9.0)]
    formulas = {"root": parse_formula("sqrt(@0)", (MU,))}
    model = assemble([ChannelParts("sr", samples, floats(seen))], parameters, formulas)
    root = -interference / 2 + math.sqrt(interference**2 / 4 + seen - 10)
    assert ProfileLikelihood(Likelihood(model)).best().mu == pytest.approx(root**2)


def test_a_free_parameter_is_determined_although_mu_of_one_is_impossible():
    fits = fits_of([-9, -20], [2, 3], [4, 6], [Linear("k")], [free("k")])
    assert fits.at(0.0).theta == pytest.approx([2])


def test_a_free_normalisation_of_almost_no_events():
    likelihood = Likelihood(counting([1, 0], [1e-9, 2e-9], None, [Linear("k")], [free("k")]))
    fits = ProfileLikelihood(likelihood, likelihood.asimov(0.0, floats(1.001)))
    assert fits.at(0.0).theta == pytest.approx([1.001], abs=1e-7)


def test_a_held_parameter_gives_the_fit_of_a_model_in_which_it_is_fixed():
    model = random_model(2, ("symmetric", "gamma", "bin_factors"))
    likelihood = Likelihood(model)
    chosen = [0, 1, len(likelihood.names) - 1]  # shared and per-bin ones
    held = np.eye(len(likelihood.names), dtype=bool)[chosen]
    starts = likelihood.initial + 0.3 * held
    many = Fitter(likelihood, likelihood.observed).fit_many(1.0, starts, (-9, math.inf), held)
    for row, index in enumerate(chosen):
        fixed = Likelihood(model.frozen_at({likelihood.names[index]: starts[row, index]}))
        expected = ProfileLikelihood(fixed).best((-9, math.inf))
        assert many.theta[row, index] == starts[row, index]
        assert many.mu[row] == pytest.approx(expected.mu, abs=1e-6)
        assert np.delete(many.theta[row], index) == pytest.approx(expected.theta, abs=1e-6)


def test_mu_may_be_fitted_below_zero():
    fits = fits_of([2], [10], [4], **LOG_NORMAL)
    assert fits.best((-math.inf, math.inf)).mu == pytest.approx(-3)
    assert fits.best().mu == 0


@pytest.mark.parametrize("free_mu", [False, True])
@pytest.mark.parametrize("chosen", [[], [0, -1]])
def test_the_covariance_is_the_inverse_of_finite_differences(free_mu, chosen):
    kinds = ("symmetric", "bin_factors", "shared_bins", "pooled")
    fits = ProfileLikelihood(Likelihood(random_model(1, kinds, sizes=(2, 2))))
    fitted, held = fits.at(1.0), np.zeros(len(fits.likelihood.names), bool)
    held[chosen] = True
    moving = np.append(~held, free_mu)
    steps = 1e-4 * np.eye(len(moving))[moving]

    def nll(offsets):
        points = np.append(fitted.theta, 1.0) + offsets.reshape(-1, len(moving))
        return fits.likelihood.nll(points[:, -1], points[:, :-1], fits.data).reshape(len(steps), -1)

    hessian = sum(a * b * nll(a * steps + b * steps[:, None]) for a in (1, -1) for b in (1, -1))
    expected = np.zeros((len(moving), len(moving)))
    expected[np.ix_(moving, moving)] = np.linalg.inv(hessian / 4e-8)
    found = fits.fitter.covariance(fitted, free_mu, held)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def test_a_factor_on_the_signal_is_accepted_if_it_is_bounded_away_from_zero():
    def fits(low):
        samples = (
            Sample("s", True, floats(10), factors=(Linear("k"),)),
            Sample("b", False, floats(20)),
        )
        channel = ChannelParts("sr", samples, floats(20))
        return ProfileLikelihood(Likelihood(assemble([channel], [free("k", 1.0, low, 1.25)])))

    assert fits(0.8).q_tilde(2.0) == pytest.approx(fits_of([8], [20], [20]).q_tilde(2.0))
    with pytest.raises(InputError, match="the signal strength can make up"):
        fits(0.0).at(1.0)


@pytest.mark.parametrize("starts", [(0, 20, 60), (6, 0, 60), (6, 20, 0), (0, 0, 0)])
@pytest.mark.parametrize("low", [0, -math.inf])
def test_abcd_factors_may_start_at_zero(starts, low):
    def region(name, seen, *signal):
        samples = (*signal, Sample("q", False, floats(1), factors=(Linear(name),)))
        return ChannelParts(name, samples, floats(seen))

    signal = Sample("s", True, floats(3))
    channels = [region("a", 8, signal), region("b", 6), region("c", 20), region("d", 60)]
    parameters = [free(name, start, low) for name, start in zip("bcd", starts, strict=True)]
    model = assemble(channels, parameters, {"a": parse_formula("b*c/d", "bcd")})
    best = ProfileLikelihood(Likelihood(model)).best()
    assert [best.mu, *best.theta] == pytest.approx([2, 6, 20, 60])


def test_a_fit_leaves_a_maximum_that_lies_far_above_the_minimum():
    """The yield is even in z, so the gradient vanishes at the start."""
    morphing = Morphing((Variation("z", floats(100), floats(100)),))
    likelihood = Likelihood(counting([1], [100], [400], (), [unit_normal("z")], morphing=morphing))
    values = likelihood.nll(0.0, np.linspace(0, 5, 50_001)[:, None], likelihood.observed)
    assert values[0] > 200
    assert Fitter(likelihood, likelihood.observed).fit(0.0).nll == pytest.approx(values.min())


@pytest.mark.parametrize("seed", range(3))
def test_with_a_large_signal_in_the_data_fits_are_as_low_as_from_many_starts(seed):
    rng = np.random.default_rng(seed)
    background, signal = rng.uniform(300, 600, (2, 5))
    changes = tuple(Variation(name, *rng.normal(0, 15, (2, 5))) for name in "ab")
    data, parameters = rng.poisson(background + 3 * signal), list(map(unit_normal, "ab"))
    fits = fits_of(signal, background, data, (), parameters, morphing=Morphing(changes))
    starts = rng.normal(size=(30, 2))
    assert fits.q0() > 1000
    assert fits.best().nll <= fits.fitter.fit_many(3.0, starts, (0.0, 9.0)).nll.min() + 1e-7
    assert fits.at(3.2).nll <= fits.fitter.fit_many(3.2, starts).nll.min() + 1e-7
