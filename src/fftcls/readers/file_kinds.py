"""What a file holds, judged by its content and never by its name."""

from __future__ import annotations

import os
import re
from collections import deque
from typing import Any, Literal, NamedTuple

from fftcls.errors import InputError
from fftcls.readers.other_formats import other_by_beginning, other_by_content
from fftcls.readers.paths import Path
from fftcls.readers.tables.recognition import looks_like_table
from fftcls.readers.text_files import beginning, decode_text, is_tar, parse_json, read_bytes

# "workspace" is pyhf's JSON, and "histfactory" is XML, HS3 JSON or a RooWorkspace.
Kind = Literal[
    "datacard",
    "workspace",
    "histfactory",
    "table",
    "root",
    "patch",
    "patchset",
    "uhi",
    "folder",
    "archive",
]

_JSON_START = re.compile(r"""\s*(?:\{\s*(?:["'}]|$)|\[\s*(?:[\[{\]]|$))""")
_XML_START = re.compile(r"\s*<(?:\?xml|!--|!DOCTYPE|Combination\b|Channel\b)")
_CARD_LINE = re.compile(r"^[ \t]*(?:[ijk]max|shapes|bin|[oO]bservation|process|rate)\b", re.M)
_MAX_REMEMBERED_BYTES = 32 * 2**20


class Input(NamedTuple):
    """A file, or what was given in its place."""

    name: str  # its path, or what messages call it
    kind: Kind
    content: Any = None  # the text of a card or of XML, or a JSON value, which is never changed
    digests: Any = None  # a dict of those of a JSON value, as far as they have been needed
    is_file: bool = True
    samples: Any = None  # a dict for `Workspace`, which lives as long as the JSON value


# A scan loads one workspace for every point. Contents are compared, so this is never stale.
_remembered: deque[tuple[bytes, Input]] = deque(maxlen=2)


def kind_of(path: Path, *, wants_model: bool = False) -> Kind:
    """What a file holds, judged by its content. Any other file is an `InputError`.

    A ROOT file may hold both histograms and a RooWorkspace. `wants_model` prefers the latter.
    """
    found = open_input(as_path(path))
    if found.kind == "root" and wants_model:
        from fftcls.readers.roofit.roofit_files import workspaces_in
        from fftcls.readers.root.rootfile import RootFile

        with RootFile(found.name) as file:
            return "histfactory" if workspaces_in(file) else "root"
    return found.kind


def in_memory(value: Any, name: str) -> Input:
    from fftcls.readers.workspace.schema import as_json

    document = as_json(value, name)
    return Input(name, _kind_of_json(document, name), document, {}, is_file=False, samples={})


def open_input(path: str) -> Input:
    if os.path.isdir(path):
        return Input(path, "folder")
    # A ROOT file may be too large to read whole, and a pipe can be read only once.
    if "://" in path or (os.path.isfile(path) and _is_root(read_bytes(path, 8))):
        return Input(path, "root")
    raw = read_bytes(path)
    for known_raw, known in tuple(_remembered):
        if known.name == path and known_raw == raw:
            return known
    if is_tar(raw):
        return Input(path, "archive")
    start = beginning(raw)
    other, is_xml = other_by_beginning(raw, start), _XML_START.match(start)
    if (other or is_xml or looks_like_table(start)) and not _has_card_rows(raw, path):
        if other:
            raise InputError(f"{path}: this is {other}")
        if is_xml:
            return Input(path, "histfactory", decode_text(raw, path))
        return Input(path, "table", raw)
    if _JSON_START.match(start):
        document = parse_json(raw, path)
        found = Input(path, _kind_of_json(document, path), document, {}, samples={})
        if len(raw) <= _MAX_REMEMBERED_BYTES and found.kind != "patch":
            _remembered.append((raw, found))
        return found
    text = decode_text(raw, path)
    if _CARD_LINE.search(text):
        return Input(path, "datacard", text)
    if other := other_by_content(text):
        raise InputError(f"{path}: this is {other}")
    if re.search(r"(?m)^[ \t]*[\[{]", text):
        parse_json(raw, path)  # to name what stands in front of it, such as a comment
    finding = "not a ROOT file, a datacard or a workspace" if text.strip() else "empty"
    raise InputError(f"{path}: the file is {finding}. Check the path.")


def _has_card_rows(raw: bytes, path: str) -> bool:
    """A card may begin with any words at all, also with those of another format."""
    try:
        text = decode_text(raw, path)
    except InputError:
        return False
    return all(re.search(rf"(?m)^[ \t]*{row}[ \t]", text) for row in ("bin", "process", "rate"))


def _kind_of_json(document: Any, name: str) -> Kind:
    if isinstance(document, list):
        return "patch"
    if _holds_histograms(document):
        return "uhi"
    if "patches" in document:
        return "patchset"
    if document.keys() & {"channels", "observations", "measurements"}:
        return "workspace"
    if document.keys() & {"distributions", "likelihoods", "analyses"}:
        return "histfactory"
    raise InputError(
        f"{name}: this JSON has no 'channels', so it is no workspace, and no 'distributions', so "
        "it is not HS3. Check it."
    )


def _is_root(start: bytes) -> bool:
    return start.startswith(b"root\0")  # the zero begins the version, and is in no text


def _holds_histograms(value: Any) -> bool:
    return isinstance(value, dict) and (
        "uhi_schema" in value or any(map(_holds_histograms, value.values()))
    )


def as_path(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        hint = " To load a list of files, write load(*paths)." if isinstance(path, list) else ""
        raise InputError(f"expected the path of a file, not {path!r:.80}.{hint}")
    return os.path.expanduser(os.fsdecode(path))
