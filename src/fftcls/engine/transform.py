"""The forward transform, taken from unrounded positions.

Rounding a weight to a grid shifts every event in its bin the same way, so that error grows with
the number of events. Both routes here are exact to round-off.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fftcls.arrays import Complexes, Floats

_TAYLOR_TERMS = 14
_TABLE_SIZE = 2**21  # complex numbers held at once


def phase_powers(angles: Floats, count: int, dtype: Any = complex) -> Complexes:
    """exp(i k angles) for k below `count`, along a new first axis."""
    table = np.empty((count, *angles.shape), dtype)
    table[0], factor, done = 1.0, np.exp(1j * angles).astype(dtype, copy=False), 1
    if angles.size < 8:
        table[1:] = factor
        return np.multiply.accumulate(table, out=table)
    while True:  # by doubling, since whole blocks multiply fastest
        np.multiply(table[:done], factor, table[done : 2 * done])
        if (done := 2 * done) >= count:
            return table
        factor *= factor


def fourier_sums(amounts: Floats, angles: Floats, count: int) -> Complexes:
    """sum_j amounts_j (exp(i k angles_j) - 1) for k below `count`, for each row of `amounts`.

    `angles` has one row that all share, or one for each. `count` is a power of two.
    """
    return _sums(amounts, angles, count, real=False)


def cosine_sums(amounts: Floats, angles: Floats, count: int) -> Floats:
    """The real part of `fourier_sums`, far more cheaply, to within about 0.05."""
    return _sums(amounts, angles, count, real=True).real


def _sums(amounts: Floats, angles: Floats, count: int, real: bool) -> Complexes:
    rows, terms = amounts.shape
    totals = np.add.reduce(amounts, axis=1, keepdims=True)
    most = float(totals[0, 0] if rows == 1 else totals.max())
    # Rough costs, in nanoseconds.
    by_fft = rows * (70 * terms + 600 * count + 1e5)
    by_two_tables = rows * terms * (0.16 * count + 6 * math.sqrt(count))
    by_table = terms * count * (4 + 0.08 * rows) if len(angles) < rows else math.inf
    # Subtracting a huge total afterwards would cancel all digits of the small angles.
    if by_fft < min(by_table, by_two_tables) or most > 1e9:
        pairs = zip(amounts, np.broadcast_to(angles, amounts.shape), strict=True)
        return np.stack([_by_fft(row, row_angles, count) for row, row_angles in pairs])
    multiply: Callable[[Floats, Floats, int], Any]
    multiply, held = _by_two_tables, rows * math.isqrt(count)
    if real:
        multiply = partial(_real_by_two_tables, few=most * count < 1e6)
    if by_table < by_two_tables:
        multiply, held = _by_table, count
    elif len(angles) < rows:
        angles = np.broadcast_to(angles, amounts.shape)
    width = max(16, _TABLE_SIZE // held)
    sums = multiply(amounts[:, :width], angles[:, :width], count)
    for at in range(width, terms, width):
        sums += multiply(amounts[:, at : at + width], angles[:, at : at + width], count)
    sums -= totals
    return sums


def _two_tables(
    amounts: Floats, angles: Floats, count: int, sign: float, dtype: Any
) -> tuple[Complexes, Complexes]:
    """With k = fine * a + b, the sums are a product of two tables of sqrt(count) rows."""
    fine = 1 << (count.bit_length() // 2)
    both = phase_powers(np.multiply.outer((fine, sign), angles), fine, dtype)
    return both[: count // fine, 0] * amounts.astype(dtype), both[:, 1]


def _by_two_tables(amounts: Floats, angles: Floats, count: int) -> Complexes:
    coarse, fine = _two_tables(amounts, angles, count, 1.0, complex)
    return (coarse.transpose(1, 0, 2) @ fine.transpose(1, 2, 0)).reshape(len(amounts), count)


def _real_by_two_tables(amounts: Floats, angles: Floats, count: int, few: bool) -> Any:
    """Single precision serves for `few` events."""
    tables = _two_tables(amounts, angles, count, -1.0, np.complex64 if few else complex)
    coarse, conjugate = (table.view(np.float32 if few else float) for table in tables)
    return (coarse.transpose(1, 0, 2) @ conjugate.transpose(1, 2, 0)).reshape(len(amounts), count)


def _by_table(amounts: Floats, angles: Floats, count: int) -> Complexes:
    """For many rows with the same angles: one real matrix product."""
    table = np.ascontiguousarray(phase_powers(angles[0], count).T)
    return np.asarray(amounts @ table.view(float)).view(complex)


def _by_fft(amounts: Floats, angles: Floats, count: int) -> Complexes:
    """For many terms: FFTs on a grid, and a Taylor series in the distance to it."""
    cells = 4 * count
    scaled = angles * (cells / (2 * math.pi))
    nearest = np.rint(scaled)
    offsets = scaled - nearest
    index = np.mod(nearest, cells).astype(np.intp)
    grid = np.bincount(index, amounts, cells)
    grid[0] = 0.0  # its terms are 1 - 1
    sums = np.fft.rfft(grid)[:count] - grid.sum()
    step = np.arange(count) * (-2j * math.pi / cells)
    factor = np.ones(count, complex)
    for order in range(1, _TAYLOR_TERMS):
        amounts = amounts * offsets
        factor *= step / order
        sums += factor * np.fft.rfft(np.bincount(index, amounts, cells))[:count]
    return np.asarray(sums.conj())
