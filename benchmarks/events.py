"""Time and memory of `fftcls.fill` on 1e7 events, beside a bare uproot and hist loop.

Run `python benchmarks/events.py [EVENTS]`. Each reading is a fresh process, so that its peak
memory is its own. The exit status is 1 if a target is missed or the histograms differ.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import uproot

from fftcls import fill

BASKET = 100_000
BINS = (50, 90, 190)
REPEATS = 3
MOST_MEGABYTES, MOST_RATIO = 500, 1.5
CUTS = {"flat": "met > 20", "jagged": "met > 20 && sum(Jet_pt > 30) >= 2"}


def write(path, events):
    rng = np.random.default_rng(0)
    with uproot.recreate(path) as file:
        for start in range(0, events, BASKET):
            count = min(BASKET, events - start)
            jets = rng.poisson(3, count)
            basket = {
                "mass": np.float32(90 + rng.exponential(35, count)),
                "met": np.float32(rng.gamma(2, 20, count)),
                "weight": np.float32(rng.normal(1, 0.8, count)),
                "Jet_pt": ak.unflatten(np.float32(20 + rng.exponential(35, jets.sum())), jets),
            }
            if start == 0:
                trees = [file.mktree("TTree", basket), file.mkrntuple("RNTuple", basket)]
            else:
                for tree in trees:
                    tree.extend(basket)


def bare_loop(path, tree, case):
    result = hist.Hist.new.Reg(*BINS).Weight()
    branches = ["mass", "met", "weight", *(["Jet_pt"] if case == "jagged" else [])]
    with uproot.open(path, array_cache=None) as file:
        for events in file[tree].iterate(branches, step_size=5 * BASKET):
            keep = events.met.to_numpy() > 20
            if case == "jagged":
                keep &= ak.sum(events.Jet_pt > 30, axis=1).to_numpy() >= 2
            result.fill(events.mass.to_numpy()[keep], weight=events.weight.to_numpy()[keep])
    return result


def with_fftcls(path, tree, case):
    return fill(path, {"mass": BINS}, tree=tree, cut=CUTS[case], weight="weight")


def measured(reader, *arguments):
    start = time.process_time()
    result = reader(*arguments)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6
    return seconds, megabytes, np.stack([result.values(True), result.variances(True)])


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def compare(path, tree, case):
    runs = {bare_loop: [], with_fftcls: []}
    for _ in range(REPEATS):
        for reader, found in runs.items():
            found.append(in_fresh_process(measured, reader, path, tree, case))
    bare, ours = (min(run[0] for run in found) for found in runs.values())
    megabytes = max(run[1] for run in runs[with_fftcls])
    agree = np.allclose(runs[bare_loop][0][2], runs[with_fftcls][0][2], rtol=1e-10)
    verdict = "same" if agree else "DIFFERENT"
    print(
        f"{tree:8} {case:7} {bare:7.2f} {ours:9.2f} {ours / bare:6.2f} {megabytes:8.0f}  {verdict}"
    )
    return agree and ours / bare <= MOST_RATIO and megabytes <= MOST_MEGABYTES


def main(events):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.root"
        in_fresh_process(write, path, events)
        print(f"{events:,} events; processor time, best of {REPEATS}")
        print("format   cut      bare/s  fftcls/s  ratio  peak MB  histograms")
        met = [compare(path, tree, case) for tree in ("TTree", "RNTuple") for case in CUTS]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main(int(float(sys.argv[1])) if sys.argv[1:] else 10_000_000))
