"""The derivatives of templates V by their shape parameters t, as sums over samples or over bins.

For a cell of `morphs.py`, with A_k = odd_k + even_k S'(t_k) the derivative of its sum M,

    dV / dt_k = slope A_k - scaled L_k

`slope` is the derivative of V by M at a fixed scale. The second term keeps a sample's total fixed:
L_k is the derivative of the logarithm of its sum before scaling, and `scaled` is V.

An array of dV / dt_k for every point, cell and parameter would take most of a fit's time. Only
weighted sums of it are needed, and these are matrix products with the tables `odd` and `even`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fftcls.arrays import Floats
from fftcls.likelihood.grid import Grid


@dataclass(slots=True)
class SumJacobian:
    """A. Weights have the axes (point, row, bin), and results end in the axis of the parameters."""

    grid: Grid
    odd: Floats  # (row, bin, basis function), or with a leading axis of points
    even: Floats
    abs_first: Floats  # S', as (point, basis function)
    merge: Floats | None  # from basis functions to parameters, unless they are the same

    def over_rows(self, weights: Floats) -> Floats:
        """Per bin, the weighted sum over its samples."""
        if self.odd.ndim == 4:
            return np.asarray(np.einsum("prb,prbk->pbk", weights, self.in_full()))
        by_bin = weights.transpose(2, 0, 1).copy()
        odd, even = by_bin @ self.odd.swapaxes(0, 1), by_bin @ self.even.swapaxes(0, 1)
        return self._combined(odd, even).swapaxes(0, 1)

    def over_bins(self, weights: Floats) -> Floats:
        """Per column, the weighted sum over its bins."""
        if self.odd.ndim == 4:
            return self.grid.collect(weights[..., None] * self.in_full())
        odd, even = (self.grid.collect_table(weights, table) for table in (self.odd, self.even))
        return self._combined(odd, even).transpose(2, 0, 1, 3)

    def in_full(self) -> Floats:
        """With the axes (point, row, bin, parameter)."""
        full = self.even * self.abs_first[:, None, None]
        full += self.odd
        return full if self.merge is None else full @ self.merge

    def _combined(self, odd: Floats, even: Floats) -> Floats:
        """Both end in the axes (point, basis function)."""
        even *= self.abs_first
        even += odd
        return even if self.merge is None else even @ self.merge


@dataclass(slots=True)
class TemplateJacobian:
    """dV / dt, with the same sums as `SumJacobian`."""

    of_sum: SumJacobian
    slope: Floats
    scaled: Floats
    of_log_sum: Floats | None  # L, per column; None if no total is fixed

    def times(self, factor: Floats) -> TemplateJacobian:
        """The derivatives of the templates times a constant for each cell."""
        scaled = self.scaled if self.of_log_sum is None else self.scaled * factor
        return TemplateJacobian(self.of_sum, self.slope * factor, scaled, self.of_log_sum)

    def in_full(self) -> Floats:
        full: Floats = self.of_sum.in_full() * self.slope[..., None]
        if self.of_log_sum is not None:
            full -= self.scaled[..., None] * self.of_sum.grid.spread(self.of_log_sum)
        return full

    def over_rows(self, weights: Floats) -> Floats:
        total = self.of_sum.over_rows(weights * self.slope)
        if self.of_log_sum is not None:
            total -= self.of_sum.grid.over_rows(weights * self.scaled, self.of_log_sum)
        return total

    def over_bins(self, weights: Floats) -> Floats:
        total = self.of_sum.over_bins(weights * self.slope)
        if self.of_log_sum is not None:
            total -= self.of_sum.grid.collect(weights * self.scaled)[..., None] * self.of_log_sum
        return total
