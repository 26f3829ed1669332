"""The files and names that a glob or a "{mass}" stands for."""

from __future__ import annotations

import glob
import math
import os
import re
from numbers import Real
from typing import Any

from fftcls.errors import InputError

Path = str | os.PathLike[str]


def matching_files(pattern: str, folder: str = "") -> list[str]:
    """The files that match, seen from `folder`. A pattern without any stays, to be reported."""
    pattern = os.path.expanduser(pattern)
    if "://" in pattern:
        return [pattern]
    is_literal = os.path.exists(os.path.join(folder, pattern))
    matches = [] if is_literal else glob.glob(pattern, root_dir=folder or None, recursive=True)
    return [os.path.join(folder, match) for match in sorted(matches) or [pattern]]


def absolute(path: str) -> str:
    """The same file from any working folder. A URL stays as it is."""
    return path if "://" in path else os.path.abspath(path)


def as_file_name(name: str) -> str:
    """A name that comes from an input, in a form that cannot choose the folder."""
    return re.sub(r"[^\w.+-]|^\.", "_", name)


def checked_mass(mass: Any) -> float | None:
    if mass is None:
        return None
    if not isinstance(mass, Real) or not math.isfinite(mass):
        raise InputError(f"the mass must be a finite number, not {mass!r}.")
    return float(mass)


def with_mass(text: str, mass: float | None) -> str:
    if "{mass}" not in text:
        return text
    if mass is None:
        raise InputError(f"{text!r} contains {{mass}}, so give a mass (mass=, --mass).")
    return text.replace("{mass}", f"{float(mass):.12g}")
