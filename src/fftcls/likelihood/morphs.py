"""Templates as functions of their shape parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fftcls.arrays import Floats
from fftcls.likelihood.grid import Grid, diagonal, outer_sum
from fftcls.likelihood.interpolation import rounded_floor, smooth_abs, smooth_abs_slopes


@dataclass(slots=True)
class Morphed:
    """The templates at some points, with the steps on the way that derivatives need."""

    templates: Floats
    unscaled: Floats  # after the floor or the exponential, before scaling to a total
    slope: Floats | None  # of `unscaled` with respect to the interpolated sum
    bend: Floats | None  # its second derivative
    scale: Floats | None  # per column
    last_slope: Floats | None  # the derivatives of the floor that follows the scaling
    last_bend: Floats | None


class Morphs:
    """The template V of every cell. The variables that it depends on come first."""

    def __init__(self, grid: Grid, variables: Mapping[str, int]) -> None:
        self._grid = grid
        self._nominal = np.zeros(grid.cells)
        self._logarithmic = np.zeros(grid.cells, bool)
        floors = np.full(grid.cells, -np.inf)
        self._totals = np.full(grid.columns, np.nan)
        for row, channel, span, sample in grid.samples():
            self._nominal[row, span] = sample.yields
            if (morphing := sample.morphing) is not None:
                self._logarithmic[row, span] = morphing.logarithmic
                if morphing.floor is not None:
                    floors[row, span] = morphing.floor
                if morphing.total is not None:
                    self._totals[row, channel] = morphing.total
        self._base = np.where(self._logarithmic, 0.0, self._nominal)
        self._exponential = bool(self._logarithmic.any())
        self._floor_before = _if_finite(np.where(self._logarithmic, -np.inf, floors))
        self._floor_after = _if_finite(np.where(self._logarithmic, floors, -np.inf))
        self._scaled = ~np.isnan(self._totals)
        self._any_scaled = bool(self._scaled.any())
        self._read_variations(variables)

    def _read_variations(self, variables: Mapping[str, int]) -> None:
        """One basis function per variable and width of its join, shared by all samples."""
        found = []
        for row, _, span, sample in self._grid.samples():
            if sample.morphing is not None and (changes := sample.morphing.variations):
                width = sample.morphing.width
                keys = [(variables[v.parameter], v.scale / width) for v in changes]
                found.append((row, span, keys, changes))
        # In the order of the variables, so that without repeats the two are the same.
        ordered = sorted({key for _, _, keys, _ in found for key in keys})
        bases = {key: index for index, key in enumerate(ordered)}
        self._variables = np.array([variable for variable, _ in bases], np.intp)
        self._rates = np.array([rate for _, rate in bases])
        self.size = len({variable for variable, _ in bases})
        self._merge = None if self.size == len(bases) else np.eye(self.size)[self._variables]
        self._odd, self._even = np.zeros((2, *self._grid.cells, len(bases)))
        for row, span, keys, changes in found:
            used = [bases[key] for key in keys]
            half = np.array([v.scale / 2 for v in changes])
            up, down = np.array([v.up for v in changes]).T, np.array([v.down for v in changes]).T
            for table, change in ((self._odd, up - down), (self._even, up + down)):
                if len(set(used)) == len(used):
                    table[row, span][:, used] = change * half
                else:
                    np.add.at(table[row, span].T, used, (change * half).T)

    def at(self, values: Floats, rounding: float | None = None) -> Morphed:
        """`rounding` is None for values alone, or else the relative width of floors' corners."""
        t = values.take(self._variables, axis=1)
        flat = (self._base.size, len(self._rates))
        summed = t @ self._odd.reshape(flat).T
        summed += smooth_abs(t, self._rates) @ self._even.reshape(flat).T
        cells = summed.reshape(-1, *self._grid.cells)
        cells += self._base
        cells, slope, bend = self._floored(cells, self._floor_before, rounding)
        if self._exponential:
            np.exp(cells, out=cells, where=self._logarithmic)
            np.multiply(cells, self._nominal, out=cells, where=self._logarithmic)
            if rounding is not None:
                slope = np.where(self._logarithmic, cells, 1.0 if slope is None else slope)
                bend = np.where(self._logarithmic, cells, 0.0 if bend is None else bend)
        templates, scale = cells, None
        if self._any_scaled:
            sums = self._grid.collect(cells)
            scale = np.ones(sums.shape)
            np.divide(self._totals, sums, out=scale, where=self._scaled & (sums != 0))
            templates = cells * self._grid.spread(scale)
        templates, *last = self._floored(templates, self._floor_after, rounding)
        return Morphed(templates, cells, slope, bend, scale, *last)

    def _floored(
        self, cells: Floats, floor: Floats | None, rounding: float | None
    ) -> tuple[Floats, Floats | None, Floats | None]:
        if floor is None:
            return cells, None, None
        if rounding:
            return rounded_floor(cells, floor, rounding * self._reach * np.isfinite(floor))
        slope = None if rounding is None else (cells > floor).astype(float)
        return np.maximum(cells, floor), slope, None

    @cached_property
    def _reach(self) -> Floats:
        """About how far its variations move each cell."""
        reach: Floats = (np.abs(self._odd) + np.abs(self._even)).sum(axis=-1)
        # An exponential crosses its floor with a slope in proportion to that floor.
        near = 0.0 if self._floor_after is None else np.abs(self._floor_after)
        reach *= np.where(self._logarithmic, np.where(np.isinf(near), 0.0, near), 1.0)
        return reach

    def derivatives(self, values: Floats, at: Morphed, pull: Floats) -> tuple[Floats, Floats]:
        """The Jacobian of the templates, and the Hessian of `sum(pull * templates)`."""
        grid = self._grid
        first, second = smooth_abs_slopes(values.take(self._variables, axis=1), self._rates)
        of_sum = self._even * first[:, None, None]
        of_sum += self._odd
        if self._merge is not None:
            of_sum = of_sum @ self._merge
        jacobian = of_sum if at.slope is None else of_sum * at.slope[..., None]
        hessian = np.zeros((len(values), self.size, self.size))
        outer_pull = pull
        if at.last_slope is not None:
            pull = pull * at.last_slope
        if at.scale is not None:
            sums = grid.collect(at.unscaled)
            per_sum = np.divide(self._scaled, sums, out=np.zeros(sums.shape), where=sums != 0)
            growth = grid.collect_vectors(np.ones(pull.shape), jacobian) * per_sum[..., None]
            scale = grid.spread(at.scale)
            jacobian = jacobian - at.unscaled[..., None] * grid.spread(growth)
            jacobian *= scale[..., None]
            mixed = outer_sum(growth, grid.collect_vectors(pull, jacobian))
            hessian -= mixed + mixed.mT
            pull = pull * scale
            pull = pull - grid.spread(grid.collect(pull * at.unscaled) * per_sum)
        if at.last_bend is not None:
            hessian += outer_sum(jacobian * (outer_pull * at.last_bend)[..., None], jacobian)
        if at.last_slope is not None:
            jacobian = jacobian * at.last_slope[..., None]
        if at.bend is not None:
            hessian += outer_sum(of_sum * (pull * at.bend)[..., None], of_sum)
        if at.slope is not None:
            pull = pull * at.slope
        second *= pull.reshape(len(values), -1) @ self._even.reshape(self._base.size, -1)
        diagonal(hessian)[...] += second if self._merge is None else second @ self._merge
        return jacobian, hessian


def _if_finite(floors: Floats) -> Floats | None:
    return floors if np.isfinite(floors).any() else None
