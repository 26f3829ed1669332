"""The kinks that the floors of templates put into -ln L.

A cell of `morphs.py` is U = floor + max(m, 0), where the *margin* m is a smooth function of the
shape parameters t. Near m = 0, -ln L therefore has the term

    w max(m, 0),        m(t + d) = m + a.d + sum_k b_k d_k^2 / 2

The *weight* w is the derivative of -ln L by U. If it is positive, the kink is a *valley*, in which
a minimum can lie. If it is negative, the kink is a *ridge*, which can part two minima. a is the
*normal* of the kink, and b its *bend*. `fitting/kinks.py` deals with both kinds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices
from fftcls.likelihood.morphs import Morphed, Morphs, Tables

_STEEPEST_ABS = 2.0  # derived: no form of S has a larger slope


class FloorsAt(NamedTuple):
    """All the kinks of one block at some points."""

    floors: TemplateFloors
    margin: Floats  # (point, cell)
    weight: Floats
    abs_first: Floats  # S' and S'' of `morphs.py`, as (point, basis function)
    abs_second: Floats

    def change(self, move: Floats) -> Floats:
        return self.floors.change(self, move)

    def kinks(self, rows: Indices, cells: Indices) -> Kinks:
        return self.floors.kinks(self, rows, cells)


class Kinks(NamedTuple):
    """Some kinks for each point."""

    margin: Floats  # (point, kink)
    weight: Floats
    normal: Floats  # (point, kink, parameter)
    bend: Floats
    bin: Indices  # whose own floor it is, or -1 for that of a template


class TemplateFloors:
    """The cells of a block that a variation can take to their floor.

    `positions` are those of the shape variables in a point of the given `size`, or -1 if fixed.
    """

    def __init__(self, morphs: Morphs, tables: Tables, positions: Indices, size: int) -> None:
        self._morphs, self._size = morphs, size
        floor, self._positions = tables.floor, positions[tables.variables]
        odd, even = (
            table.reshape(floor.size, -1) * (self._positions >= 0)
            for table in (tables.odd, tables.even)
        )
        varies = odd.any(axis=1) | even.any(axis=1)
        self._cells = np.flatnonzero(np.isfinite(floor).ravel() & varies)
        self._floor = floor.ravel()[self._cells]
        self._odd, self._even = odd[self._cells], even[self._cells]
        self._steepest = np.abs(self._odd) + _STEEPEST_ABS * np.abs(self._even)

    def at(self, values: Floats, morphed: Morphed, weights: Floats) -> FloorsAt:
        """`weights` are the derivatives of -ln L by the finished templates."""
        margin = self._own(morphed.summed) - self._floor
        weight = self._own(self._morphs.weights_before_scaling(morphed, weights))
        return FloorsAt(self, margin, weight, *self._morphs.abs_derivatives(values))

    def is_in_reach(self, morphed: Morphed, move: Floats) -> bool:
        """False if `move` surely takes no cell across its floor."""
        reach = np.abs(move.take(self._positions, axis=1)) @ self._steepest.T
        return bool(np.count_nonzero(np.abs(self._own(morphed.summed) - self._floor) < reach))

    def _own(self, cells: Floats) -> Floats:
        return cells.reshape(len(cells), -1).take(self._cells, axis=1)

    def change(self, at: FloorsAt, move: Floats) -> Floats:
        """a.d of every cell."""
        along = move.take(self._positions, axis=1)
        change: Floats = along @ self._odd.T + (along * at.abs_first) @ self._even.T
        return change

    def variance(self, at: FloorsAt, of_parameters: Floats) -> Floats:
        """That of each margin, if the parameters vary independently."""
        odd, even, own = self._odd.T, self._even.T, of_parameters.take(self._positions, axis=1)
        mixed = own * at.abs_first
        total: Floats = own @ odd**2 + mixed @ (2 * odd * even) + (mixed * at.abs_first) @ even**2
        return total

    def kinks(self, at: FloorsAt, rows: Indices, cells: Indices) -> Kinks:
        """For some of the points, those of a row of `cells` each."""
        even, where = self._even[cells], (rows[:, None], cells)
        normal = self._odd[cells] + even * at.abs_first[rows, None]
        bend = even * at.abs_second[rows, None]
        to_point = (self._positions[:, None] == np.arange(self._size)).astype(float)
        normal, bend = normal @ to_point, bend @ to_point
        return Kinks(at.margin[where], at.weight[where], normal, bend, np.full(cells.shape, -1))
