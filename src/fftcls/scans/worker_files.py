"""Making a worker in another process read the files that the scan's own process would.

A path depends on the working folder, and may hold "~" or a $VARIABLE. That goes for the paths in
a datacard and in a user's function too, which cannot be rewritten beforehand. So the worker takes
on the scan's folder and those variables while it loads a model. It also sends back a digest of
each file, since one path can lead to different files on two machines.
"""

from __future__ import annotations

import hashlib
import os
import re
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

from fftcls.errors import InputError, warn

_VARIABLE = re.compile(r"\$\{?(\w+)")
_SHAPES_LINE = re.compile(r"^[ \t]*shapes\b.*", re.M)
# A file is compared by its size and this much of each end. A ROOT file begins with its unique id.
_COMPARED_BYTES = 2**20


@dataclass(frozen=True)
class Origin:
    """What paths mean in the process that started a scan."""

    folder: str
    variables: tuple[tuple[str, str], ...]

    # The folder belongs to a whole process, so a worker's threads must agree on it.
    _change: ClassVar[threading.Condition] = threading.Condition()
    _visitors: ClassVar[list[Origin]] = []
    _way_back: ClassVar[ExitStack] = ExitStack()

    @classmethod
    def here(cls, files: Iterable[str]) -> Origin:
        """This process. Of its variables, only those that the cards in `files` name are sent."""
        names = {"HOME", *(name for path in files for name in _variables_in_card(path))}
        variables = tuple((name, os.environ[name]) for name in sorted(names) if name in os.environ)
        return cls(os.getcwd(), variables)

    @contextmanager
    def visited(self) -> Iterator[None]:
        """Give paths their meaning at the origin, and then restore this process as it was."""
        with self._change:
            self._change.wait_for(lambda: all(other == self for other in self._visitors))
            if not self._visitors:
                self._enter(self._way_back)
            self._visitors.append(self)
        try:
            yield
        finally:
            with self._change:
                self._visitors.pop()
                if not self._visitors:
                    self._way_back.close()
                    self._change.notify_all()

    def check_folder(self, inputs: Iterable[str]) -> None:
        """Warn if these files were looked for from another folder than the origin's."""
        if any("://" not in path for path in inputs) and not os.path.isdir(self.folder):
            warn(
                f"a worker does not have the scan's working folder {self.folder}, so it took "
                "relative paths, in cards too, from its own. Start the scan in a shared folder."
            )

    def _enter(self, way_back: ExitStack) -> None:
        # A machine without that folder can still read absolute paths and URLs.
        with suppress(OSError):
            if (own_folder := os.getcwd()) != self.folder:
                os.chdir(self.folder)
                way_back.callback(os.chdir, own_folder)
        for name, value in self.variables:
            if (own_value := os.environ.get(name)) != value:
                os.environ[name] = value
                way_back.callback(_set_variable, name, own_value)


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        del os.environ[name]
    else:
        os.environ[name] = value


def _variables_in_card(path: str) -> list[str]:
    from fftcls.readers.file_kinds import kind_of
    from fftcls.readers.text_files import read_text

    with suppress(InputError):  # a file that cannot be read is reported at its point
        if os.path.isfile(path) and kind_of(path) == "datacard":
            return _VARIABLE.findall(" ".join(_SHAPES_LINE.findall(read_text(path))))
    return []


def file_digests(paths: Iterable[str]) -> dict[str, str]:
    """By path, a digest of each of these that is a readable file on this machine."""
    digests = {}
    for path in filter(os.path.isfile, paths):
        with suppress(OSError):
            status = os.stat(path)
            digests[path] = _digest(os.path.abspath(path), status.st_size, status.st_mtime_ns)
    return digests


@lru_cache(maxsize=256)
def _digest(path: str, size: int, modified: int) -> str:
    with open(path, "rb") as file:
        start = file.read(_COMPARED_BYTES)
        file.seek(max(size - _COMPARED_BYTES, len(start)))
        return f"{size} {hashlib.sha256(start + file.read()).hexdigest()}"


def differing_files(on_worker: Mapping[str, str]) -> list[str]:
    """Those of a worker's files that have other contents on this machine."""
    here = file_digests(on_worker)
    return [path for path, digest in here.items() if digest != on_worker[path]]
