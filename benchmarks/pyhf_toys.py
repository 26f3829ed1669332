"""Check the profiled toys of fftcls against pyhf's: python benchmarks/pyhf_toys.py [TOYS]"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyhf

import fftcls

OUR_TOYS = 100_000
# Signal, background, data, and the background's modifier.
CASES = {
    "normsys": ([3.0], [2.0], [2], {"hi": 1.4, "lo": 0.7}),
    "shapesys": ([3.0, 2.0], [4.0, 1.0], [5, 0], [1.2, 0.5]),
    "histosys": ([1.0, 4.0], [6.0, 2.0], [6, 3], {"hi_data": [6.5, 2.8], "lo_data": [5.2, 1.5]}),
}


def compare(kind, toys, folder):
    signal, background, counts, variation = CASES[kind]
    samples = [
        {"name": name, "data": yields, "modifiers": [{"name": key, "type": how, "data": data}]}
        for name, yields, key, how, data in (
            ("signal", signal, "mu", "normfactor", None),
            ("background", background, "theta", kind, variation),
        )
    ]
    model = pyhf.Model({"channels": [{"name": "sr", "samples": samples}]})
    data = [*counts, *model.config.auxdata]
    calculator = pyhf.infer.calculators.ToyCalculator(data, model, ntoys=toys, track_progress=False)
    observed = float(calculator.teststatistic(1.0))
    # pyhf's fits are less precise than a tie requires.
    theirs = [np.mean(each.samples >= observed - 1e-4) for each in calculator.distributions(1.0)]

    path = folder / f"{kind}.json"
    path.write_text(json.dumps(pyhf.Workspace.build(model, counts)))
    ours = fftcls.hypotest(fftcls.load(path), toys=OUR_TOYS)
    tails = np.array([ours.clsb, ours.clb])
    errors = np.sqrt(tails * (1 - tails) * (1 / toys + 1 / OUR_TOYS))
    cells = (f"{a:.3f} | {b:.3f} ± {e:.3f}" for a, b, e in zip(tails, theirs, errors, strict=True))
    print(f"| {kind} | {' | '.join(cells)} |", flush=True)
    return bool((np.abs(tails - theirs) < 3.5 * errors).all())


def main(toys):
    np.random.seed(0)
    print("| Modifier | CLs+b | pyhf | CLb | pyhf |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        agree = [compare(kind, toys, Path(folder)) for kind in CASES]
    return int(not all(agree))


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 2000))
