"""The frequentist method beside plain toys at equal precision, and beside pyhf."""

import json
import math
from unittest import mock

import jsonpatch
from beside_pyhf import PATCH, pyhf, pyhf_problem
from scipy.optimize import brentq
from timing import Row, duration, on_new_models, race, timed

import fftcls
from fftcls.calculators.toys.toy_calculator import ToyCalculator
from fftcls.likelihood.compiled import likelihood_of

PLAIN_TOYS = 2000  # for each hypothesis. Their time is scaled to the same precision
SEEDS, LIMIT_SEEDS = 3, 8


def beside_plain_toys(name, load, mu):
    """Both sides count all their work, from the fits to the data on, and compute CLs alone."""
    ours = variance = 0.0
    for seed in range(SEEDS):
        seconds, test = on_new_models(
            load, lambda model, s=seed: fftcls.hypotest(model, mu, method="frequentist", seed=s), 1
        )
        ours, variance = ours + seconds / SEEDS, variance + (test.rel_error / 2) ** 2 / SEEDS

    def plain_toys(model):
        calculator = ToyCalculator(likelihood_of(model), "frequentist", PLAIN_TOYS, 0, aim=0.0)
        return calculator.test(mu).observed()

    seconds, plain = on_new_models(load, plain_toys, 1)
    needed = (1 / test.clsb + 1 / test.clb - 2) / variance
    cls, distance = math.exp(plain.log_cls), abs(plain.log_cls - math.log(test.cls))
    check = f"CLs {test.cls:.4f}, and {cls:.3f} ± {cls * plain.rel_error:.3f} from the toys"
    work = f"{name}, `frequentist` CLs / {round(needed, -4):,.0f} plain toys a hypothesis"
    return race(work, ours, seconds * needed / PLAIN_TOYS, check, distance < 3 * plain.rel_error)


def beside_pyhf_limit(files, load):
    spec = jsonpatch.apply_patch(*(json.loads(path.read_text()) for path in files))
    pyhf.set_backend("jax", precision="64b")
    problem = pyhf_problem(spec)
    pyhf.infer.hypotest(1.0, *problem)  # JAX compiles here, which is not counted

    def as_floats(mu, *arguments, **keywords):
        """pyhf's search cannot take JAX's own arrays."""
        observed, band = pyhf.infer.hypotest(float(mu), *arguments, **keywords)
        return float(observed), [float(edge) for edge in band]

    with mock.patch.object(pyhf.infer.intervals.upper_limits, "hypotest", as_floats):
        theirs, (observed, _) = timed(
            lambda: pyhf.infer.intervals.upper_limits.upper_limit(*problem), 1
        )
    alone, _ = timed(
        lambda: brentq(
            lambda mu: float(pyhf.infer.hypotest(mu, *problem)) - 0.05, 0, 10, rtol=1e-3
        ),
        1,
    )
    times = []  # the toys that a limit takes differ by a factor of four between seeds
    for seed in range(LIMIT_SEEDS):
        seconds, limit = on_new_models(
            load, lambda m, s=seed: fftcls.upper_limit(m, method="frequentist", seed=s), 1
        )
        times.append(seconds)
    ours = sum(times) / LIMIT_SEEDS
    asymptotic = fftcls.upper_limit(load(), method="asymptotic").observed
    check = f"{limit.observed:.2f}; asymptotic {asymptotic:.3f}, pyhf {float(observed):.3f}"
    check += f"; ours took {duration(min(times))} to {duration(max(times))} by seed"
    passed = limit.rel_error <= 0.02 and abs(asymptotic / float(observed) - 1) < 0.01
    work = "ATLAS sbottom, `frequentist` observed limit / pyhf's asymptotic `upper_limit` on JAX"
    yield race(work, ours, theirs, check, passed)
    yield race("The same / a search for its observed limit alone", ours, alone, "", True)
    seconds, _ = timed(lambda: limit.expected, 1)
    yield Row("ATLAS sbottom, the band of that limit", duration(seconds))


def run(data, scratch):
    if not data:
        return
    files = data / "atlas-sbottom" / "BkgOnly.json", data / "atlas-sbottom" / PATCH

    def sbottom():
        return fftcls.load(files[0], patch=files[1])

    yield from beside_pyhf_limit(files, sbottom)
    card = data / "combine" / "hww-2011" / "comb_hww0j.txt"
    yield beside_plain_toys("CMS H to WW, 0 jets", lambda: fftcls.load(card), 1.6)
    yield beside_plain_toys("ATLAS sbottom", sbottom, 2.3)
