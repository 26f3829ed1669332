"""TTrees, RNTuples and awkward arrays as one kind of table, read a chunk at a time."""

from __future__ import annotations

import os
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import awkward as ak
import uproot

from fftcls.errors import InputError, nearest
from fftcls.readers.events.columns import Column, from_awkward
from fftcls.readers.paths import absolute, matching_files
from fftcls.readers.root.rootfile import TREE_CLASSES, RootFile


@dataclass(frozen=True)
class TreeInFile:
    """A tree that any process can open for itself."""

    path: str
    name: str | None


class _Branch(NamedTuple):
    read: Callable[[int, int], Any]
    borders: Sequence[int]  # the entries at which its compressed pieces end


class Table:
    """Events, with their branches by name, and the `weight` that TTree::SetWeight gave them."""

    def __init__(self, events: Any) -> None:
        self._events = events
        self.weight = float(events.member("fWeight")) if isinstance(events, uproot.TTree) else 1.0
        if isinstance(events, ak.Array):
            self.place, self.size = "the array of events", len(events)
            self._keys = {name: name for name in events.fields}
        else:
            self.place = f"{events.file.file_path}, tree {_name_of(events)!r}"
            self.size = int(events.num_entries)
            self._keys = _unambiguous_names(events.keys())

    def _branch(self, name: str) -> _Branch:
        stored, fields = name, list[str]()
        while stored not in self._keys and "." in stored:  # a field of a branch of records
            stored, _, field = stored.rpartition(".")
            fields.insert(0, field)
        if stored not in self._keys:
            raise InputError(f"no branch {name!r}. The nearest are {nearest(name, self._keys)}.")
        branch = self._events[self._keys[stored]]
        borders: Sequence[int]
        if isinstance(branch, ak.Array):
            borders = range(self.size + 1)
        elif isinstance(branch, uproot.TBranch):
            borders = branch.entry_offsets
        else:
            borders = [c.num_first_entry + c.num_entries for c in self._events.cluster_summaries]
        return _Branch(partial(_read, branch, stored, fields), borders)

    def chunks(
        self, names: Iterable[str], start: int, stop: int, size: int
    ) -> Iterator[tuple[range, dict[str, Column]]]:
        """The entries and the columns of each chunk of at most `size` events.

        Each branch is read up to a border of its own, so that nothing is decompressed twice.
        """
        branches = {name: self._branch(name) for name in names}
        held = {name: (range(start, start), ak.Array([])) for name in branches}
        while start < stop:
            end = min(start + size, stop)
            for name, (read, borders) in branches.items():
                if held[name][0].stop == start:
                    border = borders[min(bisect_left(borders, end), len(borders) - 1)]
                    entries = range(start, min(max(int(border), end), stop))
                    held[name] = entries, read(entries.start, entries.stop)
            end = min([end, *(entries.stop for entries, _ in held.values())])
            columns = {
                name: from_awkward(array[start - entries.start : end - entries.start], name)
                for name, (entries, array) in held.items()
            }
            yield range(start, end), columns
            start = end


def _read(branch: Any, name: str, fields: Sequence[str], start: int, stop: int) -> Any:
    if isinstance(branch, ak.Array):
        array = branch[start:stop]
    else:
        try:
            array = branch.array(entry_start=start, entry_stop=stop, array_cache=None)
        except Exception as error:  # uproot and each decompressor have their own
            cause = f"{type(error).__name__}: {str(error).strip()[:100]}".splitlines()[0]
            raise InputError(
                f"cannot read the branch {name!r} ({cause}). Check that the file is whole, "
                "and that the branch holds plain numbers."
            ) from None
    if len(array) != stop - start:
        raise InputError(f"the branch {name!r} has too few entries. Write the tree again.")
    for field in fields:
        if field not in array.fields:
            close = nearest(field, array.fields)
            raise InputError(f"{name!r} has no field {field!r}. The nearest are {close}.")
        array, name = array[field], f"{name}.{field}"
    return array


def _unambiguous_names(paths: Sequence[str]) -> dict[str, str]:
    """Asked for a name that several branches have, uproot would take the first."""
    leaves = [path.rpartition("/")[2] for path in paths]
    uses = Counter(leaves)
    short = {leaf: path for leaf, path in zip(leaves, paths, strict=True) if uses[leaf] == 1}
    return short | {path.replace("/", "."): path for path in paths}


def _is_tree(thing: Any) -> bool:
    return isinstance(thing, uproot.TTree | uproot.behaviors.RNTuple.RNTuple)


def _name_of(tree: Any) -> str:
    return str(tree.object_path).lstrip("/")


@contextmanager
def table_of(source: Any) -> Iterator[Table]:
    if not isinstance(source, TreeInFile):
        yield Table(source)
        return
    with RootFile(source.path) as file:
        classes = file.classnames()
        trees = [name for name, kind in classes.items() if kind in TREE_CLASSES]
        name = trees[0] if source.name is None and len(trees) == 1 else source.name
        if name is None or name.partition(";")[0].strip("/") not in trees or name not in file:
            problem = "say which tree to read" if name is None else f"no tree {name!r}"
            raise InputError(f"{source.path}: {problem}. Its trees: {nearest(name or '', trees)}.")
        with file.reading(repr(name)):
            table = Table(file.get(name))
        yield table


def path_of(source: Any) -> str | None:
    if isinstance(source, TreeInFile):
        return source.path
    path = source.file.file_path if _is_tree(source) else None
    return path if isinstance(path, str) else None


def portable(source: Any) -> TreeInFile | None:
    """The same events for a worker, which may be in another folder. None if they are in memory."""
    if (path := path_of(source)) is None:
        return None
    name = source.name if isinstance(source, TreeInFile) else _name_of(source)
    return TreeInFile(absolute(path), name)


def sources_of(events: Any, tree: str | None) -> list[Any]:
    """Each file, open tree and array in `events`. A file that is named twice counts once."""
    found: dict[object, Any] = {}
    several = isinstance(events, Iterable) and not isinstance(events, str | Mapping | ak.Array)
    for item in events if several and not hasattr(events, "dask") else [events]:
        if isinstance(item, str | os.PathLike):
            for path in _matches(os.fspath(item)):
                found.setdefault(os.path.realpath(path), TreeInFile(path, tree))
        else:
            found[len(found)] = item if _is_tree(item) else _as_array(item)
    if not found:
        raise InputError("no events to read: the list is empty. Give files, trees or arrays.")
    return list(found.values())


def _matches(pattern: str) -> list[str]:
    paths = matching_files(pattern)
    if "://" not in pattern and not os.path.lexists(paths[0]):
        raise InputError(f"{pattern}: no such file. Check the path; a tree's name is given apart.")
    return paths


def _as_array(item: Any) -> Any:
    if isinstance(item, dict) and item and not any(isinstance(v, str) for v in item.values()):
        try:
            item = ak.Array(item)
        except (TypeError, ValueError):
            raise InputError("the events of a dict must be arrays of one length.") from None
    if not isinstance(item, ak.Array) or not item.fields:
        remedy = " Call .compute() on it first." if hasattr(item, "dask") else ""
        raise InputError(
            "events are ROOT files, TTrees, RNTuples, awkward arrays with fields, or a dict of "
            f"arrays, not {item!r:.60}.{remedy}"
        )
    return item
