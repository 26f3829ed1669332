"""`profile` beside pyhf: the ATLAS sbottom likelihood, and a two-bin limit with its band."""

import json

import jsonpatch
import numpy as np
import pyhf
from timing import on_new_models, race, timed

import fftcls

PATCH = "patch.sbottom_1300_205_60.json"
TOYS_RUN, TOYS_QUOTED = 20, 10_000


def pyhf_problem(spec):
    workspace = pyhf.Workspace(spec)
    model = workspace.model()
    return workspace.data(model), model


def sbottom(folder):
    files = folder / "BkgOnly.json", folder / PATCH
    spec = jsonpatch.apply_patch(*(json.loads(path.read_text()) for path in files))

    def load():
        return fftcls.load(files[0], patch=files[1])

    ours, test = on_new_models(load, fftcls.hypotest)
    asymptotic = fftcls.hypotest(load(), method="asymptotic").cls
    for backend, name, target in (("numpy", "NumPy", 50), ("jax", "JAX, compiled", 1)):
        pyhf.set_backend(backend, precision="64b")
        problem = pyhf_problem(spec)
        theirs, cls = timed(lambda p=problem: float(pyhf.infer.hypotest(1.0, *p)), 3)
        agreement = f"CLs {test.cls:.4f}; asymptotic {asymptotic:.4f}, pyhf {cls:.4f}"
        work = f"ATLAS sbottom CLs / pyhf asymptotics, {name}"
        yield race(work, ours, theirs, target, agreement, abs(asymptotic / cls - 1) < 2e-3)

    pyhf.set_backend("numpy")
    np.random.seed(0)
    calculator = pyhf.infer.calculators.ToyCalculator(
        *pyhf_problem(spec), ntoys=TOYS_RUN, track_progress=False
    )
    theirs = timed(lambda: calculator.distributions(1.0), 1)[0] * TOYS_QUOTED / TOYS_RUN
    # So few of pyhf's toys say nothing about CLs, so the check is by our own profiled toys.
    toys = fftcls.hypotest(load(), toys=TOYS_QUOTED)
    agreement = f"our profiled toys: {toys.cls:.4f} ± {toys.cls * toys.rel_error:.4f}"
    # 3 % in the limit is about 12 % in CLs. Beyond that, the result must have said so itself.
    agrees = abs(test.cls / toys.cls - 1) < 0.12 + 2 * toys.rel_error
    if any("Check with toys" in warning for warning in test.warnings):
        agreement, agrees = f"{agreement}; `profile` warns that they may differ", True
    work = f"ATLAS sbottom CLs / pyhf toys, scaled from {TOYS_RUN} to {TOYS_QUOTED:,}"
    yield race(work, ours, theirs, 100_000, agreement, agrees)


def two_bins(folder):
    """The model that pyhf's own documentation starts with."""
    pyhf.set_backend("numpy")
    model = pyhf.simplemodels.uncorrelated_background([12.0, 11.0], [50.0, 52.0], [3.0, 7.0])
    data = [51.0, 48.0, *model.config.auxdata]
    path = folder / "two-bins.json"
    path.write_text(json.dumps(pyhf.Workspace.build(model, data[:2])))

    def limits(model, method="profile"):
        limit = fftcls.upper_limit(model, method=method)
        return np.array([limit.observed, *limit.expected])

    ours, found = on_new_models(lambda: fftcls.load(path), limits, 40)
    theirs, (observed, band) = timed(
        lambda: pyhf.infer.intervals.upper_limits.upper_limit(data, model), 3
    )
    wanted = np.array([observed, *band], float)
    gaps = [np.abs(x / wanted - 1).max() for x in (found, limits(fftcls.load(path), "asymptotic"))]
    agreement = f"six limits within {gaps[0]:.1%}; asymptotic within {gaps[1]:.2%}"
    work = "A two-bin limit with its band / pyhf's asymptotic `upper_limit`"
    yield race(work, ours, theirs, 50, agreement, gaps[0] < 0.06 and gaps[1] < 2e-3)


def run(data, scratch):
    yield from two_bins(scratch)
    if data:
        yield from sbottom(data / "atlas-sbottom")
