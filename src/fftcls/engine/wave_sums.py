"""The terms of a Fourier series, summed at many points.

    W_f(u) = sum_k F_fk T_k exp(-2 pi i k u)

T_k are the terms, for each row and slope of a `fourier_series`, and F_f are its filters. This is
one product of three factors. It is taken in the order that is cheapest for their shapes, which
changes no result, or for very many points by an FFT.
"""

from __future__ import annotations

import math

import numpy as np

from fftcls.arrays import Complexes, Floats
from fftcls.engine.phases import phase_powers, two_phase_tables

# Calibrated: on a grid this much finer than the series, the error of a cubic interpolation is far
# below that of the series.
_OVERSAMPLING = 16
# Calibrated, for speed and memory alone.
_POINTS_WORTH_A_GRID = 100  # for each slope
_MOST_PHASES, _MOST_PHASES_OF_ONE_TABLE = 2**20, 2**11


class WaveSums:
    """W, for `terms` of the shape (rows, slopes, count) and `filters` of (any, count)."""

    def __init__(self, terms: Complexes, filters: Complexes) -> None:
        self._terms, self._filters = terms, filters
        self._grid: Complexes | None = None
        self.at_zero = self._summed(terms)

    def at(self, positions: Floats) -> Complexes:
        """With the shape (filters, rows, slopes, points).

        The `positions` u are one row for all, or one for each.
        """
        rows, slopes, count = self._terms.shape
        points = positions.shape[1]
        if rows == 1 and (self._grid is not None or points > _POINTS_WORTH_A_GRID * slopes):
            return self._interpolated(positions[0])
        if points > 1 and points * count > _MOST_PHASES:
            halves = np.array_split(positions, 2, axis=1)
            return np.concatenate([self.at(half) for half in halves], axis=3)
        angles = positions * (-2 * math.pi)
        if rows == 1 and points >= len(self._filters):
            return self._at_many_points(angles[0])
        if rows == 1:
            return self._at_few_points(angles[0])
        phases = phase_powers(angles, count).transpose(1, 0, 2)  # (rows, count, points)
        if len(phases) < rows:
            table = (self._filters.T[:, :, None] * phases[0, :, None]).reshape(count, -1)
            sums = self._terms.reshape(-1, count) @ table
        elif points == 1:
            return self._summed(self._terms * phases.mT)
        else:
            filtered = self._terms[:, :, None] * self._filters
            sums = filtered.reshape(rows, -1, count) @ phases
        return sums.reshape(rows, slopes, -1, points).transpose(2, 0, 1, 3)

    def _summed(self, terms: Complexes) -> Complexes:
        rows, slopes, count = terms.shape
        sums: Complexes = self._filters.dot(terms.reshape(-1, count).T)
        return sums.reshape(-1, rows, slopes, 1)

    def _filtered(self) -> Complexes:
        """F T of one row, with the shape (filters, slopes, count)."""
        return self._filters[:, None] * self._terms

    def _at_few_points(self, angles: Floats) -> Complexes:
        _, slopes, count = self._terms.shape
        if len(angles) * count <= _MOST_PHASES_OF_ONE_TABLE:
            phases = phase_powers(angles, count).T
        else:
            coarse, fine = two_phase_tables(angles, count)
            phases = (coarse.T[:, :, None] * fine.T[:, None]).reshape(-1, count)
        return self._summed(self._terms[0, :, None] * phases).reshape(-1, 1, slopes, len(angles))

    def _at_many_points(self, angles: Floats) -> Complexes:
        _, slopes, count = self._terms.shape
        points, filtered = len(angles), self._filtered()
        if points * count <= _MOST_PHASES_OF_ONE_TABLE:
            sums = filtered.reshape(-1, count).dot(phase_powers(angles, count))
        else:
            coarse, fine = two_phase_tables(angles, count)
            over_fine = (filtered.reshape(-1, len(fine)) @ fine).reshape(-1, len(coarse), points)
            over_fine *= coarse
            sums = over_fine.sum(axis=1)
        return np.asarray(sums.reshape(-1, 1, slopes, points))

    def _interpolated(self, positions: Floats) -> Complexes:
        size = _OVERSAMPLING * self._terms.shape[2]
        if self._grid is None:
            self._grid = np.fft.fft(self._filtered(), size)[:, None]
        cell, v = np.divmod(positions * size, 1.0)
        lagrange_cubic = (
            -v * (v - 1) * (v - 2) / 6,
            (v + 1) * (v - 1) * (v - 2) / 2,
            -(v + 1) * v * (v - 2) / 2,
            (v + 1) * v * (v - 1) / 6,
        )
        first, grid = cell.astype(np.intp) - 1, self._grid
        parts = [factor * grid[..., (first + i) % size] for i, factor in enumerate(lagrange_cubic)]
        return np.asarray(parts[0] + parts[1] + parts[2] + parts[3])
