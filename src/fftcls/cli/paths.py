"""The files that the words of a command stand for, at one mass."""

from __future__ import annotations

import glob
import os
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from fftcls.readers.root_model import _with_mass

_WITH_MASS = (
    *("files", "signal", "background", "data", "channel", "shapes", "rate", "free", "sideband"),
    *("mc_stats", "freeze", "keyword", "patch", "point", "measurement", "select", "keys"),
    *("edges", "tree", "cut", "weight", "scale"),
)


def at_mass(options: Namespace, mass: float | None) -> Namespace:
    """The options with "{mass}" filled in, wherever they describe the model."""

    def filled(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return getattr(value, "_make", type(value))(map(filled, value))
        return _with_mass(value, mass) if isinstance(value, str) else value

    return Namespace(**vars(options) | {k: filled(getattr(options, k)) for k in _WITH_MASS})


def varies_with_mass(options: Namespace) -> bool:
    return at_mass(options, 1.0) != at_mass(options, 2.0)


def expanded(patterns: Iterable[str], folder: str = "") -> list[str]:
    """The files that match, seen from `folder`. A pattern without any stays, to be reported."""
    found = []
    for pattern in map(os.path.expanduser, patterns):
        if "://" in pattern:
            found.append(pattern)
            continue
        is_literal = os.path.exists(os.path.join(folder, pattern))
        matches = [] if is_literal else glob.glob(pattern, root_dir=folder or None, recursive=True)
        found += [os.path.join(folder, match) for match in sorted(matches) or [pattern]]
    return found
