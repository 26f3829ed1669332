"""Opening ROOT files, and finding and reading what they hold."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import Any, Literal

from fftcls.arrays import Floats
from fftcls.capacity import MAX_BINS, MAX_NESTING, require_at_most
from fftcls.errors import FftclsError, InputError, nearest
from fftcls.histograms.root_histogram import require_histogram, root_contents
from fftcls.readers.root.th1_bytes import TH1Bins, th1_bins

TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
_DIRECTORY_CLASSES = ("TDirectory", "TDirectoryFile")
_MAX_HISTOGRAM_BYTES = 64 * MAX_BINS  # contents, variances and edges, with flow bins
_MAX_SHORTCUT_BYTES = MAX_BINS  # larger objects take the way on which their size is checked


class RootFile:
    """An open ROOT file. Every failure is an `InputError` that names it.

    A key is a path such as "dir/name", which may end in ";cycle". Without that, a name that is
    stored several times means its `cycle`: the "newest", or the "first" in the directory's list.
    ROOT reads the first. It lists the newest first itself, but uproot lists the oldest first.

    Directories are listed, and objects read, once and only on demand.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, cycle: Literal["newest", "first"] = "newest"
    ) -> None:
        import uproot

        self.path, self._cycle = os.path.expanduser(path), cycle
        is_remote = "://" in self.path
        if not is_remote:
            _require_root_file(self.path)
        with self.reading("the file"):
            # The dict keeps uproot from taking a colon in the name for the start of a key.
            handler = {} if is_remote else {"handler": uproot.MemmapSource}
            self._top = uproot.open({self.path: None}, array_cache=None, **handler)
        self._listings: dict[str, dict[str, Any]] = {}
        self._objects: dict[str, Any] = {}
        # The keys whose first cycle is not their newest.
        self._disputed: set[tuple[str, ...]] = set()
        if not is_remote and (size := os.path.getsize(self.path)) < self._top.file.fEND:
            self.close()
            raise InputError(
                f"{self.path} is truncated: it has {size:,} of {self._top.file.fEND:,} bytes. "
                "Copy or write it again."
            )

    def __enter__(self) -> RootFile:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __contains__(self, key: str) -> bool:
        return self._find(key) is not None

    def close(self) -> None:
        self._top.close()

    @contextmanager
    def reading(self, what: str) -> Iterator[None]:
        """Turn whatever uproot, its network clients and decompressors raise into one message."""
        try:
            yield
        except (FftclsError, MemoryError, Warning):
            raise
        except Exception as error:
            cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
            advice = _advice(error, self.path)
            raise InputError(f"{self.path}: cannot read {what} ({cause:.120}). {advice}") from error

    def is_stored_twice(self, key: str) -> bool:
        """Whether the key names no cycle, and ROOT would read another one than the newest."""
        return key in self and _steps(key) in self._disputed

    def listing(self, directory: str = "") -> dict[str, str]:
        """The class of each object directly in a directory, by name."""
        return {name: key.fClassName for name, key in self._keys(directory).items()}

    def classnames(self) -> dict[str, str]:
        """The class of every object at any depth, by key. Directories are left out."""
        found: dict[str, str] = {}

        def walk(directory: str) -> None:
            for name, classname in self.listing(directory).items():
                if classname in _DIRECTORY_CLASSES:
                    walk(join(directory, name))
                else:
                    found[join(directory, name)] = classname

        walk("")
        return found

    def glob(self, pattern: str, under: str = "", *, directories: bool = False) -> list[str]:
        """The keys of the objects, or else the directories, that match, relative to `under`.

        A wildcard does not cross a "/". A name that equals the pattern is the only match.
        """
        path, _, cycle = pattern.partition(";")
        steps, found = _steps(path), [""]
        for depth, step in enumerate(steps, 1):
            wants_directory = directories or depth < len(steps)
            parents, found = found, []
            for parent in parents:
                keys = self._keys(join(under, parent))
                names = [step] if step in keys else [n for n in keys if fnmatchcase(n, step)]
                found += [
                    join(parent, name)
                    for name in names
                    if (keys[name].fClassName in _DIRECTORY_CLASSES) == wants_directory
                ]
        if cycle:
            return [f"{key};{cycle}" for key in found if f"{join(under, key)};{cycle}" in self]
        return found if steps or directories else []

    def classname(self, key: str) -> str:
        return str(self._require(key).fClassName)

    def size_of(self, key: str) -> int:
        """The number of bytes in an object, after decompression."""
        return int(self._require(key).fObjlen)

    def bytes_of(self, key: str) -> bytes:
        with self.reading(repr(key)):
            return bytes(self._require(key).get_uncompressed_chunk_cursor()[0].raw_data)

    def get(self, key: str) -> Any:
        """The object as uproot gives it."""
        if key not in self._objects:
            with self.reading(repr(key)):
                self._objects[key] = self._require(key).get()
        return self._objects[key]

    def template(self, key: str) -> Any:
        """uproot's TH1, TH2 or TH3, which `Channel` takes as it is."""
        found = self._require(key)
        require_histogram(found.fClassName, self._place(key))
        require_at_most(found.fObjlen, _MAX_HISTOGRAM_BYTES, "bytes", self._place(key), "Rebin.")
        return self.get(key)

    def th1(self, key: str, *, with_axis: bool) -> TH1Bins | None:
        """The bins of a plain TH1, many times as fast as by `template`; None for anything else."""
        found = self._require(key)
        if not found.fClassName.startswith("TH1") or found.fObjlen > _MAX_SHORTCUT_BYTES:
            return None
        return th1_bins(found.fClassName, self.bytes_of(key), with_axis=with_axis)

    def contents(self, key: str) -> tuple[Floats, Floats]:
        """A histogram's values and variances by position, without flow bins."""
        values, variances = root_contents(self.template(key), self._place(key))
        return without_flow(values), without_flow(variances)

    def _place(self, key: str) -> str:
        return f"{self.path}: {key!r}"

    def _keys(self, directory: str) -> dict[str, Any]:
        """uproot's key for each name in a directory; none if it does not exist."""
        if directory not in self._listings:
            depth = directory.count("/")
            require_at_most(depth, MAX_NESTING, "nested directories", self.path, "Flatten them.")
            first: dict[str, Any] = {}
            newest: dict[str, Any] = {}
            folder = self._directory(directory)
            with self.reading(f"the directory {directory or '/'!r}"):
                for key in folder._keys if folder is not None else ():
                    name = key.fName
                    if first.setdefault(name, key) is key:
                        newest[name] = key
                    elif key.fCycle > newest[name].fCycle:
                        newest[name] = key
                        self._disputed.add(_steps(join(directory, name)))
            self._listings[directory] = newest if self._cycle == "newest" else first
        return self._listings[directory]

    def _directory(self, directory: str) -> Any:
        if not directory:
            return self._top
        key = self._find(directory)
        return self.get(directory) if key and key.fClassName in _DIRECTORY_CLASSES else None

    def _find(self, key: str) -> Any:
        path, _, cycle = key.partition(";")
        *parents, name = _steps(path) or [""]
        require_at_most(len(parents), MAX_NESTING, "nested directories", self.path, "Flatten them.")
        directory = "/".join(parents)
        usual = self._keys(directory).get(name)
        if usual is None or not cycle:
            return usual
        keys = self._directory(directory)._keys
        return next((k for k in keys if k.fName == name and str(k.fCycle) == cycle), None)

    def _require(self, key: str) -> Any:
        if (found := self._find(key)) is None:
            raise InputError(
                f"{self.path} has no {key!r}. Nearest keys: {nearest(key, self.classnames())}."
            )
        return found


def without_flow(contents: Floats) -> Floats:
    return contents[(slice(1, -1),) * contents.ndim]


def join(directory: str, name: str) -> str:
    return f"{directory}/{name}" if directory and name else directory or name


def _steps(key: str) -> tuple[str, ...]:
    return tuple(filter(None, key.split("/")))


def _advice(error: Exception, path: str) -> str:
    """What to do about a failure to read: only some mean that the file is damaged."""
    scheme, is_remote, _ = path.partition("://")
    text = str(error)
    if isinstance(error, ImportError):
        if is_remote and scheme in ("root", "roots", "xroot"):
            return "Install an XRootD client (pip install fsspec-xrootd xrootd), or copy the file."
        return "Install the package that is needed for it."
    if is_remote:
        status = getattr(error, "status", None) or getattr(error.__cause__, "status", None)
        if status in (401, 403) or isinstance(error, PermissionError):
            return "The server refuses access: check your permissions or your grid certificate."
        if status in (None, 404) and isinstance(error, FileNotFoundError):
            return "There is no such file at this address, or the server withholds it. Check it."
        if text.startswith("not a ROOT file"):
            return "The server sent something else, such as a web page. Check the address."
        if text.startswith("Protocol not known"):
            return "Check the start of the address."
        from_client = type(error).__module__.startswith(("aiohttp", "http", "fsspec", "asyncio"))
        if status or from_client or isinstance(error, OSError):
            return "The transfer failed: check the address and the connection, or copy the file."
        return "Copy the file and try again: it is damaged, or the server cannot send parts of it."
    return "The file may be truncated or damaged: copy or write it again."


def _require_root_file(path: str) -> None:
    try:
        with open(path, "rb") as file:
            start = file.read(4)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path} cannot be opened: {reason}. Give a readable file.") from None
    if start != b"root":
        finding = "does not begin as ROOT files do" if start else "is empty"
        raise InputError(f"{path} is not a ROOT file: it {finding}. Check the path or the copy.")
