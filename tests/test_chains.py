"""fftcls within a real coffea analysis, and on a real Dask cluster."""

import os
import warnings

import awkward as ak
import hist
import numpy as np
import pytest
import uproot

import fftcls

EDGES = [90, 105, 115, 125, 135, 150, 400]
JET_SCALES = {"nominal": 1.0, "jesUp": 1.05, "jesDown": 0.95}
SAMPLES = ["signal_120", "continuum", "top", "data"]


def coffea_output(folder):
    from coffea import processor
    from coffea.nanoevents import BaseSchema

    class Analysis(processor.ProcessorABC):
        def process(self, events):
            dataset = events.metadata["dataset"]
            h = (
                hist.Hist.new.StrCat([], name="region", growth=True)
                .StrCat([], name="systematic", growth=True)
                .Var(EDGES, name="mass")
                .Weight()
            )
            weight = np.ones(len(events)) if dataset == "data" else events.weight
            for label, scale in JET_SCALES.items():
                if label == "nominal" or dataset in ("top", "signal_120"):
                    jets = ak.sum(ak.values_astype(events.Jet_pt, "f8") * scale > 30, axis=1)
                    for region, chosen in {"sr": events.met > 40, "cr": events.met <= 40}.items():
                        keep = chosen & (jets >= 1)
                        h.fill(region, label, events.mass[keep], weight=weight[keep])
            return {dataset: {"mass": h, "events": len(events)}}

        def postprocess(self, accumulator):
            return accumulator

    fileset = {name: {"files": {str(folder / f"{name}.root"): "Events"}} for name in SAMPLES}
    executor = processor.IterativeExecutor(status=False)
    runner = processor.Runner(executor=executor, schema=BaseSchema, chunksize=1000)
    return runner(fileset, processor_instance=Analysis())


def read_directly(folder):
    channels, shapes = [], []
    for region, cut in {"sr": "met > 40", "cr": "met <= 40"}.items():

        def template(sample, label="nominal", cut=cut):
            return fftcls.fill(
                folder / f"{sample}.root",
                {"mass": EDGES},
                tree="Events",
                cut=f"{cut} && any(Jet_pt * {JET_SCALES[label]} > 30)",
                weight=None if sample == "data" else "weight",
            )

        channel = fftcls.Channel(
            name=region,
            signal={"signal_120": template("signal_120")},
            background={name: template(name) for name in ("continuum", "top")},
            data=template("data"),
            flow="fold",
        )
        channels.append(channel)
        for sample in ("signal_120", "top"):
            up, down = template(sample, "jesUp"), template(sample, "jesDown")
            shapes.append(fftcls.Shape("jes", up=up, down=down, samples=sample, channels=region))
    return fftcls.Model(channels, shapes)


def test_a_coffea_processor_ends_in_the_same_limit_as_the_events(fixtures):
    pytest.importorskip("coffea")
    from_coffea = fftcls.from_hist(
        coffea_output(fixtures / "ntuples"),
        keys=("process", "mass"),
        region="region",
        variation="systematic",
        signal="signal_120",
        background=["continuum", "top"],
        data="data",
        flow="fold",
    )
    one, other = (
        fftcls.upper_limit(fftcls.Model(model, fftcls.MCStats()))
        for model in (from_coffea, read_directly(fixtures / "ntuples"))
    )
    assert "jes" in from_coffea.parameters
    assert [one.observed, *one.expected] == pytest.approx([other.observed, *other.expected], 1e-5)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    loopback = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=loopback,
            local_directory=str(tmp_path_factory.mktemp("dask")),
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_events_read_on_a_cluster(client, fixtures, monkeypatch):
    monkeypatch.chdir(fixtures / "ntuples")  # not the folder of the workers
    options = {"axes": {"mass": EDGES}, "tree": "Events", "cut": "met > 30"}
    there, here = (
        fftcls.fill("*.root", **options, executor=client),
        fftcls.fill("*.root", **options),
    )
    assert here.values().all()
    assert np.array_equal(there.view(flow=True), here.view(flow=True))
    with pytest.raises(fftcls.InputError, match=r"data\.root.*no branch 'weight'"):
        fftcls.fill("*.root", **options, weight="weight", executor=client)


@pytest.mark.parametrize("loses_a_worker", [False, True])
def test_a_scan_on_a_cluster_equals_a_serial_one(client, fixtures, tmp_path, loses_a_worker):
    card, mark, own_process = fixtures / "cards" / "shapes.txt", tmp_path / "lost", os.getpid()

    def model(mass):
        if loses_a_worker and mass == 95 and os.getpid() != own_process and not mark.exists():
            mark.touch()
            os._exit(1)
        if mass == 100:
            warnings.warn("a doubt", RuntimeWarning, stacklevel=1)
        return fftcls.load(card, mass=mass).frozen("autoMCStats")

    results, compute = [], "limit" if loses_a_worker else ["cls", "p0"]
    for executor in (None, client):
        with pytest.warns(RuntimeWarning, match="point 100: a doubt"):
            result = fftcls.scan(model, masses=[90, 95, 100], compute=compute, executor=executor)
        results.append(result)
    here, there = results
    assert mark.exists() == loses_a_worker
    assert not there.failures
    for name in ("observed", "expected") if loses_a_worker else ("cls", "cls_expected", "p0"):
        assert getattr(there, name) == pytest.approx(getattr(here, name), rel=1e-9)


def test_the_virtual_arrays_of_coffea_can_be_filled(fixtures):
    nanoevents = pytest.importorskip("coffea.nanoevents")
    path = fixtures / "ntuples" / "top.root"
    with uproot.open(path) as file:
        factory = nanoevents.NanoEventsFactory.from_root(
            file, treepath="Events", schemaclass=nanoevents.BaseSchema, mode="virtual"
        )
        options = {"axes": {"sum(Jet_pt)": EDGES}, "weight": "weight", "chunk_size": 400}
        h = fftcls.fill(factory.events(), **options)
    assert h.values().all()
    assert np.array_equal(h.view(), fftcls.fill(path, **options).view())
