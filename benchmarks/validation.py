"""Compare the limits of `profile` and `asymptotic` with those of `frequentist`.

    python benchmarks/validation.py random [--first SEED] [--count N] [--jobs N]
    python benchmarks/validation.py cards --data FOLDER [--jobs N]
    python benchmarks/validation.py sbottom --data FOLDER [--jobs N]

docs/performance.md says which public files FOLDER holds. The exit status is 1 if a model fails, if
`frequentist` falls short of its tolerance on the data, if `profile` is silent on more than one in
ten of the observed limits that are clearly over 5 % off, or if it warns of more than one in ten of
those within 2 %.
"""

import argparse
import os
import sys
import tarfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from random_models import random_model

import fftcls

# Of the observed limit from toys. Their band has the default, 0.02.
RTOL, CLOSE_RTOL = 0.01, 0.003
MUST_WARN, NEED_NOT_WARN, TOLERATED_SHARE = 0.05, 0.02, 0.1
COLUMNS = ("observed", "-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")
MASSES = {
    "htt_multiple_regions": 125,
    "template-analysis_shapeInterp": 200,
    "template-analysis_shapeNInterp": 200,
}
SBOTTOM_SAMPLE = slice(6, None, 10)  # of the 217 signal points, besides these two
SBOTTOM_PATCHES = ("sbottom_1300_205_60", "sbottom_1400_950_60")
# The first takes toys over ten minutes to reach 1 %, and the second has no limit.
SBOTTOM_LEFT_OUT = ("sbottom_500_490_360", "sbottom_700_680_550")


class Comparison(NamedTuple):
    name: str
    limit: float  # from toys
    rel_error: float
    profile: np.ndarray  # its limits over those of toys, less 1
    asymptotic: np.ndarray
    warns: bool  # of its observed limit


def compare(name, model, with_band):
    exact = fftcls.upper_limit(model, method="frequentist", rtol=RTOL, seed=1)
    band = fftcls.upper_limit(model, method="frequentist", seed=2).expected if with_band else ()
    profile, asymptotic = (fftcls.upper_limit(model, method=m) for m in ("profile", "asymptotic"))
    warns = any("--method frequentist" in warning for warning in profile.warnings)
    off, boundary = abs(profile.observed / exact.observed - 1), (MUST_WARN, NEED_NOT_WARN)[warns]
    if abs(off - boundary) < exact.rel_error:  # the toys' error would decide if the check was right
        exact = fftcls.upper_limit(model, method="frequentist", rtol=CLOSE_RTOL, seed=3)
    differences = [
        np.array([each.observed, *(each.expected if band else ())]) / [exact.observed, *band] - 1
        for each in (profile, asymptotic)
    ]
    return Comparison(name, exact.observed, exact.rel_error, *differences, warns)


def compare_random(seed):
    warnings.simplefilter("ignore", fftcls.FftclsWarning)
    description, model = random_model(seed)
    return compare(f"{seed}: {description}", model, with_band=True)


def compare_real(source):
    """None for a model without nuisance parameters, where `profile` approximates nothing."""
    warnings.simplefilter("ignore", fftcls.FftclsWarning)
    name, load = source
    model = load()
    return compare(name, model, with_band=False) if model.parameters else None


def cards(folder):
    for card in sorted((folder / "combine").glob("*/*.txt")):
        mass = MASSES.get(card.stem)
        yield card.stem, partial(fftcls.load, card, mass=mass)


def sbottom_points(folder):
    atlas = folder / "atlas-sbottom"
    patches = atlas / "all-patches.tar.gz"
    with tarfile.open(patches) as archive:
        names = sorted(name.split(".")[-2] for name in archive.getnames() if name.endswith(".json"))
    sample = [name for name in names[SBOTTOM_SAMPLE] if name not in SBOTTOM_LEFT_OUT]
    for name in dict.fromkeys([*SBOTTOM_PATCHES, *sample]):
        yield name, partial(fftcls.load, atlas / "BkgOnly.json", patch=patches, point=name)


def summarise(comparisons):
    """Print the differences and the rates of warnings, and say whether those are acceptable."""
    columns = COLUMNS[: len(comparisons[0].profile)]
    print(f"\nOf {len(comparisons)} models: the median, 90th percentile and largest difference\n")
    print(f"| | {' | '.join(columns)} |\n" + "|---" * (len(columns) + 1) + "|")
    for method in ("profile", "asymptotic"):
        sizes = 100 * np.abs([getattr(each, method) for each in comparisons])
        cells = (f"{a:.1f}, {b:.1f}, {c:.0f}" for a, b, c in np.quantile(sizes, [0.5, 0.9, 1], 0).T)
        print(f"| `{method}` | {' | '.join(cells)} |")

    off = np.abs([each.profile[0] for each in comparisons])
    errors = np.array([each.rel_error for each in comparisons])
    warns = np.array([each.warns for each in comparisons])
    print("\n| Observed limit of `profile` | Models | Warn |\n|---|---|---|")
    groups = {
        "over 5 % off": off > MUST_WARN,
        "of those, by more than the toys' error": off > MUST_WARN + errors,
        "2 % to 5 % off": (off <= MUST_WARN) & (off >= NEED_NOT_WARN),
        "within 2 %": off < NEED_NOT_WARN,
    }
    for name, chosen in groups.items():
        print(f"| {name} | {chosen.sum()} | {warns[chosen].sum()} |")
    _, clearly_off, _, close = groups.values()
    return (
        (errors <= RTOL).all()
        and (~warns[clearly_off]).sum() <= TOLERATED_SHARE * clearly_off.sum()
        and warns[close].sum() <= TOLERATED_SHARE * close.sum()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", choices=("random", "cards", "sbottom"))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    if args.models != "random" and not args.data:
        parser.error("the real models need --data")
    print("| Model | `frequentist` | `profile` | `asymptotic` |\n|---|---|---|---|")
    comparisons = []
    with ProcessPoolExecutor(args.jobs) as pool:
        if args.models != "random":
            sources = (cards if args.models == "cards" else sbottom_points)(args.data)
            results = pool.map(compare_real, sources)
        else:
            results = pool.map(compare_random, range(args.first, args.first + args.count))
        for each in filter(None, results):
            limit = f"{each.limit:.3g} ± {each.rel_error:.1%}"
            profile = f"{each.profile[0]:+.1%}{' (warns)' * each.warns}"
            print(f"| {each.name} | {limit} | {profile} | {each.asymptotic[0]:+.1%} |", flush=True)
            comparisons.append(each)
    return int(not summarise(comparisons))


if __name__ == "__main__":
    sys.exit(main())
