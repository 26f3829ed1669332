"""Telling files apart, reading them however they were saved, and combining them."""

import gzip
import json
import pickle
import re

import jsonpatch
import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from support.cards import HEADER, counting, fingerprint, modifier, workspace, write, yields

import fftcls
from fftcls import InputError, InputWarning
from fftcls.readers.file_kinds import kind_of
from fftcls.readers.loading import load_without_signal
from fftcls.readers.text_files import read_json

SAVED_AS = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Latin-1": lambda text: text.replace(" ", "\xa0").encode("latin-1"),
    "tabs": lambda text: re.sub(" +", "\t", text).encode(),
    "non-breaking spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "indented": lambda text: ("\n\n" + text).replace("\n", "\n  ").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip of UTF-16": lambda text: gzip.compress(text.encode("utf-16")),
}


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("kind", ["datacard", "workspace"])
def test_files_as_people_save_them(tmp_path, kind, form):
    text = json.dumps(workspace(modifier("größe", "normfactor")), indent=1, ensure_ascii=False)
    if kind == "datacard":
        text = f"imax 2 \n{HEADER}# ±5 µb\x85 and more\nx lnN 2 - - -\n"
    (saved := tmp_path / "saved").write_bytes(SAVED_AS[form](text))
    assert kind_of(saved) == kind
    assert fingerprint(fftcls.load(saved)) == fingerprint(fftcls.load(write(tmp_path, text)))


def test_typographic_dashes(tmp_path):
    typed = counting(tmp_path, "x trG \u22120.1 \u2013 \u2014 0.2")
    assert fingerprint(typed) == fingerprint(counting(tmp_path, "x trG -0.1 - - 0.2"))


def test_kinds(fixtures, tmp_path):
    assert kind_of(fixtures / "lep.root") == "root"
    assert kind_of(fixtures / "cards/patch.json") == "patch"
    assert kind_of(fixtures / "cards/patchset.json") == "patchset"
    assert kind_of(fixtures / "cards") == "folder"
    assert kind_of(write(tmp_path, {"sr": {"top": {"uhi_schema": 1}}})) == "uhi"
    for title in ("rooted in a sideband", "[v2] a title", "{draft}"):
        assert kind_of(write(tmp_path, f"{title}\n{HEADER}", "card.json")) == "datacard"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b"a shopping list", "not a ROOT file, a datacard or a workspace"),
        (b"\x89PNG\0\0\0", "binary file"),
        (b"root\0\0\0\0", "truncated or damaged"),
        (b"[]", "a JSON patch.*--patch"),
        (b'// a comment\n{"channels": []}', "line 1, column 1: not valid JSON"),
        (b'{"a": 1}', "no 'channels'"),
        (b'{"channels":\n [1,]}', "line 2, column 5: not valid JSON"),
        (b'{"channels": 1, "channels": 2}', "the key 'channels' twice"),
        (gzip.compress(HEADER.encode())[:-9], "gzip file is damaged"),
        (HEADER.encode("utf-16")[:-1], "not valid utf-16"),
    ],
    ids=range(11),
)
def test_other_files_are_refused(tmp_path, content, message):
    (path := tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=f"file.*{message}"):
        fftcls.load(path)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"lost\.txt: cannot read the file"):
        fftcls.load(tmp_path / "lost.txt")


def test_brackets_in_names_are_not_nesting(tmp_path):
    value = {'\\"[' * 200 + "\\": ["]" * 200]}
    assert read_json(write(tmp_path, value)) == value


def test_a_rewritten_file_is_read_anew(tmp_path):
    for count in (11, 12):
        document = workspace()
        document["observations"][0]["data"][0] = count
        assert fftcls.load(write(tmp_path, document)).channels[0].data[0] == count


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("counting.txt", {"patch": "p.json"}, "'patch' applies to workspaces only"),
        ("counting.txt", {"point": "a"}, "'point' applies to workspaces only"),
        ("counting.txt", {"measurement": "a"}, "'measurement' applies to workspaces only"),
        ("counting.txt", {"keywords": {"YEAR": 1}}, r"no 'shapes' line uses \$YEAR"),
        ("shapes.txt", {"keywords": {"MASS": 95}}, "Give it as the mass"),
        ("shapes.txt", {"mass": "95"}, "finite number"),
        ("workspace.json", {"mass": 125}, "'mass' applies to datacards only"),
        ("workspace.json", {"point": "a"}, "needs a patchset"),
    ],
)
def test_options_that_do_not_apply(fixtures, name, options, message):
    with pytest.raises(InputError, match=message):
        fftcls.load(fixtures / "cards" / name, **options)


def test_a_mass_that_changes_nothing_is_a_label(tmp_path):
    with pytest.warns(InputWarning, match="only labels the result"):
        assert counting(tmp_path, "", mass=125.25)._mass == 125.25
    assert fftcls.load(write(tmp_path, HEADER, "m125.25.txt"), mass=125.25)._mass == 125.25


def test_a_control_region_joins_a_search(fixtures):
    search, control = fixtures / "cards/counting.txt", fixtures / "cards/control.txt"
    model = pickle.loads(pickle.dumps(fftcls.load(search, control)))
    assert list(model.parameters) == ["lumi", "eff_e", "top_xs", "n_fakes"]
    assert yields(model, 0, top_xs=1, n_fakes=6) == approx([2.88, 2.58, 62.1])
    assert model._sources == (str(search), str(control))
    with pytest.raises(InputError, match="there is no signal"):
        fftcls.load(control)
    with pytest.raises(InputError, match="given twice"):
        fftcls.load(search, fixtures / "cards/../cards/counting.txt")


def test_cards_share_constraints_formulas_and_freezes(tmp_path):
    one = write(tmp_path, HEADER + "k rateParam a bkg 3\nf rateParam b bkg 2*@0 m", "one.txt")
    body = "k param 1 0.1\nm rateParam a bkg 0.5\nnuisance edit freeze m"
    two = write(tmp_path, HEADER + body, "two.txt")
    model = fftcls.load(one, two)
    assert [c.name for c in model.channels] == ["one_a", "one_b", "two_a", "two_b"]
    assert yields(model, 0, k=1.2) == approx([6, 10, 2.5, 10])
    assert dict(model.parameters) == dict(fftcls.load(two, one).parameters)
    assert model.parameters["m"].fixed


def test_per_bin_parameters_stay_with_their_file(fixtures, tmp_path):
    document = workspace(modifier("stat", "staterror", [1, 2]), modifier("free", "shapefactor"))
    model = fftcls.load(write(tmp_path, document, "a.json"), write(tmp_path, document, "b.json"))
    names = {f"{name}[{i}]" for name in ("a_stat", "b_stat", "free") for i in (0, 1)}
    assert set(model.parameters) == names

    card = fixtures / "cards/shapes.txt"
    twin = write(tmp_path, card.read_text().replace("..", str(fixtures)), card.name)
    single, double = fftcls.load(card, mass=95), fftcls.load(card, twin, mass=95)
    assert len(double.parameters) - 4 == 2 * (len(single.parameters) - 4)
    assert "prop_binch2_four_jet_bin0" in double.parameters


def test_a_card_and_a_workspace_combine(tmp_path):
    card = write(tmp_path, HEADER + "x lnN - 1.5 - -")
    shared = workspace(modifier("x", "normsys", {"lo": 0.9, "hi": 1.1}))
    model = fftcls.load(card, write(tmp_path, shared, "ws.json"))
    assert yields(model, 2, x=1) == approx([11.5, 16, 15, 28])
    clashing = write(tmp_path, workspace(modifier("x", "normfactor")), "ws.json")
    with pytest.raises(InputError, match=r"ws\.json.*'x' is defined in another way at .*line 7"):
        fftcls.load(card, clashing)


def test_the_mass_stands_in_paths(tmp_path):
    for mass, signal in ((90, 2.0), (92.5, 4.0)):
        document = workspace()
        document["channels"][0]["samples"][0]["data"] = [signal, signal]
        write(tmp_path, document, f"m{mass}.json")
        write(tmp_path, HEADER, f"m{mass}.txt")
    light, heavy = fftcls.scan(tmp_path / "m{mass}.json", masses=[90, 92.5]).observed
    assert light == approx(2 * heavy, rel=2e-3)
    assert fftcls.load(tmp_path / "m{mass}.txt", mass=92.5)._sources[0].endswith("m92.5.txt")
    with pytest.raises(InputError, match="give a mass"):
        fftcls.load(tmp_path / "m{mass}.txt")


def test_a_workspace_and_its_patches_may_be_objects(fixtures):
    folder = fixtures / "cards"
    document, patch, patchset = (
        json.loads((folder / f"{name}.json").read_text())
        for name in ("workspace", "patch", "patchset")
    )
    before = json.dumps([document, patch, patchset])
    by_path = fftcls.load(folder / "workspace.json", patch=folder / "patch.json")
    for given in (patch, [patch], folder / "patch.json", jsonpatch.JsonPatch(patch)):
        assert fingerprint(fftcls.load(document, patch=given)) == fingerprint(by_path)
    by_path = fftcls.load(
        folder / "workspace.json", patch=folder / "patchset.json", point=(400, 100)
    )
    model = fftcls.load(document, patch=patchset, point=(400, 100))
    assert fingerprint(model) == fingerprint(by_path)
    assert model._sources == ()
    assert json.dumps([document, patch, patchset]) == before
    with pytest.raises(InputError, match="needs a patch"):
        fftcls.load(document)
    assert len(load_without_signal(document).channels) == len(model.channels)


def test_a_dict_may_hold_arrays_and_is_checked_like_a_file(tmp_path):
    document = workspace()
    document["observations"][0]["data"] = np.array([11, 19])
    document["channels"][0]["samples"][0]["data"] = (np.float32(2), 3)
    assert fingerprint(fftcls.load(document)) == fingerprint(fftcls.load(workspace()))
    names = [c.name for c in fftcls.load(document, workspace(), write(tmp_path, HEADER)).channels]
    assert names == ["workspace1_sr", "workspace2_sr", "a", "b"]
    with pytest.raises(InputError, match="given twice"):
        fftcls.load(document, document)
    document["channels"].append(document)
    with pytest.raises(InputError, match=r"the workspace: .*nesting"):
        fftcls.load(document)


def test_a_path_may_start_at_home(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    path = write(tmp_path, HEADER)
    assert fingerprint(fftcls.load("~/card.txt")) == fingerprint(fftcls.load(path))
    write(tmp_path, HEADER, "90.txt")
    fftcls.scan("~/{mass}.txt", masses=[90], checkpoint="~/points")
    assert (tmp_path / "points").exists()
