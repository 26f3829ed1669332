"""Each row of a family must be the likelihood of its own model."""

from dataclasses import replace

import numpy as np
import pytest

from fftcls.fitting.objective import Objective
from fftcls.likelihood.compiled import Dataset, as_points, likelihood_of
from fftcls.likelihood.family import _TABLES_OF_CONSTRAINTS, Family, all_but_signals
from fftcls.likelihood.signal_tables import (
    _TABLES_OF_FACTORS,
    _TABLES_OF_MORPHS,
    _TABLES_OF_PER_BIN,
)
from fftcls.model.model import assemble
from fftcls.model.parts import (
    BinFactors,
    BinShifts,
    ChannelParts,
    Linear,
    LogNormal,
    Morphing,
    Normal,
    Parameter,
    Poisson,
    Sample,
    Variation,
)

SHARED = ("t0", "t1", "t2", "t3")
KINDS = ("yields", "rates", "shapes", "Combine shapes", "constraints", "MC errors")


def rates(rng):
    codes = ("combine", "pyhf", "exponential")
    factors = [LogNormal(t, *rng.uniform(0.7, 1.3, 2), code) for t in SHARED for code in codes]
    factors.append(Linear("t0", rng.uniform(0, 0.2), 1.0))
    return tuple(factors[i] for i in rng.permutation(len(factors))[: rng.integers(5)])


def shapes(rng, yields, as_combine):
    variations = tuple(
        Variation(t, *rng.normal(0, 0.3, (2, len(yields))) * yields, rng.choice([1.0, 0.5]))
        for t in rng.permutation(SHARED)[: rng.integers(4)].tolist()
    )
    if not as_combine:
        return Morphing(variations) if variations else None
    if rng.random() < 0.3:
        variations = tuple(replace(v, down=v.down / yields, up=v.up / yields) for v in variations)
        return Morphing(variations, logarithmic=True, floor=1e-9, total=yields.sum())
    return Morphing(variations, floor=0.8 * yields.min(), total=yields.sum())


def model(seed, kinds, sizes):
    """The backgrounds come from `common`, and the signals from `rng`."""
    common, rng = np.random.default_rng(0), np.random.default_rng(seed)
    parameters, channels = [Parameter(t, Normal(), 0.0, -5, 5) for t in SHARED], []
    for name, size in zip("ab", sizes, strict=True):
        own, lite, shifts = (tuple(f"{p}{name}{i}" for i in range(size)) for p in "gzs")
        yields = common.uniform(5, 20, size)
        morphing = shapes(common, yields, "Combine shapes" in kinds)
        samples = [Sample("background", False, yields, yields / 9, rates(common), morphing)]
        for index in range(1 if name == "a" else 2):
            yields = rng.uniform(1, 5, size)
            signal = Sample(f"signal{seed}{index}", True, yields, rng.uniform(0.1, 1, size))
            if "rates" in kinds:
                signal = replace(signal, factors=rates(rng))
            if "shapes" in kinds or "Combine shapes" in kinds:
                signal = replace(signal, morphing=shapes(rng, yields, "Combine shapes" in kinds))
            if "constraints" in kinds:
                signal = replace(signal, bin_factors=(BinFactors(own),))
            if "MC errors" in kinds:
                signal = replace(signal, bin_shifts=(BinShifts(shifts, rng.uniform(0, 1, size)),))
            samples.insert(index * 2, signal)
        if "constraints" in kinds:
            for each, n in zip(own, rng.uniform(20, 90, size), strict=True):
                constraint = Poisson(n, n) if name == "a" else Normal(1.0, n**-0.5)
                parameters.append(Parameter(each, constraint, 1.0, 0, 9))
        if "MC errors" in kinds:
            parameters += [Parameter(each, Normal(), 0.0, -7, 7) for each in lite + shifts]
        lite = lite if "MC errors" in kinds else None
        data = common.poisson(12, size).astype(float)
        channels.append(ChannelParts(name, tuple(samples), data, barlow_beeston_lite=lite))
    return assemble(channels, parameters)


@pytest.mark.parametrize("kinds", [*([kind] for kind in KINDS), KINDS[:3], KINDS], ids=", ".join)
@pytest.mark.parametrize(("free_mu", "sizes"), [(False, (3, 2)), (True, (3, 2)), (False, (3, 3))])
def test_each_row_has_the_yields_and_the_newton_step_of_its_model(kinds, free_mu, sizes):
    models = [model(seed, kinds, sizes) for seed in range(1, 7)]
    assert all(all_but_signals(each) == all_but_signals(models[0]) for each in models)
    family, rng = Family(models), np.random.default_rng(9)
    rows = np.array([3, 0, 5, 5, 1, 2, 4])
    theta, mu = family.for_each_model(family.initial[:-1])[rows], rng.uniform(0.5, 2, len(rows))
    theta[:, :-1] += rng.normal(0, 1, theta[:, :-1].shape) * np.where(theta[:, :-1] == 0, 1, 0.1)

    def results(likelihood, mu, theta, data):
        size = len(likelihood_of(models[0]).names)
        objective = Objective(likelihood, data)
        at = objective.at(as_points(mu, theta), free_mu)
        quadratic = objective.expand(at, free_mu)
        step, asimov = quadratic.solve(quadratic.gradient, None), likelihood.asimov(mu, theta)
        of_parameters = [each[:, :size] for each in (quadratic.gradient, step, asimov.aux)]
        widths = likelihood.sigma(theta)[:, : np.count_nonzero(likelihood.normal < size)]
        parts = likelihood.split(mu, theta)
        return np.c_[(at.value, step[:, -1], asimov.counts, widths, *parts, *of_parameters)]

    data = family.with_own_measurements(family.observed.counts)
    found = results(family, mu, theta, Dataset(data.counts[rows], data.aux[rows]))
    for index, row in enumerate(rows):
        own = likelihood_of(models[row])
        data = Dataset(*map(np.atleast_2d, own.observed))
        wanted = results(own, mu[[index]], theta[[index], :-1], data)
        assert found[index] == pytest.approx(wanted[0], rel=1e-7, abs=1e-9)


def test_no_new_table_of_a_likelihood_escapes_the_family():
    """If this fails, list the new table in `family` or `signal_tables`, unless models share it."""
    likelihood = likelihood_of(model(1, KINDS, (3, 2)))
    [block] = likelihood.layout.blocks

    def tables(part):
        return {name for name, x in vars(part).items() if x is None or isinstance(x, np.ndarray)}

    assert tables(block.morphs) == {*_TABLES_OF_MORPHS, "_variables", "_rates", "_merge"}
    assert tables(block.factors) == {*_TABLES_OF_FACTORS, "_signal", "signal"}
    of_slots = {"factors", "shifts", "lite", "slots", "powers", "lite_slot"}
    assert tables(block.per_bin) == {*_TABLES_OF_PER_BIN, *of_slots}
    others = {"normal", "poisson", "free", "nominal"}
    assert tables(likelihood.constraints) == {*_TABLES_OF_CONSTRAINTS, *others}
