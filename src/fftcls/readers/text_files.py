"""Text and JSON files, however they were saved."""

from __future__ import annotations

import codecs
import gzip
import json
import os
import re
import zlib
from typing import Any

import numpy as np

from fftcls.capacity import MAX_NESTING, MAX_TEXT_BYTES, require_at_most
from fftcls.errors import InputError
from fftcls.readers.paths import Path

MAX_JSON_VALUES = 20_000_000  # each takes up to 70 bytes of memory

_GZIP = b"\x1f\x8b"
_MARKS = (  # UTF-32 first: its little-endian mark begins like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ODD_SPACES = "\u00a0\u2002\u2003\u2007\u2009\u202f\u3000"
_INVISIBLE = "\ufeff\u200b\u2060"
_JSON_STRING = r'"[^"\\]*(?:\\.[^"\\]*)*"'
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))


def read_text(path: Path) -> str:
    """The text of a file, with plain newlines and spaces. It may be compressed with gzip."""
    return decode_text(read_bytes(path), path)


def read_json(path: Path) -> Any:
    """The value in a JSON file. It may be compressed with gzip."""
    return parse_json(read_bytes(path), path)


def decode_text(raw: bytes, path: Path) -> str:
    text = _decode(raw, path)
    if not text.isascii():
        text = re.sub(f"[{_INVISIBLE}]", "", re.sub(f"[{_ODD_SPACES}]", " ", text))
    return text


def parse_json(raw: bytes, path: Path) -> Any:
    text = _decode(raw, path)
    if len(text) > 2 * MAX_JSON_VALUES:
        values = sum(map(text.count, ",[{"))
        require_at_most(values, MAX_JSON_VALUES, "JSON values", str(path), "Split the file.")
    require_at_most(
        _depth(text), MAX_NESTING, "or more levels of nesting", str(path), "Flatten it."
    )
    odd = f"[{_ODD_SPACES}{_INVISIBLE}]"
    if not text.isascii() and re.search(odd, text):
        # Only between strings: names keep their characters, on which digests depend.
        text = re.sub(f'(?s)({_JSON_STRING}|".*)|{odd}', lambda match: match[1] or " ", text)

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result = dict(pairs)
        if len(result) < len(pairs):
            last = {key: index for index, (key, _) in enumerate(pairs)}
            twice = next(key for index, (key, _) in enumerate(pairs) if last[key] != index)
            raise InputError(f"{path}: an object has the key {twice!r} twice. Remove one.")
        return result

    try:
        return json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        near = text[max(0, error.pos - 20) : error.pos + 20]
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON near {near!r} "
            f"({error.msg}). Correct it there, or check that the file is complete."
        ) from None
    except InputError:
        raise
    except ValueError:  # Python refuses to convert integers of thousands of digits
        raise InputError(f"{path}: a number has too many digits. Shorten it.") from None


def beginning(raw: bytes) -> str:
    """The first characters of a file, enough to tell its kind. Binary data are not refused."""
    text = raw[:4096].decode(_wide_encoding(raw) or "utf-8", errors="ignore")
    return re.sub(f"[{_INVISIBLE}]", "", text)


def is_tar(raw: bytes) -> bool:
    return raw[257:262] == b"ustar" and b"\0" in raw[:257]


def read_bytes(path: Path, count: int | None = None) -> bytes:
    """The contents of a file after decompression, or their first `count` bytes."""
    wanted = MAX_TEXT_BYTES + 1 if count is None else count
    blocks: list[bytes] = []
    size = 0
    try:
        with open(path, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP else file
            # A block that is larger than the file would be allocated in full.
            step = min(max(os.fstat(file.fileno()).st_size, 2**16), 2**22)
            while size < wanted and (block := stream.read(min(wanted - size, step))):
                blocks.append(block)
                size += len(block)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip file is damaged ({error}). Copy it again.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read the file ({reason}). Check the path.") from None
    if size > MAX_TEXT_BYTES:
        raise InputError(
            f"{path}: the file holds more than the limit of {MAX_TEXT_BYTES:,} bytes "
            "(after decompression). Split it."
        )
    return b"".join(blocks)


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte of ASCII text.
    even, odd = raw[0:200:2], raw[1:200:2]
    if 0 not in even and odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if 0 not in odd and even.count(0) > len(even) / 2:
        return "utf-16-be"
    return None


def _decode(raw: bytes, path: Path) -> str:
    encoding = _wide_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path}: not valid {encoding} text. Save it as UTF-8.") from None
        text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path}, line {line}: a zero byte, so this is a binary file or a damaged one. "
            "Check the path."
        )
    if "\r" in text:
        text = re.sub(r"\r*\n|\r+", "\n", text) if "\n" in text else text.replace("\r", "\n")
    return text.rstrip("\x1a")  # the end-of-file mark of DOS


def _depth(text: str) -> int:
    """How deeply JSON text nests. Found without recursion, which would overflow the stack."""
    raw = text.encode("ascii", errors="ignore")
    if b"\\" in raw:
        raw = raw.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(raw.translate(None, _NOT_STRUCTURE), dtype=np.uint8)
    deepest = depth = quotes = 0
    for start in range(0, len(marks), 2**20):
        block = marks[start : start + 2**20]
        seen = quotes + np.cumsum(block == ord('"'))
        opens = (block == ord("[")) | (block == ord("{"))
        closes = (block == ord("]")) | (block == ord("}"))
        levels = depth + np.cumsum((opens.astype(np.int8) - closes) * (seen & 1 == 0))
        deepest, depth, quotes = max(deepest, int(levels.max())), int(levels[-1]), int(seen[-1])
        if deepest > MAX_NESTING:
            break
    return deepest
