"""Minima on the floors of templates, and those that a floor parts."""

import numpy as np
import pytest
from scipy import optimize
from support.likelihoods import LOG_NORMAL, counting, floats, unit_normal
from support.templates import histogram

from fftcls import Channel, MCStats, Model, Rate
from fftcls.fitting import kinks, local_fit
from fftcls.fitting.bounds import Box
from fftcls.fitting.fitter import Fitter
from fftcls.fitting.newton import Stopping, minimise
from fftcls.fitting.objective import Objective
from fftcls.likelihood.compiled import Dataset, Likelihood, as_points
from fftcls.model.parts import BinShifts, Morphing, Parameter, Variation

TOYS = 30


def sparse_templates(seed):
    """Six bins of about one event, and variations that are as large. One of them is frozen."""
    rng = np.random.default_rng(seed)
    background = rng.uniform(0.2, 2, 6)
    variations = []
    for name in ("a", "b", "c", "frozen"):
        up = rng.normal(0, 0.7, 6)
        variations.append(Variation(name, -up + rng.normal(0, 0.1, 6), up))
    morphing = Morphing(tuple(variations), floor=1e-9, total=float(background.sum()))
    parameters = [unit_normal(name, 1.5) for name in ("t", "a", "b", "c", "z")]
    parameters.append(Parameter("frozen", None, 0.1, -1.0, 1.0, True))
    shifts = (BinShifts(("z", *[None] * 5), np.full(6, 0.1)),)
    options = {"morphing": morphing, "bin_shifts": shifts}
    model = counting([0.5] * 6, background, None, LOG_NORMAL["factors"], parameters, **options)
    return Likelihood(model), rng.poisson(background + 0.5, (TOYS, 6)).astype(float)


@pytest.mark.parametrize("seed", range(3))
def test_newton_alone_ends_on_floors_where_smoothing_does(seed):
    likelihood, counts = sparse_templates(seed)
    objective = Objective(likelihood, Dataset(counts, np.tile(likelihood.nominal_aux, (TOYS, 1))))
    box = Box(as_points(1.0, likelihood.low), as_points(1.0, likelihood.high), free_mu=False)
    with np.errstate(all="ignore"):
        found = minimise(objective, as_points(np.ones(TOYS), likelihood.initial), box, Stopping())
        smoothed = local_fit._smoothed_fit(objective, found.points, box, local_fit._NARROW_WIDTHS)
        (floors,) = objective.floors(objective.at(found.points, False))
    assert found.converged.mean() > 0.9
    assert (np.abs(floors.margin[found.converged]) < 1e-7).any(axis=1).sum() >= 5
    both = found.converged & smoothed.converged
    assert found.value[both] == pytest.approx(smoothed.value[both], abs=1e-7)
    assert found.points[both] == pytest.approx(smoothed.points[both], abs=1e-4)


@pytest.mark.parametrize(("measured", "start"), [(-1.3, -2.0), (-1.2, -2.0), (-2.2, 0.0)])
def test_a_fit_ends_on_the_lower_side_of_a_ridge(measured, start):
    """The bin wants more events, and z adds some only above -1."""
    morphing = Morphing((Variation("z", floats(-1), floats(1)),), floor=1e-9)
    likelihood = Likelihood(counting([1], [1], None, (), [unit_normal("z")], morphing=morphing))
    data = Dataset(floats(3), floats(measured))
    grid = np.linspace(-4, 2, 60_001)[:, None]
    values = likelihood.nll(1.0, grid, data)
    assert ((values[1:-1] < values[2:]) & (values[1:-1] < values[:-2])).sum() == 2
    fitted = Fitter(likelihood, data).fit(1.0, floats(start))
    assert fitted.nll == pytest.approx(values.min(), abs=1e-7)


@pytest.mark.parametrize("rank", [2, 6])
def test_multipliers_equal_those_of_scipy_even_if_kinks_coincide(rank):
    rng = np.random.default_rng(rank)
    normals, right = rng.normal(size=(20, 6, rank)), rng.normal(size=(20, 6))
    matrices, ends = normals @ normals.mT, rng.normal(size=(20, 6))
    low, high = np.minimum(ends, 0), np.maximum(ends, 0)
    with np.errstate(all="ignore"):
        found = kinks._within_ranges(matrices, right, low, high, np.zeros(low.shape))
    for x, matrix, side, *bounds in zip(found, matrices, right, low, high, strict=True):

        def loss(x, matrix=matrix, side=side):
            return x @ matrix @ x / 2 - side @ x, matrix @ x - side

        best = optimize.minimize(loss, 0 * x, jac=True, bounds=optimize.Bounds(*bounds), tol=1e-14)
        assert loss(x)[0] == pytest.approx(best.fun, abs=1e-9)


@pytest.mark.parametrize("count", [0.0, 1e-9])
@pytest.mark.parametrize("mu", [0.0, 0.7])
@pytest.mark.parametrize("seed", range(4))
def test_newton_alone_follows_the_curved_floor_of_an_empty_bin(seed, mu, count, monkeypatch):
    """The MC variance of the first bin exceeds its yield, so its shift z ends where that is 0."""
    rng = np.random.default_rng(seed)
    yields = rng.uniform(1.5, 2.0, (2, 2)) * [1, 4]
    errors, signal = rng.uniform(1.8, 2.1, (2, 2)), floats(0.1, 2)
    background = dict(zip("ab", map(histogram, yields, errors**2), strict=True))
    channel = Channel(signal=histogram(signal, 0 * signal), background=background, data=[count, 19])
    rates = [Rate("a", 1.5, samples="a"), Rate("b", 1.2, samples="b")]
    likelihood = Likelihood(Model(channel, [*rates, MCStats(threshold=0)]))

    def nll(others):
        norms = floats(1.5, 1.2) ** others[:2]
        means, spread = norms @ yields + mu * signal, np.sqrt(norms**2 @ errors**2)
        second = means[1] + others[2] * spread[1]
        return (others @ others + (means[0] / spread[0]) ** 2) / 2 + second - 19 * np.log(second)

    wanted = optimize.minimize(nll, np.zeros(3), method="Nelder-Mead", tol=1e-12).x
    monkeypatch.setattr(local_fit, "_retry_smoothed", None)
    fitted = Fitter(likelihood, likelihood.observed).fit(mu)
    assert fitted.theta[[0, 1, 3]] == pytest.approx(wanted, abs=1e-6)
    assert likelihood.yields(mu, fitted.theta)[0] < 1e-8
