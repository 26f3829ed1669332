"""What `inspect` prints of a file that is not a model, as a table or as JSON."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from fftcls.cli.outputs import as_json
from fftcls.display.tables import Report, Table
from fftcls.display.words import count, counted, printable
from fftcls.errors import InputError
from fftcls.readers.file_kinds import kind_of

Record = dict[str, Any]


def file_listing(path: str, *, json: bool, blind: bool, notes: Sequence[str] = ()) -> str:
    """The objects of a ROOT file, the axes in a UHI file, or the points of a set of patches."""
    kind = kind_of(path)
    report: Callable[[str, Sequence[Record]], Report]
    if kind == "root":
        key, records, report = "objects", _root_objects(path, blind), _root_report
    elif kind == "uhi":
        key, records, report = "histograms", _uhi_histograms(path), _uhi_report
    else:
        key, records, report = "points", _points(path), _points_report
    if json:
        return as_json({key: records, "inputs": [path]} | ({"notes": notes} if notes else {}))
    return "\n".join([report(path, records).text(full=True), *map(printable, notes)])


def _root_objects(path: str, blind: bool) -> list[Record]:
    """Any object may be the data, so a blind listing has no sums and no numbers of entries."""
    from fftcls.histograms.root_histogram import HISTOGRAM_CLASSES
    from fftcls.readers.root.rootfile import TREE_CLASSES, RootFile

    objects = []
    with RootFile(path) as file:
        for key, classname in file.classnames().items():
            record: Record = {"name": key, "class": classname}
            try:
                if classname in HISTOGRAM_CLASSES:
                    values = file.contents(key)[0]
                    record |= {"bins": values.shape, "sum": None if blind else float(values.sum())}
                elif classname in TREE_CLASSES:
                    with file.reading(repr(key)):
                        tree = file.get(key)
                        entries = None if blind else int(tree.num_entries)
                        record |= {"entries": entries, "branches": tree.keys()}
            except InputError as error:  # the rest of the file may still be of use
                record["problem"] = f"{key!r} cannot be read." if blind else str(error)
            objects.append(record)
    return objects


def _root_report(path: str, objects: Sequence[Record]) -> Report:
    rows, remarks = [], []
    for each in objects:
        size = total = ""
        if "bins" in each:
            size = f"{' x '.join(map(str, each['bins']))} bins"
            if each["sum"] is not None:
                total = "NaN" if math.isnan(each["sum"]) else count(each["sum"])
        elif "entries" in each:
            size = "" if each["entries"] is None else f"{each['entries']:,} entries"
            remarks += _wrapped(f"Branches of {each['name']}", each["branches"])
        elif "problem" in each:
            remarks.append(each["problem"])
        rows.append([each["name"], each["class"], size, total])
    table = Table(("name", "class", "size", "sum"), rows, "ll")
    return Report(f"{path}: {counted(len(objects), 'object')}", [table], remarks)


def _uhi_histograms(path: str) -> list[Record]:
    from fftcls.histograms.uhi_dicts import from_uhi
    from fftcls.readers.hists.uhi_json import read_histograms

    def described(axis: Any) -> Record:
        labels = None if axis.traits.continuous else [str(label) for label in axis]
        return {"name": axis.name, "bins": len(axis), "labels": labels}

    def walk(value: Any, keys: tuple[str, ...]) -> Iterator[Record]:
        if isinstance(value, Mapping) and "uhi_schema" in value:
            axes = from_uhi(value, "/".join((path, *keys))).axes
            yield {"keys": keys, "axes": list(map(described, axes))}
        elif isinstance(value, Mapping):
            for key, inner in value.items():
                yield from walk(inner, (*keys, key))

    return list(walk(read_histograms(path), ()))


def _uhi_report(path: str, histograms: Sequence[Record]) -> Report:
    rows = [
        ["/".join(each["keys"]), axis["name"], str(axis["bins"]), ", ".join(axis["labels"] or ())]
        for each in histograms
        for axis in each["axes"]
    ]
    table = Table(("keys", "axis", "bins", "labels"), rows, "llrl")
    return Report(f"{path}: {counted(len(histograms), 'histogram')}", [table])


def _points(path: str) -> list[Record]:
    from fftcls.readers.workspace.patchsets import patch_points

    return [
        {"name": point.name, "values": dict(zip(point.labels, point.values, strict=True))}
        for point in patch_points(path)
    ]


def _points_report(path: str, points: Sequence[Record]) -> Report:
    rows = [
        [each["name"], *(v if isinstance(v, str) else f"{v:.12g}" for v in each["values"].values())]
        for each in points
    ]
    table = Table(("name", *points[0]["values"]), rows)
    return Report(f"{path}: {counted(len(points), 'point')}", [table])


def _wrapped(title: str, names: Sequence[str]) -> list[str]:
    text = printable(f"{title}: {', '.join(names)}")
    return textwrap.wrap(text, 100, subsequent_indent="  ", break_on_hyphens=False)
