"""The forward transform, taken from unrounded positions.

Rounding a weight to a grid shifts every event in its bin the same way, so that error grows with
the number of events. Both routes here are exact to round-off.
"""

from __future__ import annotations

import math

import numpy as np

from fftcls.arrays import Complexes, Floats

_TAYLOR_TERMS = 14
_TABLE_SIZE = 2**21  # complex numbers held at once


def phase_powers(angles: Floats, count: int) -> Complexes:
    """exp(i k angles) for k below `count`, along a new last axis but one."""
    table = np.empty((*angles.shape[:-1], count, angles.shape[-1]), complex)
    table[..., 0, :] = 1.0
    table[..., 1:, :] = np.exp(1j * angles)[..., None, :]
    return np.multiply.accumulate(table, axis=-2, out=table)


def fourier_sums(amounts: Floats, angles: Floats, count: int) -> Complexes:
    """sum_j amounts_j (exp(i k angles_j) - 1) for k below `count`, for each row of `amounts`.

    `angles` has one row that all share, or one for each. `count` is a power of two.
    """
    rows, terms = amounts.shape
    totals = amounts.sum(axis=1, keepdims=True)
    # Subtracting a huge total afterwards would cancel all digits of the small angles.
    huge = totals.max() > 1e9
    if huge or (terms > 1500 and rows < 8) or terms > 100_000:
        pairs = zip(amounts, np.broadcast_to(angles, amounts.shape), strict=True)
        return np.stack([_by_fft(row, row_angles, count) for row, row_angles in pairs])
    shared = len(angles) < rows
    width = max(16, _TABLE_SIZE // (count if shared else rows * math.isqrt(count)))
    multiply = _by_table if shared else _by_two_tables
    sums = multiply(amounts[:, :width], angles[:, :width], count)
    for at in range(width, terms, width):
        sums += multiply(amounts[:, at : at + width], angles[:, at : at + width], count)
    sums -= totals
    return sums


def _by_two_tables(amounts: Floats, angles: Floats, count: int) -> Complexes:
    """With k = fine * a + b, the sums are a product of two tables of sqrt(count) rows."""
    fine = 1 << (count.bit_length() // 2)
    coarse = phase_powers(fine * angles, count // fine) * amounts[:, None]
    return np.asarray(coarse @ phase_powers(angles, fine).mT).reshape(len(amounts), count)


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
