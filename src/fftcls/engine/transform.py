"""The forward transform, which gives the exponent of the characteristic function.

    S_k = sum_j a_j (exp(i k theta_j) - 1)        k = 0, 1, ..., count - 1

The amounts a_j are rates, and the angles theta_j are weights times the lowest frequency. S is then
(s + b) (transform of rho_1 - 1) in Hu and Nielsen, arXiv:physics/9906010, section 3.

A plain FFT would round each weight to a grid. That shifts every event of a bin the same way, so its
error grows with the number of events. The four routes here are exact to round-off, and the one
that should be quickest is taken.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from fftcls.arrays import Complexes, Floats
from fftcls.engine.per_row import column, highest, row_sum
from fftcls.engine.phases import phase_powers, stride_of, two_phase_tables

# Derived: with 4 cells for each frequency, no phase is more than pi / 4 from the grid, and the
# first term left out of its Taylor series is (pi / 4)^14 / 14! = 4e-13.
_CELLS_PER_FREQUENCY = 4
_TAYLOR_TERMS = 14
# Derived: a Gaussian that is cut off so many cells from its centre, with the variance in cells that
# balances that error with the aliased frequencies, errs by exp(-2 pi 17 / 3) = 3e-16.
_REACH_OF_GAUSSIAN = 17
_VARIANCE_OF_GAUSSIAN = 2 * _REACH_OF_GAUSSIAN / (3 * math.pi)
# Derived: all routes but the Taylor series subtract the total amount, which leaves 1e-16 of it.
LARGEST_TOTAL_SUBTRACTED = 1e9
# Derived: single precision errs by 6e-8 of the total amount times the frequency, 0.06 here.
_LARGEST_FOR_SINGLE_PRECISION = 1e6
# Calibrated, for speed and memory alone.
_TABLE_SIZE = 2**21  # complex numbers held at once
_LEAST_TERMS_AT_ONCE = 16


def fourier_sums(amounts: Floats, angles: Floats, count: int) -> Complexes:
    """S, for each row of `amounts`.

    `angles` has one row that all share, or one for each. `count` is a power of two.
    """
    sums: Complexes = _sums(amounts, angles, count, rough_real_part=False)
    return sums


def cosine_sums(amounts: Floats, angles: Floats, count: int) -> Floats:
    """The real part of S, far more cheaply, to within about 0.05."""
    sums: Floats = _sums(amounts, angles, count, rough_real_part=True).real
    return sums


class _Route(NamedTuple):
    sums: Callable[[Floats, Floats, int], Any]
    nanoseconds: float  # about
    numbers_per_term: int


@lru_cache(maxsize=64)
def _quickest_route(rows: int, terms: int, count: int, shared_angles: bool) -> _Route:
    """The times are calibrated. They choose a route, and change no result."""
    root = math.isqrt(count)
    routes = [
        _Route(_by_two_tables, rows * terms * (0.16 * count + 6 * root), rows * root),
        _Route(
            _by_gaussians, rows * (200 * terms + 35 * count + 4e4), rows * 2 * _REACH_OF_GAUSSIAN
        ),
        _Route(_by_taylor_series, rows * (70 * terms + 600 * count + 1e5), 1),
    ]
    if shared_angles:
        routes.append(_Route(_by_one_table, terms * count * (4 + 0.08 * rows), count))
    return min(routes, key=lambda route: route.nanoseconds)


def _sums(amounts: Floats, angles: Floats, count: int, rough_real_part: bool) -> Any:
    rows, terms = amounts.shape
    totals, shared_angles = row_sum(amounts), len(angles) < rows
    largest_total = highest(totals)
    route, _, numbers_per_term = _quickest_route(rows, terms, count, shared_angles)
    if route is _by_taylor_series or largest_total > LARGEST_TOTAL_SUBTRACTED:
        return _by_taylor_series(amounts, angles, count)
    is_single_enough = rough_real_part and largest_total * count < _LARGEST_FOR_SINGLE_PRECISION
    if is_single_enough and route is _by_two_tables:
        route = _real_part_by_two_tables
    if shared_angles and route is not _by_one_table:
        angles = np.broadcast_to(angles, amounts.shape)
    if terms * numbers_per_term <= _TABLE_SIZE:
        sums = route(amounts, angles, count)
    else:
        width = max(_LEAST_TERMS_AT_ONCE, _TABLE_SIZE // numbers_per_term)
        parts = (slice(at, at + width) for at in range(0, terms, width))
        sums = sum(route(amounts[:, part], angles[:, part], count) for part in parts)
    sums -= column(totals)
    return sums


def _by_one_table(amounts: Floats, angles: Floats, count: int) -> Complexes:
    """For many rows with the same angles: one real matrix product."""
    table = np.ascontiguousarray(phase_powers(angles[0], count).T)
    return np.asarray(amounts @ table.view(float)).view(complex)


def _by_two_tables(amounts: Floats, angles: Floats, count: int) -> Complexes:
    """For few terms: the product of two short tables, in place of one long one."""
    coarse, fine = two_phase_tables(angles, count)
    sums = (coarse * amounts).transpose(1, 0, 2) @ fine.transpose(1, 2, 0)
    return sums.reshape(len(amounts), count)


def _real_part_by_two_tables(amounts: Floats, angles: Floats, count: int) -> Any:
    """The same from cos(u + v) = cos u cos v - sin u sin v, in single precision, which is quick."""
    rows, terms = amounts.shape
    stride, table = stride_of(count), _multiples_and_quarter_turns(count)
    angles_and_ones = np.empty((rows, 2, terms), np.float32)
    angles_and_ones[:, 0], angles_and_ones[:, 1] = angles, 1.0
    # For each multiple of the angles, their cosines and then their sines.
    waves = np.cos(table @ angles_and_ones)
    coarse = waves[:, 2 * stride :] * amounts.astype(np.float32)[:, None]
    fine = waves[:, : 2 * stride].reshape(rows, -1, 2 * terms)
    return (coarse.reshape(rows, -1, 2 * terms) @ fine.mT).reshape(rows, count)


@cache
def _multiples_and_quarter_turns(count: int) -> Any:
    """The multiples -q and then m p, each once with the phase 0 and once with -pi / 2."""
    stride = stride_of(count)
    multiples = [*range(0, -stride, -1), *range(0, count, stride)]
    return np.array([(k, phase) for k in multiples for phase in (0, -math.pi / 2)], np.float32)


def _by_gaussians(amounts: Floats, angles: Floats, count: int) -> Complexes:
    """For a long series: spread each term over a grid as a Gaussian, and divide that out later."""
    cells = _CELLS_PER_FREQUENCY * count
    positions = angles * (cells / (2 * math.pi))
    nearest = np.rint(positions)
    steps = np.arange(-_REACH_OF_GAUSSIAN, _REACH_OF_GAUSSIAN + 1)[:, None, None]
    spread = amounts * np.exp((steps - (positions - nearest)) ** 2 * (-0.5 / _VARIANCE_OF_GAUSSIAN))
    cell = (np.mod(nearest, cells).astype(np.intp) + steps) & (cells - 1)  # modulo the cells
    cell += cells * np.arange(len(amounts))[:, None]
    grid = np.bincount(cell.ravel(), spread.ravel(), cells * len(amounts)).reshape(-1, cells)
    return np.asarray(np.fft.rfft(grid)[:, :count].conj() * _inverse_of_gaussian(count))


@lru_cache(maxsize=4)
def _inverse_of_gaussian(count: int) -> Floats:
    """1 over its transform."""
    frequencies = np.arange(count) * (2 * math.pi / (_CELLS_PER_FREQUENCY * count))
    inverse = np.exp(0.5 * _VARIANCE_OF_GAUSSIAN * frequencies**2)
    return np.asarray(inverse / math.sqrt(2 * math.pi * _VARIANCE_OF_GAUSSIAN))


def _by_taylor_series(amounts: Floats, angles: Floats, count: int) -> Complexes:
    """For many terms: a Taylor series in the distance to a grid, with an FFT for each order.

    Unlike the other routes, it includes the -1 of S.
    """
    rows = zip(amounts, np.broadcast_to(angles, amounts.shape), strict=True)
    return np.stack([_taylor_series_of_row(*row, count) for row in rows])


def _taylor_series_of_row(amounts: Floats, angles: Floats, count: int) -> Complexes:
    cells = _CELLS_PER_FREQUENCY * count
    positions = angles * (cells / (2 * math.pi))
    nearest = np.rint(positions)
    offsets = positions - nearest
    cell = np.mod(nearest, cells).astype(np.intp)
    grid = np.bincount(cell, amounts, cells)
    grid[0] = 0.0  # its terms are 1 - 1, and a huge amount there would cancel all digits
    sums = np.fft.rfft(grid)[:count] - grid.sum()
    phase_per_cell = np.arange(count) * (-2j * math.pi / cells)
    factor = np.ones(count, complex)
    for order in range(1, _TAYLOR_TERMS):
        amounts = amounts * offsets
        factor *= phase_per_cell / order
        sums += factor * np.fft.rfft(np.bincount(cell, amounts, cells))[:count]
    return np.asarray(sums.conj())  # NumPy's FFT has the opposite sign
