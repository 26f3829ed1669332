"""-ln L and its expansion to second order, for rows of datasets that each have their own point.

    -ln L = sum_i f_i(nu_i) + c(theta),        f_i(nu) = exposure_i nu - n_i ln(nu) + constant

nu_i is the yield of bin i, n_i its count, and c the constraints. The *residual* of a bin is
f_i' = exposure_i - n_i / nu_i. With J_i the gradient of nu_i,

    gradient = sum_i f_i' J_i + c'        Hessian = sum_i (f_i'' J_i J_i + f_i' nu_i'') + c''

Far from a minimum, that Hessian misleads. Steps from there leave out f' nu'', and take no less for
f'' than its expectation, exposure_i / nu_i, which leads straight to nu_i = n_i (Fisher's scoring).
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.fitting.quadratic import PerBinHessian, Quadratic, add_block
from fftcls.fitting.rows import taken
from fftcls.likelihood.bin_floors import bin_floors
from fftcls.likelihood.block import State
from fftcls.likelihood.compiled import MU_INDEX, Dataset, Likelihood
from fftcls.likelihood.derivatives import BinTerms, BySlots
from fftcls.likelihood.grid import diagonal
from fftcls.likelihood.interpolation import nonzero
from fftcls.likelihood.template_floors import FloorsAt
from fftcls.likelihood.terms import NO_YIELD, Counts, Measurements
from fftcls.likelihood.wall import derivatives_with_wall

FAR_ABOVE = 100.0
"""Chosen: a point this much higher in -ln L than another has nothing to do with it."""

# These steer the search, and do not move the minimum.
_LARGE_COUNT = 5e4  # events in a bin, from which it confines the fit to a narrow, curved valley
_WELL_FILLED = 100.0  # events in a bin, from which a predicted residual stands in for its own
_PROBE = 1e-5  # the share of a step over which the yields' derivative along it is measured
# Chosen: an Asimov count up to this is a floor itself. As 0, it moves -ln L by a few 1e-7 at most.
_FLOOR_COUNT = 2e-8


class Evaluated(NamedTuple):
    points: Floats
    value: Floats  # -ln L; NaN where a yield is negative
    yields: Floats
    states: list[State]  # of the blocks
    is_far: Mask | None = None  # the points that take a step of scoring
    floor_shares: Floats | None = None  # per bin, from the step that led here; NaN off a kink


class Objective:
    """`rounding` is the width over which kinks are rounded off."""

    def __init__(
        self,
        likelihood: Likelihood,
        data: Dataset,
        rounding: float = 0.0,
        exposure: Floats | None = None,
    ) -> None:
        self.likelihood, self.data, self._rounding = likelihood, data, rounding
        self._layout = likelihood.layout
        self._exposure = likelihood.exposure if exposure is None else exposure
        counts = data.counts
        self._floor_weights: Floats | None = None  # w of `bin_floors.py`
        if not rounding and (has_floor := self._layout.has_plain_floor) is not None:
            is_empty = has_floor & (counts <= _FLOOR_COUNT) & (self._exposure > 0)
            if np.count_nonzero(is_empty):
                counts, self._floor_weights = counts * ~is_empty, self._exposure * is_empty
        self._counts = Counts(counts, self._exposure)
        self.measurements = Measurements(likelihood.constraints, data.aux)
        self.has_large_counts = bool(data.counts.max() > _LARGE_COUNT)
        poisson = self.measurements.poisson
        self.least_count = min(self._counts.least, 1.0 if poisson is None else poisson.least)

    def take(self, rows: Indices | Mask) -> Objective:
        data = taken(self.data, rows)
        return Objective(self.likelihood, data, self._rounding, self._exposure)

    def weighted_down(self, events: float) -> Objective:
        """With no bin holding more information than so many events."""
        weights = events / np.maximum(self.data.counts.max(axis=0), events)
        data = Dataset(self.data.counts * weights, self.data.aux)
        return Objective(self.likelihood, data, self._rounding, self._exposure * weights)

    def at(self, points: Floats, free_mu: bool) -> Evaluated:
        values = points
        if free_mu:
            values = points.copy()
            values[:, MU_INDEX] = nonzero(points[:, MU_INDEX])
        all_values = self._layout.all_values(values)
        states = [block.at(all_values, self._rounding) for block in self._layout.blocks]
        yields = states[0].yields if len(states) == 1 else np.hstack([s.yields for s in states])
        value = self.value_of(points, yields)
        for state in states:
            if state.background is not None:
                value += state.background.wall
        return Evaluated(points, value, yields, states)

    @property
    def poor_fit(self) -> float:
        """A value of -ln L that no statistical fluctuation reaches."""
        return FAR_ABOVE + len(self._exposure)

    def value_of(self, points: Floats, yields: Floats) -> Floats:
        return self._counts.value(yields) + self.measurements.value(points)

    def residuals(self, points: Floats, free_mu: bool) -> Floats:
        return self.residuals_of(self.at(points, free_mu).yields)

    def residuals_of(self, yields: Floats) -> Floats:
        return self._counts.derivatives(yields).first

    def residuals_after(self, at: Evaluated, move: Floats, free_mu: bool) -> Floats:
        """What the residuals would be after `move`, were the yields linear."""
        first, second = self._counts.derivatives(at.yields)
        change = self.at(at.points + _PROBE * move, free_mu).yields - at.yields
        return first + second * change / _PROBE

    def relative_change(self, at: Evaluated, move: Floats, free_mu: bool) -> Floats:
        """The largest share by which `move` changes the mean of any count that is not zero."""
        change = self._counts.relative_change(at.yields, self.at(at.points + move, free_mu).yields)
        if (poisson := self.measurements.poisson) is not None:
            index = self.likelihood.poisson
            values = at.points[:, index]
            change = np.maximum(change, poisson.relative_change(values, values + move[:, index]))
        return change

    def floors(
        self, at: Evaluated, residuals: Floats | None = None, move: Floats | None = None
    ) -> list[FloorsAt]:
        """The kinks of templates, unless they are rounded off: all, or those near a `move`."""
        if self._rounding or not self._layout.has_template_floors:
            return []
        found, layout = [], self._layout
        for block, state, span in zip(layout.blocks, at.states, layout.spans, strict=True):
            if (floors := block.template_floors) is None or state.morphed is None:
                continue
            if move is None or floors.is_in_reach(state.morphed, move):
                of_bins = self._bin_terms(at, residuals).weights[:, span]
                if state.floor_first is not None:
                    of_bins = of_bins * _floor_slopes(at, state.floor_first, span)
                weights = of_bins[:, None] * state.template_scale
                found.append(floors.at(state.values, state.morphed, weights))
        return found

    def expand_for_step(self, at: Evaluated, free_mu: bool, residuals: Floats | None) -> Quadratic:
        """As `expand`, but a huge Hessian is not written out: it only multiplies and solves."""
        if not self._layout.is_sparse:
            return self.expand(at, free_mu, residuals)
        from fftcls.likelihood.sparse_hessian import sparse_quadratic

        terms, (block,), (state,) = self._bin_terms(at, residuals), self._layout.blocks, at.states
        constraints = self.measurements.derivatives(at.points)
        return cast(Quadratic, sparse_quadratic(block, state, terms, constraints, free_mu))

    def _bin_terms(self, at: Evaluated, residuals: Floats | None) -> BinTerms:
        first, second = self._counts.derivatives(at.yields)
        weights = first
        if residuals is not None:
            weights = np.where(self.data.counts > _WELL_FILLED, residuals, first)
        if at.is_far is not None:
            is_far = at.is_far[:, None]
            expected = self._exposure * (self.data.counts > 0) / (at.yields + NO_YIELD)
            weights, second = weights * ~is_far, np.maximum(second, expected * is_far)
        return BinTerms(first, weights, second)

    def expand(self, at: Evaluated, free_mu: bool, residuals: Floats | None = None) -> Quadratic:
        """The gradient and Hessian. In f' nu'', `residuals` stand in for f' of well-filled bins."""
        layout, size = self._layout, len(self._layout.shared)
        first, in_hessian, second, _ = self._bin_terms(at, residuals)
        gradient, curvature = self.measurements.derivatives(at.points)
        of_constraints = curvature.take(layout.shared, axis=1)
        dense: Floats | None = None
        per_bin, floors = [], []
        for block, state, span, ranks, entries in zip(
            layout.blocks, at.states, layout.spans, layout.ranks, layout.entries, strict=True
        ):
            terms = BinTerms(first[:, span], in_hessian[:, span], second[:, span])
            if at.floor_shares is not None and state.floor_first is not None:
                terms = terms._replace(shares=_floor_slopes(at, state.floor_first, span))
            found = derivatives_with_wall(block, state, terms, free_mu)
            if (weights := self._floor_weights) is not None and weights[:, span].any():
                size_of_point = gradient.shape[1]
                floors.append(
                    bin_floors(
                        block, state, found.of_yields, weights[:, span], span.start, size_of_point
                    )
                )
            gradient[:, block.places] += found.gradient
            if dense is None and entries is None and found.hessian.flags.c_contiguous:
                dense = found.hessian
            else:
                dense = np.zeros((len(gradient), size, size)) if dense is None else dense
                add_block(dense, entries, found.hessian)
            if (slots := found.slots) is not None:
                _join_slots(slots, block.slots, gradient, curvature)
                per_bin.append(
                    PerBinHessian(block.slots, ranks, entries, slots.second, slots.mixed)
                )
        assert dense is not None
        on_diagonal = diagonal(dense)
        on_diagonal += of_constraints
        curvature[:, layout.shared_places] = on_diagonal
        if not free_mu:
            gradient[:, MU_INDEX], curvature[:, MU_INDEX] = 0.0, 1.0
        return Quadratic(
            gradient, curvature, layout.shared, dense, of_constraints, per_bin, free_mu, floors
        )


def _floor_slopes(at: Evaluated, of_sides: Floats, span: slice) -> Floats:
    """0 below a floor and 1 above it, but on its kink the share that holds a fit there."""
    if at.floor_shares is None:
        return of_sides
    return np.where(np.isnan(shares := at.floor_shares[:, span]), of_sides, shares)


def _join_slots(found: BySlots, slots: Indices, gradient: Floats, curvature: Floats) -> None:
    """Add the derivatives of bins and of constraints by per-bin parameters together, in place."""
    filled = slots >= 0
    positions = slots[filled]
    gradient[:, positions] += found.first[:, filled]
    own = diagonal(found.second)
    own[:, filled] += curvature[:, positions]
    curvature[:, positions] = own[:, filled]
