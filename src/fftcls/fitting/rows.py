"""Named tuples of arrays, each of which has a row for every fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from fftcls.arrays import Indices, Mask

Rows = TypeVar("Rows", bound=tuple[Any, ...])


def taken(whole: Rows, rows: Indices | Mask | slice) -> Rows:
    return type(whole)(*[array[rows] for array in whole])


def put(whole: Rows, rows: Indices | Mask, part: Rows) -> None:
    for array, new in zip(whole, part, strict=True):
        array[rows] = new


def joined(parts: Sequence[Rows], axis: int = 0) -> Rows:
    return type(parts[0])(*[np.concatenate(each, axis) for each in zip(*parts, strict=True)])


def chunks(count: int, size: int) -> list[Indices]:
    """So many rows, in equal parts of at most `size`."""
    if count <= max(size, 1):
        return [np.arange(count)] if count else []
    return np.array_split(np.arange(count), math.ceil(count / max(size, 1)))
