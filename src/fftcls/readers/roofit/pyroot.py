"""ROOT itself, imported late and kept quiet, and the RooWorkspaces that it reads."""

from __future__ import annotations

import importlib
import math
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise, product
from typing import Any

import numpy as np

from fftcls.arrays import Floats
from fftcls.errors import FftclsError, InputError, listed
from fftcls.histograms.binning import Axis
from fftcls.readers.paths import absolute

_OUTPUT = 1  # the file descriptor
_ONE_AT_A_TIME = threading.RLock()  # RooFit is not thread-safe, and output belongs to the process


def import_root(place: str, without: str) -> Any:
    """The module ROOT. `without` says what else one can do if it is missing."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # its wheel announces that it is new
            return importlib.import_module("ROOT")
    except ImportError as error:
        raise InputError(
            f"{place}: reading a RooWorkspace needs PyROOT, which cannot be imported ({error}). "
            f"Install it with pip install 'fftcls[root]', or set up ROOT. {without}"
        ) from None


@contextmanager
def calling(root: Any, place: str, task: str) -> Iterator[None]:
    """Keep what ROOT prints off the output, and turn its exceptions into one message."""
    with _ONE_AT_A_TIME, _silenced(root), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning)  # PyROOT's form of its log
        try:
            yield
        except (FftclsError, MemoryError, Warning):
            raise
        except Exception as error:
            cause = (str(error).strip().splitlines() or [type(error).__name__])[-1].strip()
            raise InputError(f"{place}: ROOT cannot {task} ({cause:.200}).") from error


def read_workspace(root: Any, path: str, key: str) -> Any:
    """To be called within `calling`."""
    with root.TDirectory.TContext():  # the user's current directory stays current
        file = root.TFile.Open(absolute(path))
        try:
            _require_known_classes(root, file, path)
            workspace = file.Get(key)
            if not workspace:
                raise InputError(f"{path}: ROOT cannot read {key!r}. Copy or write the file again.")
            root.SetOwnership(workspace, True)
        finally:
            file.Close()
    return workspace


def components(pdf: Any, classname: str) -> list[Any]:
    return [each for each in pdf.getComponents() if each.InheritsFrom(classname)]


def in_bins(
    density: Callable[[], float], observables: Sequence[Any], axes: Sequence[Axis]
) -> Floats:
    """The density at the centre of each bin times its volume, with the last axis fastest."""
    values = []
    for cell in product(*(pairwise(np.asarray(axis.edges).tolist()) for axis in axes)):
        for observable, (low, high) in zip(observables, cell, strict=True):
            observable.setVal((low + high) / 2)
        values.append(density() * math.prod(high - low for low, high in cell))
    return np.array(values)


def _require_known_classes(root: Any, file: Any, path: str) -> None:
    """ROOT would crash on them, or compile the code that the workspace brings along."""
    unknown = []
    for info in file.GetStreamerInfoList() or ():
        known = root.TClass.GetClass(info.GetName(), True, True)
        if known and not known.HasDictionary() and known.InheritsFrom("RooAbsArg"):
            unknown.append(info.GetName())
    if unknown:
        raise InputError(
            f"{path}: its RooWorkspace has objects of the classes {listed(unknown)}, which this "
            "ROOT does not know. In Python, load their library first (ROOT.gSystem.Load), or "
            "save the shapes as histograms."
        )


@contextmanager
def _silenced(root: Any) -> Iterator[None]:
    """RooFit writes straight to the process's output, past `sys.stdout`. Errors stay visible."""
    if sys.stdout is not None:
        sys.stdout.flush()
    root.std.cout.flush()
    with open(os.devnull, "wb") as sink, ExitStack() as restore:
        original = os.dup(_OUTPUT)
        restore.callback(os.close, original)
        restore.callback(os.dup2, original, _OUTPUT)
        restore.callback(root.std.cout.flush)
        os.dup2(sink.fileno(), _OUTPUT)
        yield
