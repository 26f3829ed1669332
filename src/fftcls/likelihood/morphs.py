"""Templates V as functions of their shape parameters t, by vertical interpolation.

    M = sum over variations of  t odd + S(t) even,     odd, even = (up -+ down) / 2

    plain:        V = max(nominal + M, floor), then scaled to a fixed total
    logarithmic:  V = nominal exp(M), scaled to a fixed total, then raised to its floor

`up` and `down` are the changes of each bin at t = +1 and -1, and S is one of the forms of |t|
in `interpolation.py`. The floor and the scaling are optional; see `model.parts.Morphing`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices
from fftcls.likelihood.grid import Grid, diagonal, outer_sum, times
from fftcls.likelihood.interpolation import (
    kinked_abs,
    kinked_abs_derivatives,
    nonzero,
    parabola,
    parabola_derivatives,
    rounded_floor,
    smooth_abs,
    smooth_abs_derivatives,
)
from fftcls.likelihood.template_jacobian import SumJacobian, TemplateJacobian


@dataclass(slots=True)
class Morphed:
    """The templates at some points, with the steps on the way that derivatives need."""

    templates: Floats
    summed: Floats  # M, plus the nominal template unless that multiplies it
    unscaled: Floats  # after the floor or the exponential, before scaling to a total
    first: Floats | None  # the derivative of `unscaled` by M
    second: Floats | None  # its second derivative
    scale: Floats | None  # per column
    per_sum: Floats | None  # 1 over the sum of `unscaled`, in the columns that are scaled
    last_first: Floats | None  # the derivatives of the floor that follows the scaling
    last_second: Floats | None
    rounding: float  # the width over which kinks were rounded off


class MorphDerivatives(NamedTuple):
    jacobian: TemplateJacobian
    by_column: Floats  # the gradient of each column's part of the weighted sum
    hessian: Floats  # of the weighted sum


class Tables(NamedTuple):
    """What decides where the plain templates reach their floors."""

    floor: Floats  # (row, bin); -inf for a cell without one
    odd: Floats  # (row, bin, basis function)
    even: Floats
    variables: Indices  # of the basis functions


class Morphs:
    """The template V of every cell. It depends on no more than the first `size` variables.

    In `signal_tables.py`, the tables get a leading axis of points.
    """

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
        # Whether a template is just the sum of its variations.
        self.is_additive = not (self._exponential or self._any_scaled or np.isfinite(floors).any())
        self._read_variations(variables)

    def _read_variations(self, variables: Mapping[str, int]) -> None:
        """One basis function per variable, interpolation code and width, shared by all samples."""
        found = []
        for row, _, span, sample in self._grid.samples():
            if sample.morphing is not None and (changes := sample.morphing.variations):
                width = sample.morphing.width
                keys = [(variables[v.parameter], v.scale / width, v.interpolation) for v in changes]
                found.append((row, span, keys, changes))
        # In the order of the variables, so that without repeats the two are the same.
        ordered = sorted({key for _, _, keys, _ in found for key in keys})
        bases = {key: index for index, key in enumerate(ordered)}
        self._variables = np.array([variable for variable, _, _ in bases], np.intp)
        self._rates = np.array([rate for _, rate, _ in bases])
        self._linear = [index for (_, _, code), index in bases.items() if code == "linear"]
        self._quadratic = [index for (_, _, code), index in bases.items() if code == "quadratic"]
        self.size = int(self._variables.max()) + 1
        is_one_to_one = self._variables.tolist() == list(range(self.size))
        self._merge = None if is_one_to_one else np.eye(self.size)[self._variables]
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

    @property
    def floored_tables(self) -> Tables | None:
        if self._floor_before is None:
            return None
        return Tables(self._floor_before, self._odd, self._even, self._variables)

    def at(self, values: Floats, rounding: float | None = None) -> Morphed:
        """`rounding` is None for values alone, or else the relative width of rounded kinks."""
        t = values.take(self._variables, axis=1)
        summed = times(t, _by_cell(self._odd).mT)
        summed += times(self._abs(t, rounding or 0.0), _by_cell(self._even).mT)
        cells = summed.reshape(-1, *self._grid.cells)
        cells += self._base
        cells, first, second = self._floored(cells, self._floor_before, rounding)
        if self._exponential:
            np.exp(cells, out=cells, where=self._logarithmic)
            np.multiply(cells, self._nominal, out=cells, where=self._logarithmic)
            if rounding is not None:
                first = np.where(self._logarithmic, cells, 1.0 if first is None else first)
                second = np.where(self._logarithmic, cells, 0.0 if second is None else second)
        templates, scale, per_sum = cells, None, None
        if self._any_scaled:
            sums = self._grid.collect(cells)
            is_scaled = self._scaled & (sums != 0)
            per_sum = is_scaled / nonzero(sums)
            scale = np.where(is_scaled, self._totals * per_sum, 1.0)
            templates = cells * self._grid.spread(scale)
        templates, last_first, last_second = self._floored(templates, self._floor_after, rounding)
        return Morphed(
            templates,
            summed,
            cells,
            first,
            second,
            scale,
            per_sum,
            last_first,
            last_second,
            rounding or 0.0,
        )

    def _abs(self, t: Floats, rounding: float) -> Floats:
        """S(t) of each basis function."""
        result = smooth_abs(t, self._rates)
        if linear := self._linear:
            result[:, linear] = kinked_abs(t[:, linear], rounding)
        if quadratic := self._quadratic:
            rates = self._rates[quadratic]
            result[:, quadratic] = parabola(t[:, quadratic] * rates) / rates
        return result

    def abs_derivatives(self, values: Floats, rounding: float = 0.0) -> tuple[Floats, Floats]:
        """S'(t) and S''(t) of each basis function."""
        t = values.take(self._variables, axis=1)
        first, second = smooth_abs_derivatives(t, self._rates)
        if linear := self._linear:
            first[:, linear], second[:, linear] = kinked_abs_derivatives(t[:, linear], rounding)
        if quadratic := self._quadratic:
            rates = self._rates[quadratic]
            first[:, quadratic], curvature = parabola_derivatives(t[:, quadratic] * rates)
            second[:, quadratic] = curvature * rates
        return first, second

    def _floored(
        self, cells: Floats, floor: Floats | None, rounding: float | None
    ) -> tuple[Floats, Floats | None, Floats | None]:
        if floor is None:
            return cells, None, None
        if rounding:
            return rounded_floor(cells, floor, rounding * self._variation_size * np.isfinite(floor))
        first = None if rounding is None else (cells > floor).astype(float)
        return np.maximum(cells, floor), first, None

    @cached_property
    def _variation_size(self) -> Floats:
        """About how far its variations move each cell."""
        size: Floats = (np.abs(self._odd) + np.abs(self._even)).sum(axis=-1)
        # An exponential crosses its floor with a gradient in proportion to that floor.
        near = 0.0 if self._floor_after is None else np.abs(self._floor_after)
        size *= np.where(self._logarithmic, np.where(np.isinf(near), 0.0, near), 1.0)
        return size

    def derivatives(self, values: Floats, at: Morphed, weights: Floats) -> MorphDerivatives:
        """Those of the templates, and of `sum(weights * templates)`.

        The Jacobian is passed forwards through the steps of `at`, and the weights backwards.
        """
        abs_first, abs_second = self.abs_derivatives(values, at.rounding)
        of_sum = SumJacobian(self._grid, self._odd, self._even, abs_first, self._merge)
        slope = np.ones(at.unscaled.shape) if at.first is None else at.first
        jacobian = TemplateJacobian(of_sum, slope, at.unscaled, None)
        hessian = np.zeros((len(values), self.size, self.size))
        final_weights, weights = weights, self.weights_before_scaling(at, weights)
        if at.scale is not None and at.per_sum is not None:
            jacobian.of_log_sum = jacobian.over_bins(np.ones(weights.shape)) * at.per_sum[..., None]
            jacobian = jacobian.times(self._grid.spread(at.scale))
        if at.last_second is not None:
            hessian += _weighted_squares(jacobian.in_full(), final_weights * at.last_second)
        if at.last_first is not None:
            jacobian = jacobian.times(at.last_first)
        by_column = jacobian.over_bins(final_weights)
        if jacobian.of_log_sum is not None:
            mixed = outer_sum(jacobian.of_log_sum, by_column)
            hessian -= mixed + mixed.mT
        if at.second is not None:
            hessian += _weighted_squares(of_sum.in_full(), weights * at.second)
        if at.first is not None:
            weights = weights * at.first
        abs_second *= times(weights.reshape(len(values), -1), _by_cell(self._even))
        diagonal(hessian)[...] += abs_second if self._merge is None else abs_second @ self._merge
        return MorphDerivatives(jacobian, by_column, hessian)

    def weights_before_scaling(self, at: Morphed, weights: Floats) -> Floats:
        """The derivatives of `sum(weights * templates)` by U, where V = U total / sum(U)."""
        grid = self._grid
        if at.last_first is not None:
            weights = weights * at.last_first
        if at.scale is not None and at.per_sum is not None:
            weights = weights * grid.spread(at.scale)
            weights -= grid.spread(grid.collect(weights * at.unscaled) * at.per_sum)
        return weights


def _by_cell(table: Floats) -> Floats:
    """With the axes of rows and bins as one."""
    return table.reshape(*table.shape[:-3], -1, table.shape[-1])


def _weighted_squares(vectors: Floats, weights: Floats) -> Floats:
    return outer_sum(vectors * weights[..., None], vectors)


def _if_finite(floors: Floats) -> Floats | None:
    return floors if np.isfinite(floors).any() else None
