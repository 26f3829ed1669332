"""Compare `profile` and `asymptotic` with fully profiled toys on random models.

    python benchmarks/validation.py [--toys N] [--jobs N] [INDEX ...]

The toys run at the `profile` limit, and the slope of CLs there turns their answer into a limit.
The last columns are for a second dataset, with an excess of about two standard deviations.
"""

import argparse
import math
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from random_models import COUNT, random_model
from scipy import stats

import fftcls

OUTCOMES = {"observed": None, "-2σ": 0, "-1σ": 1, "median": 2, "+1σ": 3}  # noqa: RUF001
GOAL = 0.03


def cls_at(test, edge):
    return test.cls if edge is None else test.cls_expected[edge]


def limit_at(limit, edge):
    return limit.observed if edge is None else limit.expected[edge]


def compare_limits(model, edges, toys, seed):
    """For each outcome: both methods' limits over the toys', less 1, and the toys' error."""
    limits = [fftcls.upper_limit(model, method=method) for method in ("profile", "asymptotic")]
    for edge in edges:
        mu = limit_at(limits[0], edge)
        low, high = (cls_at(fftcls.hypotest(model, mu * step), edge) for step in (1 / 1.04, 1.04))
        slope = math.log(low / high) / (2 * math.log(1.04))
        thrown = fftcls.hypotest(model, mu, toys=toys, seed=seed)
        cls = cls_at(thrown, edge)
        clb = thrown.clb if edge is None else stats.norm.cdf(edge - 2)
        error = math.sqrt((1 / (cls * clb) + (1 if edge is None else 4) * (1 / clb - 1)) / toys)
        wanted = mu * (cls / 0.05) ** (1 / slope)
        yield *(limit_at(limit, edge) / wanted - 1 for limit in limits), error / slope


def compare_significances(model, toys, seed):
    thrown = fftcls.discovery(model, toys=2 * toys, seed=seed)
    wanted = thrown.significance
    found = [fftcls.discovery(model, method=m).significance for m in ("profile", "asymptotic")]
    error = thrown.rel_error * thrown.p0 / stats.norm.pdf(wanted)
    return wanted, (*(z / wanted - 1 for z in found), error / wanted)


def compare(index, toys):
    warnings.simplefilter("ignore", fftcls.FftclsWarning)
    description, model = random_model(index)
    rows = list(compare_limits(model, OUTCOMES.values(), toys, seed=index))
    limit = fftcls.upper_limit(model)
    warns = limit.expected and any("toys" in warning for warning in limit.warnings)
    # A dataset on which the toys can say something: a clear excess, but not beyond their reach.
    for draw in range(1, 100):
        excess = random_model(index, injected=2.0, draw=draw)[1]
        if 1.5 < fftcls.discovery(excess, method="asymptotic").significance < 3.1:
            break
    rows += compare_limits(excess, [None], toys, seed=index)
    significance, row = compare_significances(excess, toys, seed=index)
    return description + " †" * warns, significance, np.array([*rows, row])


def cell(profile, asymptotic, error):
    text = f"{100 * profile:+.1f} ± {100 * error:.1f}"
    return f"{f'**{text}**' if is_off(profile, error) else text} ({100 * asymptotic:+.0f})"


def is_off(difference, error):
    return np.abs(difference) > np.maximum(GOAL, 2 * error)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", type=int, default=range(COUNT), metavar="INDEX")
    parser.add_argument("--toys", type=int, default=50_000)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    columns = ["Model", "Bins", "b", "n", "Kinds", *OUTCOMES, "excess: limit", "Z", "toys' Z"]
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    table = []
    with ProcessPoolExecutor(args.jobs) as pool:
        results = pool.map(partial(compare, toys=args.toys), args.models)
        for index, (description, significance, rows) in zip(args.models, results, strict=True):
            cells = " | ".join(cell(*row) for row in rows)
            print(f"| {index} | {description} | {cells} | {significance:.2f} |", flush=True)
            table.append(rows)
    *methods, errors = np.transpose(table, (2, 0, 1))
    print(f"\n| | {' | '.join(columns[5:-1])} |\n" + "|---" * 8 + "|")
    for name, differences in zip(("profile", "asymptotic"), methods, strict=True):
        within = (~is_off(differences, errors)).sum(axis=0)
        sizes = np.median(np.abs(differences), axis=0), np.abs(differences).max(axis=0)
        cells = (f"{n}, {a:.1%}, {b:.1%}" for n, a, b in zip(within, *sizes, strict=True))
        print(f"| `{name}` | {' | '.join(cells)} |")
    print(
        f"\nOf {len(table)} models: how many meet the goal, the median and the largest difference."
    )


if __name__ == "__main__":
    main()
