"""Quantities with one value for each row: an array for many rows, and a plain number for one.

A NumPy call takes ten times as long as arithmetic on a number, and a single test is little else
than such calls. Operators work on both kinds, and so do the functions here. A formula that is
written with them serves one row and many, each at its full speed.
"""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy import ndarray
from numpy.typing import NDArray

from fftcls.arrays import Floats

PerRow: TypeAlias = Any
"""An array of the shape (rows,), or one number for all rows."""


def unwrapped(values: NDArray[Any]) -> Any:
    """The number in an array that holds only one. Any other array stays as it is."""
    return values.flat[0] if values.size == 1 else values


def column(values: PerRow, axes: int = 1) -> Any:
    """Ready to broadcast with an array that has so many `axes` after its rows."""
    return values.reshape((-1,) + (1,) * axes) if type(values) is ndarray else values


def row_dot(first: NDArray[Any], second: NDArray[Any]) -> PerRow:
    """The sum of the products over the bins. Either may have one row for all, if both are real."""
    if len(first) == 1:
        return np.vdot(first, second) if len(second) == 1 else second.dot(first[0])
    return first.dot(second[0]) if len(second) == 1 else np.vecdot(first, second)


def row_sum(values: Floats) -> PerRow:
    return np.add.reduce(values, axis=None if len(values) == 1 else 1)


def row_max(values: Floats, at_least: float) -> PerRow:
    if len(values) == 1 and values.size:
        return max(values[0, values.argmax()], at_least)
    return unwrapped(values.max(axis=1, initial=at_least))


def row_min(values: Floats, at_most: float) -> PerRow:
    if len(values) == 1 and values.size:
        return min(values[0, values.argmin()], at_most)
    return unwrapped(values.min(axis=1, initial=at_most))


def larger(first: PerRow, second: PerRow) -> PerRow:
    if type(first) is ndarray or type(second) is ndarray:
        return np.maximum(first, second)
    return second if second > first else first


def smaller(first: PerRow, second: PerRow) -> PerRow:
    if type(first) is ndarray or type(second) is ndarray:
        return np.minimum(first, second)
    return second if second < first else first


def where(condition: PerRow, if_true: PerRow, if_false: PerRow) -> PerRow:
    if type(condition) is ndarray:
        return np.where(condition, if_true, if_false)
    return if_true if condition else if_false


def log(values: PerRow) -> PerRow:
    """It gives -inf for 0, without a warning."""
    if type(values) is not ndarray:
        return math.log(values) if values > 0 else -math.inf if values == 0 else math.nan
    with np.errstate(divide="ignore"):
        return np.log(values)


def logs(values: tuple[PerRow, ...], plus: PerRow) -> Any:
    """`log` of each, with `plus` added."""
    if type(values[0]) is ndarray:
        return log(np.array(values)) + plus
    return [log(each) + plus for each in values]


def norm(values: Any) -> PerRow:
    """The root of the sum of squares, over a list of numbers or the first axis of an array."""
    if type(values) is ndarray:
        return np.hypot.reduce(np.abs(values))
    return math.hypot(*map(abs, values))


def any_row(values: PerRow) -> bool:
    """Whether any is true, or not 0."""
    return bool(np.count_nonzero(values) if type(values) is ndarray else values)


def highest(values: PerRow) -> float:
    """Of all rows."""
    return float(values.max() if type(values) is ndarray else values)


def lowest(values: PerRow) -> float:
    """Of all rows."""
    return float(values.min() if type(values) is ndarray else values)
