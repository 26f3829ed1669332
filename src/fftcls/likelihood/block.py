"""The yields of a few neighbouring channels, with their first and second derivatives.

A block is dense in its own variables, so that a small model is a handful of array operations and
a large one pays only for the parameters that each part of it uses.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.likelihood.factors import Factors
from fftcls.likelihood.formulas import Formulas, with_arguments
from fftcls.likelihood.grid import Grid, diagonal, outer_sum
from fftcls.likelihood.interpolation import nonzero, rounded_floor
from fftcls.likelihood.morphs import Morphed, Morphs
from fftcls.likelihood.per_bin import PerBin, per_bin_names
from fftcls.model.parts import MU, ChannelParts

if TYPE_CHECKING:
    from fftcls.model.formula import Formula

_LEAST_VARIANCE = 1e-120  # keeps the derivatives of a pooled error finite where it vanishes


def morph_names(channel: ChannelParts) -> Iterator[str]:
    for sample in channel.samples:
        if sample.morphing is not None:
            yield from [variation.parameter for variation in sample.morphing.variations]


def factor_names(channel: ChannelParts) -> list[str]:
    return [factor.parameter for sample in channel.samples for factor in sample.factors]


@dataclass(slots=True)
class State:
    """A block at some points, with what its derivatives need."""

    everything: Floats  # the vector of all values
    values: Floats  # the block's variables
    norms: Floats  # C, per cell
    morphed: Morphed | None
    factor: Floats | None  # the product of the per-bin factors
    cells: Floats  # C * V * factor
    shifts: Floats | None  # C * the sum of the per-bin shifts
    error: Floats | None  # the pooled error of each bin
    yields: Floats
    slope: Floats | None = None  # of the channels' floors
    bend: Floats | None = None


class Derivatives(NamedTuple):
    """Of a sum over bins, with respect to the block's floating variables and its slots."""

    gradient: Floats
    hessian: Floats
    slot_gradient: Floats | None = None  # (point, bin, slot)
    slot_hessian: Floats | None = None  # (point, bin, slot, slot)
    mixed: Floats | None = None  # (point, bin, slot, variable)


class Block:
    """`positions` index the vector of all values: floating parameters, mu, fixed ones, and 1."""

    def __init__(
        self,
        channels: Sequence[ChannelParts],
        names: Sequence[str],
        positions: Mapping[str, int],
        formulas: Mapping[str, Formula],
        local: Collection[str],
    ) -> None:
        """`names` are those of the morphs, then of the factors. `local` act on one bin only."""
        self.grid = grid = Grid(channels)
        mu = positions[MU]
        lists = [names for channel in channels for names in per_bin_names(channel)]
        spread = [n for names in lists for n in names if n and n not in local and positions[n] < mu]
        ordered = [name for name in with_arguments([*names, *spread], formulas) if name != MU]
        variables = {name: index for index, name in enumerate([*ordered, MU])}
        self._sources = np.array([mu if n in formulas else positions[n] for n in variables])
        floating = [i for n, i in variables.items() if n not in formulas and positions[n] <= mu]
        self._floating = None if len(floating) == len(variables) else np.array(floating)
        self.parameters = self._sources[floating]  # the last is mu
        self._formulas = Formulas(variables, formulas)
        self.linear_in_mu = MU not in names and not any(
            MU in formula.arguments for _, formula, _ in self._formulas.steps
        )
        self._factors = Factors(grid, variables)
        morphs = Morphs(grid, variables)
        self._morphs = morphs if morphs.size else None
        self._templates = morphs.at(np.zeros((1, len(variables)))).templates
        self._per_bin = PerBin(grid, positions, mu) if lists else None
        self.floor = None
        if any(channel.floor is not None for channel in channels):
            floors = [-np.inf if c.floor is None else c.floor for c in channels]
            self.floor = np.repeat(floors, [channel.size for channel in channels])
        self.has_corners = self.floor is not None or morphs.has_corners

        # Per bin and slot, the parameter that acts there alone, or -1.
        self.slots = np.empty((grid.bins, 0), np.intp)
        self._shared_slots = None  # (bin, slot, variable): which slots hold the block's variables
        if self._per_bin is not None:
            self.slots = self._per_bin.slots
            if spread:
                shared = self.slots[:, :, None] == self._sources
                self._shared_slots = shared.astype(float)
                self.slots = np.where(shared.any(axis=2), -1, self.slots)
        self.footprint = grid.bins * (grid.rows + self.slots.shape[1]) * len(variables)

    def at(self, everything: Floats, rounding: float | None = None) -> State:
        """`rounding` is None for yields alone. In fits it is the width of the floors' corners."""
        values = self._values(everything)
        norms = self.grid.spread(self._factors.values(values, rounding is not None))
        morphed = None if self._morphs is None else self._morphs.at(values, rounding)
        cells = norms * (self._templates if morphed is None else morphed.templates)
        factor = shifts = error = None
        if (per_bin := self._per_bin) is not None:
            if (factor := per_bin.factor(everything)) is not None:
                factor = factor if rounding is None else nonzero(factor)
                cells *= factor
            if (shifts := per_bin.shift(everything)) is not None:
                shifts *= norms
        yields = np.add.reduce(cells if shifts is None else cells + shifts, axis=1)
        if per_bin is not None and per_bin.is_pooled:
            error = np.sqrt(_over_rows(norms * norms, per_bin.variances))
            yields += everything.take(per_bin.pooled, axis=1) * error
        state = State(everything, values, norms, morphed, factor, cells, shifts, error, yields)
        if self.floor is not None:
            if rounding:
                width = rounding * np.isfinite(self.floor)
                state.yields, state.slope, state.bend = rounded_floor(yields, self.floor, width)
            else:
                state.slope = (yields > self.floor).astype(float)
                state.yields = np.maximum(yields, self.floor)
        return state

    def split(self, everything: Floats, mu_position: int) -> tuple[Floats, Floats]:
        """The yields at mu = 0, and what mu adds to them, each sample's share on its own."""
        values = self._values(everything)
        norms = self._factors.values(values)
        if self.linear_in_mu:
            base_norms = norms * ~self._factors.signal
        else:
            without = everything.copy()
            without[:, mu_position] = 0.0
            base_norms = self._factors.values(self._values(without))
        gains, base_norms = self.grid.spread(norms - base_norms), self.grid.spread(base_norms)
        cells = self._templates if self._morphs is None else self._morphs.at(values).templates
        if (per_bin := self._per_bin) is not None:
            if (factor := per_bin.factor(everything)) is not None:
                cells = cells * factor
            if (shifts := per_bin.shift(everything)) is not None:
                cells = cells + shifts
        base, added = _over_rows(base_norms, cells), _over_rows(gains, cells)
        if per_bin is not None and per_bin.is_pooled:
            variance = _over_rows(base_norms * base_norms, per_bin.variances)
            more = _over_rows(gains * (gains + 2 * base_norms), per_bin.variances)
            z, error = everything.take(per_bin.pooled, axis=1), np.sqrt(variance)
            base += z * error
            added += z * more / nonzero(error + np.sqrt(np.maximum(variance + more, 0.0)))
        if self.floor is not None:
            room = base - self.floor
            added = np.where(room >= 0, np.maximum(added, -room), np.maximum(added + room, 0.0))
            base = np.maximum(base, self.floor)
        return base, added

    def _values(self, everything: Floats) -> Floats:
        values = everything.take(self._sources, axis=1)
        self._formulas.fill(values)
        return values

    def derivatives(self, at: State, first: Floats, second: Floats, free_mu: bool) -> Derivatives:
        """Of a sum of terms whose derivatives by each bin's yield are `first` and `second`."""
        grid = self.grid
        if at.slope is not None:
            second = second * at.slope * at.slope
            if at.bend is not None:
                second += first * at.bend
            first = first * at.slope
        pull = first[:, None]
        slopes, bends = self._factors.slopes(at.values, free_mu)
        cell_slopes = grid.spread(slopes)
        of_cells = at.cells[..., None] * cell_slopes
        weights = grid.collect(pull * (at.cells if at.shifts is None else at.cells + at.shifts))
        hessian = _curvature_of_norms(weights, slopes, bends)
        if self._morphs is not None and at.morphed is not None:
            size = self._morphs.size
            scale = at.norms if at.factor is None else at.norms * at.factor
            of_templates, own = self._morphs.derivatives(at.values, at.morphed, pull * scale)
            of_templates *= scale[..., None]
            of_cells[..., :size] += of_templates
            of_templates *= pull[..., None]
            both = outer_sum(grid.collect(of_templates), slopes)
            hessian[:, :size, :size] += own
            hessian[:, :size] += both
            hessian[:, :, :size] += both.mT
        jacobian = np.add.reduce(of_cells, axis=1)

        of_slots = mixed = own_slots = None
        if (per_bin := self._per_bin) is not None:
            of_error = None
            if at.shifts is not None:
                jacobian += np.add.reduce(at.shifts[..., None] * cell_slopes, axis=1)
            if at.error is not None:
                error = np.sqrt(at.error * at.error + _LEAST_VARIANCE)
                shares = at.norms * at.norms * per_bin.variances / error[:, None]
                of_error = np.add.reduce(shares[..., None] * cell_slopes, axis=1)
                z = at.everything.take(per_bin.pooled, axis=1)
                jacobian += z[..., None] * of_error
                weights = grid.collect(shares * (first * z)[:, None])
                hessian += _curvature_of_norms(weights, slopes, bends)
                hessian += _curvature_of_norms(weights, slopes, None)
                hessian -= outer_sum(of_error * (first * z / error)[..., None], of_error)
            if self.slots.shape[1]:
                of_slots, mixed, own_slots = _slots(per_bin, at, of_cells, cell_slopes, of_error)
                mixed *= first[..., None, None]
                own_slots *= first[..., None, None]
                if (shared := self._shared_slots) is not None:
                    jacobian += (of_slots[:, :, None] @ shared)[:, :, 0]
                    through = own_slots @ shared
                    both = outer_sum(mixed + through / 2, shared[None])
                    hessian += both + both.mT
                    mixed += through

        gradient = (pull @ jacobian)[:, 0]
        weighted = jacobian * second[..., None]
        hessian += weighted.mT @ jacobian
        slot_gradient = None
        if of_slots is not None and mixed is not None and own_slots is not None:
            mixed += of_slots[..., None] * weighted[:, :, None]
            own_slots += (of_slots * second[..., None])[..., None] * of_slots[:, :, None]
            slot_gradient = of_slots * first[..., None]
        if (floating := self._floating) is not None:
            self._formulas.chain(at.values, gradient, hessian, *([] if mixed is None else [mixed]))
            gradient, hessian = gradient[:, floating], hessian[:, floating[:, None], floating]
            mixed = None if mixed is None else mixed[..., floating]
        return Derivatives(gradient, hessian, slot_gradient, own_slots, mixed)


def _over_rows(left: Floats, right: Floats) -> Floats:
    total: Floats = np.einsum("...rb,...rb->...b", left, right)
    return total


def _curvature_of_norms(weights: Floats, slopes: Floats, bends: Floats | None) -> Floats:
    """The sum over columns of `weights * C'' / C`."""
    hessian = outer_sum(weights[..., None] * slopes, slopes)
    if bends is not None:
        # Set, not corrected: the square of the slope of a vanishing factor would swamp it.
        diagonal(hessian)[...] = outer_sum(weights[..., None], bends)[:, 0]
    return hessian


def _slots(
    per_bin: PerBin, at: State, of_cells: Floats, cell_slopes: Floats, of_error: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """The derivatives of each bin's yield by its slots, by slots and variables, and by two slots."""
    points, (bins, slots) = len(at.values), per_bin.slots.shape
    first = np.zeros((points, bins, slots))
    mixed = np.zeros((points, bins, slots, of_cells.shape[-1]))
    second = np.zeros((points, bins, slots, slots))
    if at.factor is not None:
        inverse = 1.0 / nonzero(at.everything.take(per_bin.slots, axis=1))[..., None]
        scaled = per_bin.powers * inverse
        shares = scaled * at.cells.mT[:, :, None]
        first += shares.sum(axis=-1)
        mixed += scaled @ of_cells.swapaxes(1, 2)
        if len(per_bin.factors) > 1:
            second += shares @ scaled.mT
            diagonal(second)[...] = (shares * (scaled - inverse)).sum(axis=-1)
    if at.shifts is not None:
        shares = per_bin.shifted * at.norms.mT[:, :, None]
        first += shares.sum(axis=-1)
        mixed += shares @ cell_slopes.swapaxes(1, 2)
    if at.error is not None and of_error is not None:
        first += per_bin.pooled_slot * at.error[..., None]
        mixed += per_bin.pooled_slot[..., None] * of_error[:, :, None]
    return first, mixed, second
