"""Random models with every kind of part, and their likelihood written out slowly."""

import math

import numpy as np
from scipy import stats

from fftcls.expressions.formula import parse_formula
from fftcls.likelihood.compiled import Likelihood
from fftcls.model.model import assemble
from fftcls.model.parts import (
    MU,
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
    Uniform,
    Variation,
)

KINDS = (
    "symmetric",
    "asymmetric",
    "normsys",
    "gamma",
    "linear",
    "formula",
    "mu_formula",
    "histosys",
    "shape",
    "shape_log",
    "bin_factors",
    "shared_bins",
    "bin_shifts",
    "pooled",
    "fixed",
)


def unit_normal(name, bound=7.0):
    return Parameter(name, Normal(), 0.0, -bound, bound)


def floats(*values):
    return np.array(values, float)


def counting(signal, background, data, factors=(), parameters=(), **options):
    """One channel of two samples, with `factors` on the background."""
    channel_options = {k: options.pop(k) for k in ("floor", "exposure") if k in options}
    samples = (
        Sample("s", True, floats(*signal)),
        Sample("b", False, floats(*background), factors=tuple(factors), **options),
    )
    data = None if data is None else floats(*data)
    return assemble([ChannelParts("sr", samples, data, **channel_options)], parameters)


LOG_NORMAL = {"factors": [LogNormal("t", 1 / 1.3, 1.3)], "parameters": [unit_normal("t")]}


def pyhf_pair(modifier, seen=(4, 7)):
    """The same two bins with one modifier: our likelihood, and pyhf's model and data."""
    import pyhf

    signal, background = [4.0, 2.0], [3.0, 8.0]
    if modifier == "normsys":
        given, parameters = {"lo": 0.7, "hi": 1.2}, [unit_normal("t", 5.0)]
        options = {"factors": [LogNormal("t", 0.7, 1.2, "pyhf")]}
    elif modifier == "histosys":
        given, parameters = {"lo_data": [2.5, 8.5], "hi_data": [4.0, 7.0]}, [unit_normal("t", 5.0)]
        options = {"morphing": Morphing((Variation("t", floats(-0.5, 0.5), floats(1, -1)),))}
    else:
        given, options = [1.0, 2.0], {"bin_factors": (BinFactors(("a", "b")),)}
        counts = {"a": 9.0, "b": 16.0}
        parameters = [Parameter(k, Poisson(n, n), 1.0, 1e-10, 10.0) for k, n in counts.items()]
    modifiers = [("mu", "normfactor", None), ("t", modifier, given)]
    samples = [
        {"name": name, "data": yields, "modifiers": [{"name": name, "type": kind, "data": data}]}
        for yields, (name, kind, data) in zip((signal, background), modifiers, strict=True)
    ]
    model = pyhf.Model({"channels": [{"name": "sr", "samples": samples}]}, poi_name="mu")
    ours = Likelihood(counting(signal, background, seen, parameters=parameters, **options))
    return ours, model, [*seen, *model.config.auxdata]


def random_model(seed, kinds=KINDS, sizes=(3, 1, 4), events=20.0):
    rng = np.random.default_rng(seed)
    parameters, formulas = {}, {}

    def use(name, constraint=Normal(), start=0.0, low=-7.0, high=7.0):  # noqa: B008
        fixed = "fixed" in kinds and rng.random() < 0.25
        moved = start + 0.2 * fixed
        parameters.setdefault(name, Parameter(name, constraint, moved, low, high, fixed))
        return name

    def kappas():
        return float(rng.uniform(0.7, 1.1)), float(rng.uniform(0.95, 1.4))

    def factors(signal):
        if "symmetric" in kinds:
            up = kappas()[1]
            yield LogNormal(use(f"n{rng.integers(3)}"), 1 / up, up)
        if "asymmetric" in kinds:
            yield LogNormal(use(f"n{rng.integers(3)}"), *kappas())
            yield LogNormal(use("flat", Uniform(), 0.0, -1.0, 1.0), *kappas())
        if "normsys" in kinds:
            yield from (LogNormal(use(f"n{i}"), *kappas(), "pyhf") for i in rng.integers(3, size=2))
        if "gamma" in kinds and not signal:
            yield Linear(use("sideband", Poisson(9.0, 2.0), 5.0, 0.0, 50.0), 0.2)
        if "linear" in kinds:
            yield Linear(use("two_sided", Normal(0.1, 0.5, 0.9), 0.1, -2.0, 3.0), 0.2, 1.0)
        if "formula" in kinds and not signal:
            inner = (use("f", Normal(1.0, 0.2), 1.0, 0.2, 2.0), use("n0"))
            formulas["inner"] = parse_formula("@0*@0*exp(0.1*@1)", inner)
            formulas["outer"] = parse_formula("sqrt(@0)/(0.5+0.5*@1)", ("inner", "f"))
            yield Linear("outer")
        if "mu_formula" in kinds and not signal:
            formulas["of_mu"] = parse_formula("1+0.05*@0*@0*exp(0.1*@1)", (MU, use("n1")))
            yield Linear("of_mu")

    def morphing(yields):
        styles = [kind for kind in ("histosys", "shape", "shape_log") if kind in kinds]
        if not styles or rng.random() < 0.2:
            return None
        style = rng.choice(styles)
        size = 0.1 if style == "shape_log" else 0.1 * yields
        changes = tuple(
            Variation(
                use(f"n{i}"),
                size * rng.normal(size=len(yields)),
                size * rng.normal(size=len(yields)),
                1.0 if style == "histosys" else float(rng.choice([1.0, 1.0, 0.5])),
            )
            for i in rng.integers(5, size=3)
        )
        if style == "histosys":
            return Morphing(changes)
        floor = float(1.01 * yields.min()) if rng.random() < 0.5 else 1e-9
        total = float(yields.sum()) if rng.random() < 0.7 else None
        return Morphing(changes, style == "shape_log", float(rng.choice([1.0, 0.5])), floor, total)

    def per_bin(prefix, size, *definition):
        return tuple(
            use(f"{prefix}_{j}", *definition) if rng.random() < 0.8 else None for j in range(size)
        )

    def sample(channel, index, size):
        yields = events * rng.uniform(0.2, 1.0, size) * (0.3 if index == 0 else 1.0)
        multiplied, shifted = [], []
        if "bin_factors" in kinds:
            multiplied.append(per_bin(f"stat{channel}", size, Normal(1.0, 0.1), 1.0, 1e-10, 10.0))
            multiplied.append(per_bin(f"g{channel}{index}", size, Poisson(8.5, 8.5), 1.0, 0.0, 9.0))
        if "shared_bins" in kinds:
            multiplied.append(per_bin("everywhere", size, Normal(1.0, 0.3), 1.0, 0.0, 10.0))
        if "bin_shifts" in kinds:
            shifted.append(BinShifts(per_bin(f"z{channel}{index}", size), 0.05 * yields))
        return Sample(
            f"sample{index}",
            index == 0,
            yields,
            (0.1 * yields) ** 2,
            tuple(factors(index == 0)),
            morphing(yields),
            tuple(map(BinFactors, multiplied)),
            tuple(shifted),
        )

    channels = []
    for index, size in enumerate(sizes):
        samples = tuple(sample(index, i, size) for i in range(2 + index % 2))
        data = rng.poisson(sum(s.yields for s in samples)).astype(float)
        pooled = per_bin(f"pool{index}", size) if "pooled" in kinds else None
        floor = 1e-9 if pooled else None
        channels.append(ChannelParts(f"c{index}", samples, data, None, pooled, floor))
    return assemble(channels, parameters.values(), formulas)


def random_theta(likelihood, rng, spread=1.0):
    widths = np.where(likelihood.initial == 0, 1.0, 0.15 * np.abs(likelihood.initial))
    theta = likelihood.initial + spread * widths * rng.normal(size=len(widths))
    return np.clip(theta, likelihood.low + 0.01, likelihood.high - 0.01)


def _joined(x, up, down, width):
    u = x / width
    step = (15 * u - 10 * u**3 + 3 * u**5) / 8 if abs(u) < 1 else math.copysign(1, u)
    return x / 2 * (up - down + (up + down) * step)


def _normsys(t, down, up):
    if abs(t) >= 1:
        return up**t if t > 0 else down**-t
    # Solve for the polynomial from the conditions that define it.
    rows, sides = [], []
    for end, kappa in ((1, up), (-1, down)):
        for order in range(3):
            rows.append([math.perm(i, order) * end ** (i + order) for i in range(1, 7)])
            sides.append(kappa * (end * math.log(kappa)) ** order - (order == 0))
    return 1 + sum(a * t**i for i, a in enumerate(np.linalg.solve(rows, sides), 1))


def _factor(factor, t):
    if isinstance(factor, Linear):
        return factor.offset + factor.slope * t
    if factor.interpolation == "pyhf":
        return _normsys(t, factor.down, factor.up)
    return math.exp(_joined(t, math.log(factor.up), math.log(factor.down), 0.5))


def _template(sample, value):
    morphing, yields = sample.morphing, sample.yields
    if morphing is None:
        return yields
    change = sum(
        _joined(v.scale * value(v.parameter), v.up, v.down, morphing.width)
        for v in morphing.variations
    )
    floor = -math.inf if morphing.floor is None else morphing.floor
    yields = yields * np.exp(change) if morphing.logarithmic else np.maximum(yields + change, floor)
    if morphing.total is not None:
        yields = yields * morphing.total / yields.sum()
    return np.maximum(yields, floor) if morphing.logarithmic else yields


def slow_yields(model, mu, theta):
    floating = [name for name, p in model._parameters.items() if not p.fixed]
    known = {name: p.start for name, p in model._parameters.items()}
    known |= dict(zip(floating, theta, strict=True)) | {MU: mu}

    def value(name, otherwise=None):
        if name in model._formulas:
            formula = model._formulas[name]
            return float(formula.evaluate([np.float64(value(a)) for a in formula.arguments])[0])
        return otherwise if name is None else known[name]

    result = []
    for channel in model.channels:
        total, variance = np.zeros((2, channel.size))
        for sample in channel.samples:
            norm = math.prod(_factor(f, value(f.parameter)) for f in sample.factors)
            norm *= mu if sample.is_signal else 1.0
            cells = _template(sample, value)
            for factors in sample.bin_factors:
                cells = cells * [value(name, 1.0) for name in factors.parameters]
            for shifts in sample.bin_shifts:
                cells = cells + shifts.errors * [value(name, 0.0) for name in shifts.parameters]
            total += norm * cells
            if sample.variances is not None:
                variance += norm**2 * sample.variances
        if channel.barlow_beeston_lite is not None:
            total += np.sqrt(variance) * [value(name, 0.0) for name in channel.barlow_beeston_lite]
        result.extend(total if channel.floor is None else np.maximum(total, channel.floor))
    return np.array(result)


def slow_nll(model, mu, theta):
    """-ln L of the observed data, with all of its constants."""
    counts = np.concatenate([channel.data for channel in model.channels])
    total = -stats.poisson.logpmf(counts, slow_yields(model, mu, theta)).sum()
    floating = [p for p in model._parameters.values() if not p.fixed]
    for parameter, t in zip(floating, theta, strict=True):
        match parameter.constraint:
            case Normal(mean, sigma, sigma_up):
                total += ((t - mean) / (sigma_up if sigma_up and t > mean else sigma)) ** 2 / 2
            case Poisson(count, scale):
                total -= stats.gamma.logpdf(t, count + 1, scale=1 / scale)
    return total
