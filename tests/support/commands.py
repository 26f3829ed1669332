"""Run commands in this process, in a scratch folder that has a copy of the fixtures."""

import io
import json
import shlex
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import uproot

from fftcls.cli import main

CARD = "fixtures/cards/counting.txt"
WORKSPACE = "fixtures/cards/workspace.json"
PATCHSET = "fixtures/cards/patchset.json"
LEP = "fixtures/lep.root --channel tau --signal 'higgs{mass}' --background 'bkg_*' --data data"
ROLES = "--signal s --background b --data d"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch, fixtures):
    for source in fixtures.rglob("*.*"):
        copy = tmp_path / "fixtures" / source.relative_to(fixtures)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if source.is_file():
            copy.write_bytes(source.read_bytes())
    monkeypatch.chdir(tmp_path)


class Done(NamedTuple):
    status: int
    out: str
    err: str


def run(command):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = main(shlex.split(command))
    return Done(status, out.getvalue(), err.getvalue())


def answer(command):
    done = run(f"{command} --json")
    assert done.status == 0, done.err
    return json.loads(done.out)


def refusal(command):
    """The one line of an error."""
    done = run(command)
    assert done.status in (1, 2)
    assert done.out == ""
    (line,) = done.err.splitlines()
    assert line.startswith("fftcls: error: ")
    return line


def write(path, **templates):
    """A ROOT file with the histograms s, b and d, unless they are replaced."""
    Path(path).parent.mkdir(exist_ok=True)
    with uproot.recreate(path) as file:
        for name, given in ({"s": [1, 3], "b": [4, 1], "d": [5, 1]} | templates).items():
            values, edges = given if isinstance(given, tuple) else (given, range(len(given) + 1))
            file[name] = np.array(values, float), np.array(edges, float)
