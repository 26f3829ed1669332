"""Points that are computed as a batch must be what the single calls give."""

import dataclasses
import re
from concurrent.futures import ThreadPoolExecutor

import hist
import numpy as np
import pytest

import fftcls
from fftcls import Channel, Covariance, FreeNorm, MCStats, Model, Rate, Shape, Sideband
from fftcls.calculators.options import checked_options
from fftcls.inference.approximation_check import POOR_APPROXIMATION
from fftcls.inference.signal_batch import BatchedLimits
from fftcls.likelihood.family import all_but_signals
from fftcls.model import correlated_shifts, parts
from fftcls.scans.batches import FEWEST_POINTS
from fftcls.scans.scan_task import ScanTask

TOP, FAKES, DATA = np.array([30.0, 12, 5, 2]), np.array([4.0, 4, 3, 3]), [36, 14, 11, 4]
RATES = [Rate("efficiency", 1.1, samples="signal"), Rate("top", (0.84, 1.2), samples="top")]
ERRORS = 0.2 * (TOP + FAKES)
KINDS = {
    "rates": RATES,
    "shape": [*RATES, Shape("jes", up=TOP * [0.9, 1, 1.1, 1.2], samples="top", channels="sr")],
    "sideband": [*RATES, Sideband("fakes", 25, samples="fakes")],
    "free": [*RATES[:1], Rate("fakes", 1.3, samples="fakes"), FreeNorm("norm", samples="top")],
    "MC statistics": [*RATES, MCStats()],
    "covariance": [Covariance("b", np.outer(ERRORS, ERRORS) * (0.4 + 0.6 * np.eye(4)))],
}


def simulated(values, weight=0.1):
    template = hist.Hist.new.Reg(len(values), 0, 1).Weight()
    template[...] = np.stack([values, weight * np.asarray(values)], axis=1)
    return template


def model(signal, uncertainties=RATES, data=DATA, fakes=FAKES):
    signal = simulated(signal, weight=0.0)
    background = {"top": simulated(TOP), "fakes": simulated(fakes)}
    return Model(Channel(name="sr", signal=signal, background=background, data=data), uncertainties)


def family(**keywords):
    rng = np.random.default_rng(1)
    signals = rng.uniform(0, 1, (FEWEST_POINTS, 4)) ** 2 * rng.uniform(2, 12, (FEWEST_POINTS, 1))
    signals[::2, 0] = 0.0
    return {mass: model(signal, **keywords) for mass, signal in enumerate(signals)}


@pytest.fixture
def single_calls(monkeypatch):
    """The models for which a scan has made a single call."""
    models, calculate = [], ScanTask.calculate

    def counted(task, quantity, model):
        models.append(model)
        return calculate(task, quantity, model)

    monkeypatch.setattr(ScanTask, "calculate", counted)
    return models


def assert_agree(values, errors, wanted, wanted_errors):
    assert (np.abs(np.divide(values, wanted) - 1) <= np.add(errors, wanted_errors)).all()
    assert np.max(errors) <= 1e-3


def assert_is_the_single_call(scan, row, model, method):
    test, limit = fftcls.hypotest(model, method=method), fftcls.upper_limit(model, method=method)
    if test.cls is not None:
        ours, theirs = [scan.cls[row], scan.observed[row]], [test.cls, limit.observed]
        assert_agree(ours, scan.rel_error[row], theirs, [test.rel_error, limit.rel_error])
    errors = scan.cls_expected_error[row]
    assert_agree(scan.cls_expected[row], errors, test.cls_expected, test.cls_expected_error)
    assert_agree(scan.expected[row], scan.expected_error[row], limit.expected, limit.expected_error)


@pytest.mark.filterwarnings("ignore:.*quick check with toys")
@pytest.mark.parametrize("method", ["asymptotic", "profile"])
@pytest.mark.parametrize("kind", [*KINDS, "blind", "excess"])
def test_a_batch_gives_the_numbers_of_single_calls(kind, method, single_calls, monkeypatch):
    monkeypatch.setattr("fftcls.inference.signal_batch._rows_to_check", lambda *_: [])
    data = {"blind": None, "excess": [36, 22, 15, 11]}.get(kind, DATA)
    models = family(uncertainties=KINDS.get(kind, RATES), data=data)
    scan = fftcls.scan(models, compute=["limit", "cls"], method=method)
    assert len(single_calls) <= 2
    assert scan.method == method
    assert np.isnan(scan.observed).all() == (kind == "blind")
    for row in [row for row, each in models.items() if each not in single_calls][3:5]:
        assert_is_the_single_call(scan, row, models[row], method)


def test_the_lower_edges_of_few_events_are_as_precise_as_they_say():
    def few(signal):
        channel = Channel(signal=signal, background=[0.006, 0.004], data=[0, 0])
        return Model(channel, [RATES[0], Rate("b", 1.3, samples="background")])

    test, precise = (fftcls.hypotest(few([0.6, 0.9]), rtol=rtol) for rtol in (1e-3, 1e-6))
    assert_agree(test.cls_expected, test.cls_expected_error, precise.cls_expected, 1e-6)


def test_the_band_of_cls_waits_and_falls_back_where_outcomes_are_discrete(single_calls):
    models = family(uncertainties=[Sideband("fakes", 25, samples="fakes")])
    scan = fftcls.scan(models, compute="cls", rtol=0.02)
    assert len(single_calls) < len(models)
    band, errors = scan.cls_expected, scan.cls_expected_error
    for row in (0, 7):
        test = fftcls.hypotest(models[row])
        assert np.abs(band[row] / test.cls_expected - 1).max() <= errors[row].max() + 1e-3


@pytest.mark.parametrize(
    ("signal", "keywords", "message"),
    [
        ([0, 0, 0, 0], {}, "there is no signal"),
        (TOP / 3, {"uncertainties": KINDS["free"]}, "nothing determines the free parameter"),
        (
            4 * TOP,
            {"uncertainties": [FreeNorm("norm", samples="top", bounds=(0.05, 3))]},
            "fitted at its bound",
        ),
    ],
)
def test_a_doubtful_point_is_reported_as_by_a_single_call(signal, keywords, message, single_calls):
    models = family(**keywords) | {5: model(signal, **keywords)}
    with pytest.warns(fftcls.FftclsWarning, match=f"point 5: .*{message}"):
        fftcls.scan(models, compute="cls", method="asymptotic")
    assert single_calls == [models[5]]


def test_a_possible_second_minimum_without_signal_is_left_to_single_calls(single_calls):
    one_sided = Rate("model", (1.5, 1.5), samples="fakes")
    models = family(uncertainties=[one_sided], data=[40, 22, 14, 10])
    with pytest.warns(fftcls.FftclsWarning, match="second minimum"):
        fftcls.scan(models, compute="cls", method="asymptotic")
    assert len(single_calls) == len(models)


def patched(seed):
    """Its signal has one-sided variations and a part in the staterror, as in a patchset."""
    rng = np.random.default_rng(seed)
    signal = rng.uniform(0.2, 1, 4) * rng.uniform(2, 25)

    def sample(name, yields, errors, *modifiers):
        staterror = {"name": "stat", "type": "staterror", "data": errors * yields}
        return {"name": name, "data": yields, "modifiers": [*modifiers, staterror]}

    def histosys(name, down, up):
        return {"name": name, "type": "histosys", "data": {"lo_data": down, "hi_data": up}}

    down, up = signal * rng.uniform(0.6, 1.05, (2, 4))
    of_signal = [
        {"name": "mu", "type": "normfactor", "data": None},
        {"name": "theory", "type": "normsys", "data": {"lo": rng.uniform(0.8, 1), "hi": 1.1}},
        histosys("resolution", down, up),
    ]
    samples = [
        sample(f"signal{seed}", signal, rng.uniform(0.05, 0.2), *of_signal),
        sample("top", TOP + FAKES, 0.08, histosys("scale", 0.9 * TOP + FAKES, 1.1 * TOP + FAKES)),
    ]
    return fftcls.load(
        {
            "channels": [{"name": "sr", "samples": samples}],
            "observations": [{"name": "sr", "data": DATA}],
            "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
            "version": "1.0.0",
        }
    )


@pytest.mark.filterwarnings("ignore::fftcls.FftclsWarning")
@pytest.mark.parametrize("method", ["asymptotic", "profile"])
def test_signals_with_their_own_variations_get_the_minima_and_warnings_of_single_calls(
    method, single_calls, monkeypatch
):
    models = {seed: patched(seed) for seed in range(FEWEST_POINTS)}
    with pytest.warns(fftcls.PrecisionWarning, match="second minimum"):
        scan = fftcls.scan(models, compute="cls", method=method)
    band = scan.cls_expected
    assert len(single_calls) <= 2
    monkeypatch.setattr("fftcls.scans.batches.FEWEST_POINTS", 1000)
    singly = fftcls.scan(models, compute="cls", method=method)
    assert_agree(scan.cls, scan.rel_error, singly.cls, singly.rel_error)
    assert_agree(band, scan.cls_expected_error, singly.cls_expected, singly.cls_expected_error)
    assert scan.warnings == singly.warnings
    assert "second minimum in 'resolution'" in scan.warnings[0]


def test_the_limits_of_such_signals_are_those_of_single_calls():
    models = [patched(seed) for seed in range(8)]
    batch = BatchedLimits(models, 0.95, checked_options("asymptotic", None, None, 0))
    rows = [row for row, limit in enumerate(batch.observed) if limit]
    assert len(rows) >= 2
    for row in rows:
        limit = fftcls.upper_limit(models[row], method="asymptotic")  # it must not warn
        assert_agree(*batch.observed[row], limit.observed, limit.rel_error)
        assert_agree(*batch.expected[row], limit.expected, limit.expected_error)


def test_each_worker_batches_its_share_of_the_points(single_calls):
    models = {n: model([1, 2, 0.2 * n, 4]) for n in range(2 * FEWEST_POINTS + 1)}
    options = {"compute": "cls", "method": "asymptotic"}
    with ThreadPoolExecutor(2) as pool:
        scan = fftcls.scan(models.get, masses=list(models), executor=pool, **options)
    assert not single_calls
    assert scan.cls == pytest.approx(fftcls.scan(models, **options).cls, rel=1e-6)


def test_one_odd_point_does_not_end_a_batch(single_calls):
    models = family() | {99: model([1, 2, 3, 4])}
    models[7] = model([1, 2, 3, 4], fakes=2 * FAKES)
    fftcls.scan(models, compute="cls", method="asymptotic")
    assert single_calls == [models[7]]


def test_a_point_on_another_background_is_not_taken_into_the_batch(single_calls):
    models = family() | {98: model([1, 2, 3, 4], fakes=2 * FAKES), 99: model([1, 2, 3, 4])}
    scan = fftcls.scan(models, compute="cls", method="asymptotic")
    assert single_calls == [models[98]]
    assert scan.cls[-2] == fftcls.hypotest(models[98], method="asymptotic").cls


@pytest.mark.parametrize(
    "change",
    [
        {"data": [36, 14, 11, 5]},
        {"data": None},
        {"fakes": FAKES + 1e-9},
        {"uncertainties": [RATES[0], Rate("top", (0.84, 1.21), samples="top")]},
        {"uncertainties": [*RATES, Shape("jes", up=TOP * 1.1, samples="top")]},
    ],
)
def test_only_the_signal_may_differ(change):
    usual = all_but_signals(model([1, 2, 3, 4], KINDS["shape"]))
    assert usual == all_but_signals(model([4, 0, 1, 1], KINDS["shape"]))
    changed = model([1, 2, 3, 4], **{"uncertainties": KINDS["shape"], **change})
    assert usual != all_but_signals(changed)


def test_no_new_field_of_a_model_escapes_the_comparison():
    """If this fails, add the field to `all_but_signals`, unless it changes no number."""
    classes = (parts.ChannelParts, parts.Sample, parts.BinFactors, parts.BinShifts)
    sizes = [len(dataclasses.fields(c)) for c in (*classes, correlated_shifts.CorrelatedShifts)]
    assert sizes == [17, 8, 1, 2, 6]


def test_each_limit_of_a_small_batch_is_checked_with_toys(single_calls):
    rates = [Rate("s", 1.3, samples="signal"), Rate("b", 3.0, samples="background")]
    models = {
        n: Model(Channel(signal=[3 + 0.1 * n, 2], background=[3, 2], data=[3, 2]), rates)
        for n in range(FEWEST_POINTS)
    }
    with pytest.warns(fftcls.PrecisionWarning, match="poor approximation") as given:
        fftcls.scan(models)
    assert not single_calls
    assert len(given) == 1
    # Toys put them about 5 % higher, which lies near the threshold for a few.
    assert int(re.search(r"and (\d+) more", str(given[0].message))[1]) >= 10
    with pytest.warns(fftcls.PrecisionWarning, match="poor approximation"):
        fftcls.upper_limit(models[0])


def test_the_unchecked_limits_of_a_large_batch_are_named_if_any_check_is_poor(monkeypatch):
    checked = []

    def check(batch, row):
        checked.append(row)
        return [POOR_APPROXIMATION] if len(checked) == 10 else []

    monkeypatch.setattr("fftcls.inference.signal_batch.MOST_CHECKED", 10)
    monkeypatch.setattr(BatchedLimits, "approximation_warnings", check)
    with pytest.warns(fftcls.PrecisionWarning):
        scan = fftcls.scan(family())
    assert len(set(checked)) == 10
    assert np.argmin(np.abs(np.log(scan.observed))) in checked
    first = min(set(range(FEWEST_POINTS)) - set(checked))
    [text] = [text for text in scan.warnings if "made at 10 of the 20 points" in text]
    assert text.startswith(f"points {first}; ")


def test_batches_work_with_a_checkpoint_workers_and_loaders(tmp_path, single_calls):
    models = family() | {99: model([1, 2, 3, 4], fakes=2 * FAKES)}
    options = {"compute": ["cls", "p0"], "method": "asymptotic"}
    wanted = fftcls.scan(models.get, masses=list(models), checkpoint=tmp_path / "saved", **options)
    assert len(single_calls) == len(models) + 1  # each p0, and one CLs
    resumed = fftcls.scan(models, checkpoint=tmp_path / "saved", **options)
    assert len(single_calls) == len(models) + 1
    with ThreadPoolExecutor(1) as pool:
        by_workers = fftcls.scan(models, executor=pool, compute="cls", method="asymptotic")
    assert single_calls[len(models) + 1 :] == [models[99]]
    with ThreadPoolExecutor(1) as pool:
        keywords = {"masses": list(models), "executor": pool, "method": "asymptotic"}
        loaded_by_workers = fftcls.scan(models.get, compute="cls", **keywords)
    assert single_calls[len(models) + 1 :] == [models[99]] * 2
    for scan in (resumed, by_workers, loaded_by_workers):
        assert np.array_equal(scan.cls_expected, wanted.cls_expected)
        assert np.array_equal(scan.cls, wanted.cls)
