"""What users rely on stays for good: add to these lists, but never change or remove an entry."""

import inspect
from operator import attrgetter

import pytest
from support.commands import CARD, PATCHSET, answer, scratch

import fftcls
from fftcls.cli.parser import _flags, _parser

__all__ = ["scratch"]

METHOD = "method='profile', rtol=0.001, toys=None, seed=0"
ANY_SAMPLE = "samples='*', channels='*', group=None"
BACKGROUND = "samples='background', channels='*', group=None"
SIGNATURES = {
    "Channel": "*, name='channel', signal=None, background, data=None, flow='drop', clip=False",
    "UnbinnedChannel": "*, name='channel', signal=None, background, events=None, range=None",
    "Model": "channels, uncertainties=()",
    "Model.frozen": "self, *names",
    "Model.blinded": "self",
    "Rate": f"name, factor, *, {ANY_SAMPLE}",
    "Shape": f"name, *, {ANY_SAMPLE}, up=None, down=None",
    "Sideband": f"name, count, *, {BACKGROUND}",
    "FreeNorm": f"name, *, {BACKGROUND}, start=1.0, bounds=(0.0, inf)",
    "MCStats": "*, channels='*', threshold=10, include_signal=False",
    "read_root": "paths, *, signal, background, data=None, channel=None, flow='drop', clip=False, "
    "mass=None, shapes=False",
    "load": "path, *more, mass=None, patch=None, point=None, measurement=None, keywords=None",
    "from_hist": "histograms, *, signal, background, data=None, process='process', region=None, "
    "variation=None, nominal='nominal', keys=None, select=None, flow='drop', clip=False",
    "fill": "events, axes, *, tree=None, cut=None, weight=None, scale=1.0, chunk_size=200000, "
    "executor=None",
    "hypotest": f"model, mu=1.0, *, {METHOD}",
    "upper_limit": f"model, cl=0.95, *, {METHOD}",
    "discovery": f"model, mu=1.0, *, {METHOD}",
    "scan": "points, *, masses=None, patches=None, only=None, axes=None, compute='limit', mu=1.0, "
    f"cl=0.95, {METHOD}, executor=None, checkpoint=None, progress=None",
    "read_result": "path",
    "LimitResult.to_root": "self, path",
    "LimitResult.to_json": "self, path",
    "LimitResult.to_csv": "self, path",
    "LimitResult.to_dict": "self",
    "event_pdf": "model, mu=1.0",
    "EventPDF.pdf": "self, hypothesis",
    "EventPDF.to_hist": "self, hypothesis, bins=100",
    "ensemble_pdf": "rho1, events, *, rtol=0.001",
    "plot.cls": "result, ax=None",
    "plot.exclusion": "scan, ax=None",
    "plot.limits": "scan, ax=None",
    "plot.p0": "scan, ax=None",
    "plot.pulls": "result, ax=None, *, most=20",
    "plot.rho1": "source, ax=None, *, channel=None",
    "plot.s_over_b": "source, ax=None, *, channel=None",
    "plot.statistic": "result, ax=None",
    "plot.templates": "model, ax=None, *, channel=None",
}
BASES = {
    "FftclsError": (Exception,),
    "InputError": (fftcls.FftclsError, ValueError),
    "FitError": (fftcls.FftclsError, RuntimeError),
    "FftclsWarning": (UserWarning,),
    "InputWarning": (fftcls.FftclsWarning,),
    "PrecisionWarning": (fftcls.FftclsWarning,),
}

EVERY_RESULT = "method rel_error options inputs warnings"
ONE_MODEL = f"{EVERY_RESULT} q_obs converged fits"
JSON_KEYS = {
    "HypotestResult": f"{ONE_MODEL} mu cls clsb clb p0 cls_expected",
    "LimitResult": f"{ONE_MODEL} cl observed expected",
    "DiscoveryResult": f"{ONE_MODEL} mu p0 significance mu_hat median_significance p_3sigma "
    "p_5sigma",
    "ScanResult": f"{EVERY_RESULT} axes points names cl mu observed expected cls cls_expected p0 "
    "significance excluded excluded_expected excluded_points failures",
}
FIT_KEYS = "mu converged names values errors pulls widths"
WRITERS = "to_root to_json to_csv to_dict"

INPUT_FLAGS = """
    --json --plot --signal --background --data --channel --flow --clip -m --mass
    --rate --shapes --mc-stats --free --sideband --freeze --keyword --patch --point --measurement
    --edges --tree --cut --weight --scale --process --region --variation --nominal --keys --select
    -j --jobs --scheduler
"""
CALCULATION_FLAGS = f"{INPUT_FLAGS} --blind --method --rtol --toys --seed -o --output"
FLAGS = {
    "limit": f"{CALCULATION_FLAGS} --cl",
    "cls": f"{CALCULATION_FLAGS} --mu",
    "discovery": f"{CALCULATION_FLAGS} --mu",
    "scan": f"{CALCULATION_FLAGS} --cl --mu --compute --only --axes --checkpoint",
    "inspect": INPUT_FLAGS,
}


def words(text):
    return set(text.split())


def attributes(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))[1:-1]


def test_names():
    pinned = {name.partition(".")[0] for name in (*SIGNATURES, *BASES, *JSON_KEYS)}
    assert set(dir(fftcls)) == {*fftcls.__all__, "plot"} == {*pinned, "__version__"}
    plots = {name for name in SIGNATURES if name.startswith("plot.")}
    assert {f"plot.{name}" for name in fftcls.plot.__all__} == plots


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    assert arguments(attrgetter(name)(fftcls)) == SIGNATURES[name]


@pytest.mark.parametrize("name", BASES)
def test_errors_and_warnings(name):
    assert getattr(fftcls, name).__bases__ == BASES[name]


@pytest.mark.parametrize(
    ("kind", "command", "beyond_json"),
    [
        ("HypotestResult", f"cls {CARD}", "q_b q_sb rho1"),
        ("LimitResult", f"limit {CARD}", "q_b q_sb rho1 curve"),
        ("DiscoveryResult", f"discovery {CARD}", "q_b q_sb rho1"),
        ("ScanResult", "scan fixtures/cards/shapes.txt --mass 105", ""),
    ],
)
def test_json_keys_and_attributes_of_results(kind, command, beyond_json):
    printed = answer(f"{command} -o result.root")
    result = fftcls.read_result("result.root")
    assert type(result) is getattr(fftcls, kind)
    assert set(printed) == set(result.to_dict()) == words(JSON_KEYS[kind])
    assert attributes(result) == words(f"{JSON_KEYS[kind]} {WRITERS} {beyond_json}")
    assert set(printed["options"]) >= words("method rtol toys seed")


def test_what_results_and_models_hold():
    model = fftcls.load(CARD)
    limit = fftcls.upper_limit(model)
    assert set(limit.fits) == {"b", "sb"}
    assert set(fftcls.discovery(model).fits) == {"b", "best"}
    assert attributes(limit.fits["b"]) == set(limit.to_dict()["fits"]["b"]) == words(FIT_KEYS)
    assert attributes(limit.curve) == words("mu cls clsb clb cls_expected")
    assert attributes(limit.rho1["ee"]) == words("llr b sb data pdf to_hist")
    assert attributes(model) == words("channels parameters frozen blinded")
    assert attributes(model.parameters["lumi"]) == words(
        "name constraint start low high fixed groups"
    )


def test_methods_of_an_ensemble_pdf():
    total = fftcls.ensemble_pdf(([1.0], [1.0]), events=1.0)
    found = {name: arguments(getattr(total, name)) for name in attributes(total)}
    assert found == {"cdf": "value", "sf": "value", "to_hist": "bins=200, range=None"}


def test_json_keys_of_inspect():
    model = answer(f"inspect {CARD}")
    channel, parameter = model["channels"][0], model["parameters"][0]
    assert set(model) == words("channels parameters mass inputs warnings")
    assert set(channel) == words("name samples data doubts")
    assert set(channel["samples"][0]) == words("name is_signal yields")
    assert set(parameter) == words("name start low high fixed constraint groups")
    assert set(parameter["constraint"]) == words("kind mean sigma sigma_up")
    for path, key, keys in [
        ("fixtures/lep.root", "objects", "name class bins sum"),
        ("fixtures/ntuples/data.root", "objects", "name class entries branches"),
        (PATCHSET, "points", "name values"),
    ]:
        listing = answer(f"inspect {path}")
        assert (set(listing), set(listing[key][0])) == ({key, "inputs"}, words(keys))


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    assert set(_flags(_parser(command))) == words(FLAGS[command])
