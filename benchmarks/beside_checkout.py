"""Time `profile` on the real models, as a multiple of the time in another checkout of fftcls.

    git worktree add ../first-release 948dd4f
    python benchmarks/beside_checkout.py ../first-release --data FOLDER [--repeats N]

docs/performance.md says which public files FOLDER holds. The two take turns, each in a process of
its own, and the median ratio of a turn counts. A test is made at the limit, to two digits.
"""

import argparse
import gc
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

COLUMNS = ("Limit", "With its band", "`hypotest`", "With its band")
SBOTTOM_POINTS = (
    *("800_350_60", "900_450_60", "1000_430_300", "1100_330_200"),
    *("1200_330_200", "1300_205_60", "1400_730_500", "1500_850_60"),
)


def use_checkout(folder):
    sys.path.insert(0, str(folder / "src"))
    warnings.simplefilter("ignore")
    if hasattr(os, "sched_setaffinity"):  # shared cores differ in speed, so both take the same
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def sources(data):
    """Each model's name, file and keywords for `load`."""
    from validation import MASSES

    for card in sorted((data / "combine").glob("*/*.txt")):
        yield card.stem, card, {"mass": MASSES.get(card.stem)}
    atlas = data / "atlas-sbottom"
    for name in (f"sbottom_{point}" for point in SBOTTOM_POINTS):
        yield name, atlas / "BkgOnly.json", {"patch": atlas / "all-patches.tar.gz", "point": name}


def times(path, keywords, mu):
    """Those of `COLUMNS`, and the mu that was tested. None without nuisance parameters."""
    import fftcls

    for_limit, for_test = (fftcls.load(path, **keywords) for _ in range(2))
    if not for_limit.parameters:
        return None
    gc.collect()
    gc.disable()
    start = time.process_time()
    limit = fftcls.upper_limit(for_limit)
    found = [time.process_time() - start]
    _ = limit.expected
    found.append(time.process_time() - start)
    mu, start = mu or float(f"{limit.observed:.2g}"), time.process_time()
    test = fftcls.hypotest(for_test, mu)
    found.append(time.process_time() - start)
    _ = test.cls_expected
    found.append(time.process_time() - start)
    gc.enable()
    return found, mu


def ratios(pools, path, keywords, repeats):
    if (first := pools[0].submit(times, path, keywords, None).result()) is None:
        return None
    runs = [
        [pool.submit(times, path, keywords, first[1]).result()[0] for pool in pools]
        for _ in range(repeats)
    ]
    return np.median([np.divide(ours, theirs) for ours, theirs in runs], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--repeats", type=int, default=15)
    args = parser.parse_args()
    if not (args.checkout / "src" / "fftcls").is_dir():
        parser.error(f"{args.checkout} has no src/fftcls. Give the top folder of a checkout")
    context = multiprocessing.get_context("spawn")  # so that each imports its own fftcls
    pools = [
        ProcessPoolExecutor(1, context, use_checkout, (folder.resolve(),))
        for folder in (Path(__file__).parent.parent, args.checkout)
    ]

    def show(name, values):
        print(f"| {name} | {' | '.join(f'{each:.2f}' for each in values)} |", flush=True)

    print(f"| Model | {' | '.join(COLUMNS)} |\n" + "|---" * (len(COLUMNS) + 1) + "|")
    table = []
    for name, path, keywords in sources(args.data):
        if (found := ratios(pools, path, keywords, args.repeats)) is not None:
            table.append(found)
            show(name, found)
    for name, share in (("Median", 0.5), ("90th percentile", 0.9), ("Largest", 1.0)):
        show(f"**{name}**", np.quantile(table, share, axis=0))
    for pool in pools:
        pool.shutdown()


if __name__ == "__main__":
    main()
