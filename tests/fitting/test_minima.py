"""The lowest of several minima, and minima at kinks, against grids and closed forms."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import optimize
from support.likelihoods import LOG_NORMAL, counting, floats, random_model, unit_normal

from fftcls.expressions.formula import parse_formula
from fftcls.fitting import minima
from fftcls.fitting.failures import FailedFitError
from fftcls.fitting.fitter import Fitter
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import Dataset, Likelihood
from fftcls.model.model import assemble
from fftcls.model.parts import Linear, LogNormal, Morphing, Normal, Parameter, Variation


def one_sided(seed, count=2, events=500.0):
    """Three bins, and variations whose two sides go nearly the same way."""
    rng = np.random.default_rng(seed)
    background, variations = events * floats(2, 1, 0.4), []
    for index in range(count):
        up = background * rng.normal(0, 0.08, 3)
        down = up * rng.uniform(0.6, 1.2) + background * rng.normal(0, 0.02, 3)
        variations.append(Variation(f"t{index}", down, up))
    signal = math.sqrt(events) * floats(0, 0.5, 1)
    data = rng.poisson(background + signal + 0.8 * sum(v.up for v in variations))
    parameters = [unit_normal(v.parameter, 5.0) for v in variations]
    morphing = Morphing(tuple(variations))
    return Likelihood(counting(signal, background, data, (), parameters, morphing=morphing))


def lowest_on_a_grid(likelihood, mu, data):
    """The best point of a grid in each orthant, polished without derivatives."""
    size, found = len(likelihood.names), []
    axis = np.linspace(0, 4, 81)
    for signs in itertools.product((-1, 1), repeat=size):
        grid = np.stack(np.meshgrid(*(sign * axis for sign in signs)), axis=-1).reshape(-1, size)
        start = grid[likelihood.nll(mu, grid, data).argmin()]
        polished = optimize.minimize(
            lambda theta: likelihood.nll(mu, theta, data), start, method="Nelder-Mead"
        )
        found.append(polished.fun)
    return min(found)


def test_fits_find_the_lowest_minimum_where_a_single_start_does_not():
    missed = 0
    for seed, events in enumerate([30.0, 500.0, 500.0, 500.0, 1e4, 1e4, 1e6]):
        fits = ProfileLikelihood(one_sided(seed, events=events))
        asimov = fits.asimov(0.0, fits.at(0.0).theta)
        for each, mu in ((fits, 0.0), (fits, 3.0), (asimov, 3.0)):
            lowest = lowest_on_a_grid(each.likelihood, mu, each.data)
            assert each.at(mu).nll == pytest.approx(lowest, abs=2e-4)
            missed += each.fitter.fit(mu).nll > lowest + 0.01
    assert missed >= 3


@pytest.mark.parametrize("seed", range(6))
def test_the_best_fit_is_the_lowest_over_mu_and_both_sides(seed):
    fits = ProfileLikelihood(one_sided(seed, count=1))
    mus, thetas = np.meshgrid(np.linspace(0, 8, 161), np.linspace(-3, 3, 241))
    grid = fits.likelihood.nll(mus.ravel(), thetas.reshape(-1, 1), fits.data).min()
    assert grid - 0.01 < fits.best().nll <= grid + 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_does_not_depend_on_those_before_it(seed):
    likelihood, mus = one_sided(seed, count=4), [0.5, 2.0, 5.0, 9.0]
    alone = [ProfileLikelihood(likelihood).at(mu).nll for mu in mus]
    for order in (1, -1):
        fits = ProfileLikelihood(likelihood)
        assert [fits.at(mu).nll for mu in mus[::order]] == pytest.approx(alone[::order], abs=1e-7)


def test_without_a_search_the_lowest_minimum_is_enclosed():
    in_doubt = 0
    for seed, mu in itertools.product(range(8), (2.0, 6.0)):
        fits = ProfileLikelihood(one_sided(seed, count=1))
        found, least, is_final = fits.nll_range(mu)
        lowest = fits.likelihood.nll(mu, np.linspace(-5, 5, 10_001)[:, None], fits.data).min()
        assert least - 1e-3 < lowest < found + 1e-3
        assert fits.at(mu).nll == pytest.approx(lowest, abs=1e-3)
        in_doubt += not is_final
    assert in_doubt >= 4


def test_each_toy_finds_its_own_lowest_minimum():
    likelihood = one_sided(3, count=1)
    counts = np.random.default_rng(0).poisson(likelihood.observed.counts, (40, 3)).astype(float)
    grid = np.linspace(-4, 4, 4001)[:, None]
    aux = likelihood.nominal_aux
    lowest = np.array([likelihood.nll(1.0, grid, Dataset(row, aux)).min() for row in counts])
    fitter = Fitter(likelihood, Dataset(counts, aux))
    assert (fitter.fit_many(1.0, floats(1)).nll > lowest + 0.01).any()
    assert fitter.lowest_many(1.0, floats(1)).nll == pytest.approx(lowest, abs=1e-4)


def test_a_model_that_cannot_have_two_minima_makes_no_search(monkeypatch):
    monkeypatch.setattr(minima, "propose_jumps", None)
    likelihood = Likelihood(random_model(0, ("symmetric", "gamma", "bin_factors", "pooled")))
    assert not len(likelihood.nonlinear.positions)
    assert ProfileLikelihood(likelihood).q_tilde(9.0) > 0
    assert Fitter(likelihood, likelihood.observed).lowest_many(1.0).converged.all()


def test_a_one_sided_rate_has_its_lowest_minimum_on_the_steeper_side():
    """The start lies on the other side, which has a minimum too."""
    parameter = Parameter("t", Normal(), 1.0, -5.0, 5.0)
    likelihood = Likelihood(counting([1], [100], [130], [LogNormal("t", 1.3, 1.15)], [parameter]))
    fitted = ProfileLikelihood(likelihood).at(0.0)
    assert fitted.theta[0] < 0
    assert fitted.nll == pytest.approx(lowest_on_a_grid(likelihood, 0.0, likelihood.observed))


def with_formula(text, seen, means=(0.3, -0.2)):
    """One bin whose background of 5 is multiplied by a formula of x and y."""
    channels = counting([1], [5], [seen], [Linear("f")]).channels
    parameters = [Parameter(n, Normal(m), m, -5.0, 5.0) for n, m in zip("xy", means, strict=True)]
    formulas = {"f": parse_formula(text, ("x", "y"))}
    return ProfileLikelihood(Likelihood(assemble(channels, parameters, formulas)))


def test_a_formula_can_have_two_minima():
    fits = with_formula("1+max(2*x-1,-0.3*x)+0*y", 30, means=(-0.1, 0.0))
    assert fits.fitter.fit(0.0).theta[0] < 0 < fits.at(0.0).theta[0]
    assert fits.at(0.0).nll == pytest.approx(lowest_on_a_grid(fits.likelihood, 0.0, fits.data))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1+abs(x)+0*y", [0, -0.2]),
        ("1+abs(x-1)+0*y", [1, -0.2]),
        ("1+abs(x)+abs(y)", [0, 0]),
        ("1+abs(x-y)", [0.05, 0.05]),
        ("max(1,1+x)+0*y", [0, -0.2]),
        ("2-min(1,1+y)+0*x", [0.3, 0]),
        ("(x>0?1+2*x:1-x)+0*y", [0, -0.2]),
    ],
)
def test_a_minimum_at_the_kink_of_a_formula(text, expected):
    """Without events, the fit lowers the background as far as the constraints let it."""
    fits = with_formula(text, 0)
    assert fits.at(1.0).theta == pytest.approx(expected, abs=1e-5)


def test_a_failed_fit_is_made_once_and_says_what_it_is(monkeypatch):
    fits = ProfileLikelihood(Likelihood(counting([-2], [3], [1], **LOG_NORMAL)))
    with pytest.raises(FailedFitError, match="negative") as first:
        fits.at(50.0)
    monkeypatch.setattr(Fitter, "_starts", None)
    with pytest.raises(FailedFitError) as second:
        fits.at(50.0)
    assert second.value is first.value
    copy = pickle.loads(pickle.dumps(first.value))
    assert (copy.mu, copy.negative_yield) == (50.0, True)


@pytest.mark.parametrize("seed", range(6))
def test_fits_that_are_begun_together_end_as_they_do_alone(seed):
    likelihood = one_sided(seed)
    alone, together = ProfileLikelihood(likelihood), ProfileLikelihood(likelihood)
    together.anticipate(0.0, 2.0)
    for mu in (0.0, 2.0):
        assert together.at(mu).nll == pytest.approx(alone.at(mu).nll, abs=1e-7)
    assert together.best().nll == pytest.approx(alone.best().nll, abs=1e-7)
    # These Asimov data are made before the data are fitted at mu, and so get no start from there.
    first = ProfileLikelihood(likelihood).background_asimov().at(2.0)
    assert together.background_asimov().at(2.0).nll == pytest.approx(first.nll, abs=1e-6)


@pytest.mark.parametrize("measured", [-5.1, -5.2, -5.3])
@pytest.mark.parametrize("start", [-0.4, -1.3])
def test_two_minima_on_one_side_are_told_apart(measured, start):
    """An empty bin holds z back, and the interpolation bends between -0.4 and -1.3."""
    morphing = Morphing((Variation("z", floats(4), floats(4)),))
    likelihood = Likelihood(counting([1], [5], None, (), [unit_normal("z")], morphing=morphing))
    data = Dataset(floats(0), floats(measured))
    values = likelihood.nll(0.0, np.linspace(-3, 1, 40_001)[:, None], data)
    assert ((values[1:-1] < values[2:]) & (values[1:-1] < values[:-2])).sum() == 2
    fitter = Fitter(likelihood, data)
    lowest = fitter.minima([fitter.fit(0.0, floats(start))])[0]
    assert lowest.nll == pytest.approx(values.min(), abs=1e-6)
