"""The histograms that a card's `shapes` lines point to."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.errors import InputError
from fftcls.histograms.binning import Axis
from fftcls.histograms.root_histogram import root_bins, root_contents
from fftcls.model.validation import require_finite
from fftcls.readers.datacard.card import Card, Row
from fftcls.readers.datacard.nuisances import POI
from fftcls.readers.root.rootfile import RootFile, without_flow

if TYPE_CHECKING:
    from fftcls.readers.roofit.roofit_shapes import ShapeWorkspace

DATA = "data_obs"
PLACEHOLDERS = ("PROCESS", "CHANNEL", "SYSTEMATIC", "MASS")

_BINNING_LOSS = 1e-3  # of a density's integral, from which a warning says that its bins are coarse


class Histogram(NamedTuple):
    """A template's bins by position, without flow bins."""

    values: Floats
    variances: Floats
    axes: tuple[Axis, ...]  # empty if they do not describe these bins one by one
    in_flow: float  # the absolute content of the flow bins
    place: str
    roofit_class: str = ""  # if it comes from a RooWorkspace
    norm: float | None = None  # if it is a density, which sums to 1: the factor on the card's rate


class Templates(ExitStack):
    """Finds and reads templates, and keeps their files open until it is closed."""

    def __init__(self, card: Card, keywords: Mapping[str, str]) -> None:
        super().__init__()
        self.card, self.keywords = card, keywords
        self.files: dict[str, RootFile] = {}  # by the name in the card
        self.workspaces: dict[tuple[str, str], ShapeWorkspace] = {}  # by file and key
        self.blind_files: list[str] = []  # not opened, but inputs that no output may replace
        # Longest first, and with no word boundary: cards write $PROCESS_$SYSTEMATIC.
        names = sorted({*PLACEHOLDERS, *keywords}, key=len, reverse=True)
        self._placeholder = re.compile(rf"\$({'|'.join(map(re.escape, names))})")

    def line_for(self, channel: str, process: str) -> Row | None:
        """The `shapes` line that applies, or None where the card's own numbers do."""
        if row := self._most_specific_line(channel, process):
            return None if row.words[3] == "FAKE" else row
        if self.card.shapes:
            raise InputError(
                f"{self.card.path}: no 'shapes' line covers process {process!r} in channel "
                f"{channel!r}. Add one, or 'shapes * {channel} FAKE' for a counting channel."
            )
        return None

    def _most_specific_line(self, channel: str, process: str) -> Row | None:
        keys = (process, channel), ("*", channel), (process, "*"), ("*", "*")
        return next(filter(None, map(self.card.shapes.get, keys)), None)

    def note_blind_data(self, channel: str) -> None:
        with suppress(InputError):  # a blind run needs no data, so they may well be missing
            if row := self.line_for(channel, DATA):
                self.blind_files += self._paths(self._names(row, channel, DATA, "")[0])[:1]

    def exists(self, row: Row, channel: str, process: str, variation: str) -> bool:
        if len(row.words) < 6:
            return False
        name, key = self._names(row, channel, process, variation)
        if name not in self.files and not self._paths(name):
            return False
        if ":" in key:
            return key.partition(":")[2] in self._workspace(row, name, key)
        return key in self._file(row, name)

    def read(self, row: Row, channel: str, process: str, variation: str = "") -> Histogram:
        if variation and len(row.words) < 6:
            row.fail(
                f"{variation!r} is needed for process {process!r} in channel {channel!r}, but this "
                "line has no pattern for variations. Add one, such as $PROCESS_$SYSTEMATIC."
            )
        name, key = self._names(row, channel, process, variation)
        file = self._file(row, name)
        place = f"{row.place}: {file.path}: {key!r}"
        if ":" in key:
            return self._from_workspace(row, channel, name, key, place)
        try:
            bins = file.th1(key, with_axis=not variation)
            template = None if bins else file.template(key)
        except InputError as error:
            row.fail(f"{error}{_unfilled(key)}")
        if file.is_stored_twice(key):
            message = (
                "it is stored twice. As in Combine, the cycle that ROOT finds first is used, which "
                "in files that uproot wrote is the oldest. Write the file anew, each name once."
            )
            self.card.warn("stored twice", row, message, f"{file.path}: {key!r}")
        axes: tuple[Axis, ...] = ()
        if bins:
            everything, variances = bins.values, bins.variances
            axes = () if bins.edges is None else (Axis(bins.edges, title=bins.title),)
        else:
            everything, variances = root_contents(template, place)
            axes = () if variation else root_bins(template, place)[2]
        values, variances = without_flow(everything), without_flow(variances).ravel()
        if variation:  # its contents are checked with its nominal template
            return Histogram(values.ravel(), variances, (), 0.0, place)
        if tuple(axis.size for axis in axes) != values.shape:
            axes = ()
        require_finite(values.ravel(), place, axes)
        in_flow = float(np.abs(everything).sum() - np.abs(values).sum())
        return Histogram(values.ravel(), variances, axes, in_flow, place)

    def _from_workspace(self, row: Row, channel: str, name: str, key: str, place: str) -> Histogram:
        workspace = self._workspace(row, name, key)
        try:
            shape = workspace.shape(key.partition(":")[2], lambda: self._axes_of_data(channel))
        except InputError as error:
            row.fail(f"{error}{_unfilled(key)}")
        values = shape.values
        require_finite(values, place, shape.axes)
        if shape.norm is not None:
            if abs(values.sum() - 1) > _BINNING_LOSS:
                message = (
                    f"at the centres of the data's bins, the density adds up to {values.sum():.4g}"
                    " of its integral. It is scaled to the rate, which Combine does not do. Use "
                    "finer bins over the whole range."
                )
                self.card.warn("coarse bins", row, message, repr(key))
            values = values / values.sum()
        return Histogram(
            values, shape.variances, shape.axes, 0.0, place, shape.classname, shape.norm
        )

    def _axes_of_data(self, channel: str) -> tuple[Axis, ...]:
        """The bins of a channel's data, if those are in a RooWorkspace."""
        row = self._most_specific_line(channel, DATA) and self.line_for(channel, DATA)
        if row is None:
            return ()
        name, key = self._names(row, channel, DATA, "")
        if ":" not in key:
            return ()
        return self._workspace(row, name, key).axes_of_data(key.partition(":")[2])

    def _workspace(self, row: Row, name: str, key: str) -> ShapeWorkspace:
        from fftcls.readers.roofit.roofit_shapes import ShapeWorkspace

        file, own = self._file(row, name), key.partition(":")[0]
        if (name, own) not in self.workspaces:
            mass = float(self.keywords["MASS"]) if "MASS" in self.keywords else None
            card = self.card
            floated = {POI, *card.nuisances, *(each.name for each in card.definitions)}
            try:
                self.workspaces[name, own] = ShapeWorkspace(file, own, mass, floated)
            except InputError as error:
                row.fail(str(error))
        return self.workspaces[name, own]

    def _names(self, row: Row, channel: str, process: str, variation: str) -> tuple[str, str]:
        """The name of the file, and the key of the histogram in it."""
        values = {**self.keywords, "PROCESS": process, "CHANNEL": channel, "SYSTEMATIC": variation}

        def value_of(match: re.Match[str]) -> str:
            if match[1] not in values:
                row.fail("this line uses $MASS. Give a mass (--mass).")
            return values[match[1]]

        pattern = row.words[5 if variation else 4]
        name, key = (self._placeholder.sub(value_of, text) for text in (row.words[3], pattern))
        return name, key

    def _paths(self, name: str) -> list[str]:
        """The files that a name may mean, with the one that Combine takes first."""
        paths = [_expanded(name), self._beside_card(name)]
        return list(filter(os.path.isfile, paths[::-1] if self.card.is_combined else paths))

    def _beside_card(self, name: str) -> str:
        return os.path.join(os.path.dirname(self.card.path), _expanded(name))

    def _warn_of_folder(self, row: Row, name: str, paths: list[str]) -> None:
        if self.card.is_combined:
            if not os.path.isfile(self._beside_card(name)):
                message = (
                    "it is taken from the working directory. combineCards.py would look only "
                    "beside the card, where there is none."
                )
                self.card.warn("not beside the card", row, message, repr(name))
        elif not os.path.samefile(paths[0], paths[-1]):
            message = (
                "as in Combine, it is taken from the working directory, although another file of "
                "that name lies beside the card."
            )
            self.card.warn("working directory", row, message, repr(name))

    def _file(self, row: Row, name: str) -> RootFile:
        if name not in self.files:
            paths = self._paths(name)
            if not paths:
                row.fail(
                    f"there is no file {name!r}, from the working directory or from the card's. "
                    f"Correct the path, or copy the file there.{_unfilled(name)}"
                )
            self._warn_of_folder(row, name, paths)
            try:
                self.files[name] = self.enter_context(RootFile(paths[0], cycle="first"))
            except InputError as error:
                row.fail(str(error))
        return self.files[name]


def _expanded(name: str) -> str:
    return os.path.expanduser(os.path.expandvars(name))  # as ROOT does


def _unfilled(name: str) -> str:
    match = re.search(r"\$([A-Za-z0-9]+)", name)
    return f" To give ${match[1]} a value, use --keyword {match[1]}=VALUE." if match else ""
