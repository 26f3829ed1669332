"""Finding the files that HistFactory's XML names, and reading their histograms.

HistFactory takes relative paths from the working directory, which is mostly the folder above that
of the XML files. So they are sought from the working directory, and then from the folder of the
top-level file and the folders above it.
"""

from __future__ import annotations

import os
from contextlib import ExitStack, suppress
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.errors import InputError
from fftcls.histograms.binning import Axis
from fftcls.histograms.root_histogram import root_bins, root_contents
from fftcls.model.validation import require_finite
from fftcls.readers.histfactory.histfactory_model import HistFactoryModel
from fftcls.readers.histfactory.xml_elements import Element, parse_xml
from fftcls.readers.root.rootfile import RootFile, join, without_flow
from fftcls.readers.text_files import read_text

_FOLDERS_ABOVE = 4  # TRExFitter and HistFitter put their XML two folders down
_LARGEST = 1e100  # so that squares do not overflow


class Location(NamedTuple):
    """Where histograms lie. An element inherits it from the one that it stands in."""

    file: str = ""
    folder: str = ""

    def within(
        self, element: Element, file: str = "InputFile", folder: str = "HistoPath"
    ) -> Location:
        given = element.attributes
        return Location(given.get(file, "").strip() or self.file, given.get(folder, self.folder))


class Bins(NamedTuple):
    """A histogram without its flow bins, with the last axis running fastest."""

    values: Floats
    variances: Floats
    shape: tuple[int, ...]
    axes: tuple[Axis, ...]  # empty if they do not describe these bins one by one
    in_flow: float  # the absolute content of the flow bins
    place: str


class Files(ExitStack):
    """Keeps the ROOT files open until it is closed, and lists all that it read as sources."""

    def __init__(self, model: HistFactoryModel) -> None:
        super().__init__()
        self._model = model
        own = PurePath(os.path.abspath(model.path)).parent
        self._folders = ["", *map(str, [own, *own.parents][: _FOLDERS_ABOVE + 1])]
        self._open: dict[str, RootFile] = {}

    def channel(self, element: Element) -> Element:
        """The outermost element of the file that an <Input> names."""
        path = self._find(element.text, element)
        return parse_xml(read_text(path), path)

    def histogram(self, element: Element, where: Location, attribute: str = "HistoName") -> Bins:
        key = join(where.folder.strip("/"), element.required(attribute))
        if not where.file:
            element.fail("names no file for its histogram. Give it, or its channel, an InputFile.")
        try:
            file = self._root_file(where.file, element)
            place = f"{element.place}: {file.path}: {key!r}"
            everything, variances, axes = _contents(file, key, place)
        except InputError as error:
            if str(error).startswith(element.place):
                raise
            raise InputError(f"{element.place}: {error}") from None
        if file.is_stored_twice(key):
            message = "it is stored twice, and the newest is used. Write each name once."
            self._model.warn("stored twice", place, message)
        values = without_flow(everything)
        if tuple(axis.size for axis in axes) != values.shape:
            axes = ()
        require_finite(values.ravel(), place, axes)
        if not np.abs(values).max(initial=0) < _LARGEST:
            raise InputError(f"{place}: it has a bin beyond {_LARGEST:g}. Check how it was filled.")
        in_flow = float(np.abs(everything).sum() - np.abs(values).sum())
        return Bins(
            values.ravel(), without_flow(variances).ravel(), values.shape, axes, in_flow, place
        )

    def note_unopened(self, element: Element, where: Location) -> None:
        """List a file of blind data among the inputs, which no output may replace."""
        if where.file and where.file not in self._open:
            with suppress(InputError):  # a blind run needs no data, so they may well be missing
                self._find(where.file, element)

    def _root_file(self, name: str, element: Element) -> RootFile:
        if name not in self._open:
            self._open[name] = self.enter_context(RootFile(self._find(name, element)))
        return self._open[name]

    def _find(self, name: str, element: Element) -> str:
        if "://" in name:
            element.fail(f"names the remote file {name!r}. Copy it here, and correct the path.")
        expanded = os.path.expandvars(os.path.expanduser(name))  # as ROOT does
        found = self._matches(expanded)
        if not found and os.path.isabs(expanded):
            found = self._moved(expanded, element)
        if not found:
            element.fail(
                f"names {name!r}, but there is no such file: not from the working directory, nor "
                f"from the folder of {self._model.path} or those above it. Correct the path, or "
                "run fftcls where hist2workspace would be run."
            )
        folder, path = found[0]
        if others := [each for _, each in found if not os.path.samefile(each, path)]:
            message = (
                f"it is taken as {os.path.abspath(path)}, but it could also mean {others[0]}. "
                "HistFactory starts from the working directory."
            )
            self._model.warn("two files", f"{element.place}, {name!r}", message)
        # The other files of this model most likely start from the same folder.
        if not os.path.isabs(expanded):
            self._folders.sort(key=lambda each: each != folder)
        self._model.sources.append(path)
        return path

    def _matches(self, name: str) -> list[tuple[str, str]]:
        """Each folder from which the name is a file, with the path of that file."""
        paths = ((folder, os.path.join(folder, name)) for folder in self._folders)
        return [(folder, _tidy(path)) for folder, path in paths if os.path.isfile(path)]

    def _moved(self, name: str, element: Element) -> list[tuple[str, str]]:
        """An absolute path from another machine: the longest end of it that exists here."""
        steps = PurePath(name).parts[1:]
        for first in range(max(len(steps) - 2 * _FOLDERS_ABOVE, 0), len(steps)):
            if found := self._matches(os.path.join(*steps[first:])):
                message = f"there is no such file, so {found[0][1]} is taken in its place."
                self._model.warn("moved file", f"{element.place}, {name!r}", message)
                return found
        return []


def _tidy(path: str) -> str:
    # Past a symbolic link, ".." is not the folder that its name suggests.
    return path if ".." in PurePath(path).parts else os.path.normpath(path)


def _contents(file: RootFile, key: str, place: str) -> tuple[Floats, Floats, tuple[Axis, ...]]:
    """Values and variances by position, with flow bins, and the axes."""
    if (bins := file.th1(key, with_axis=True)) is not None:
        return bins.values, bins.variances, (Axis(bins.edges, title=bins.title),)
    template = file.template(key)
    return *root_contents(template, place), root_bins(template, place)[2]
