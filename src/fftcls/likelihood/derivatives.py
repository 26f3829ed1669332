"""The exact gradient and Hessian of a sum over a block's bins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.likelihood.block import Block, State
from fftcls.likelihood.grid import diagonal, outer_sum
from fftcls.likelihood.interpolation import nonzero
from fftcls.likelihood.per_bin import PerBin

_LEAST_VARIANCE = 1e-120  # keeps the derivatives of a pooled error finite where it vanishes


class BySlots(NamedTuple):
    """Derivatives by the per-bin parameters."""

    first: Floats  # (point, bin, slot)
    second: Floats  # (point, bin, slot, slot)
    mixed: Floats  # (point, bin, slot, variable)


class Derivatives(NamedTuple):
    """Of a sum over bins, with respect to the block's floating variables and its slots."""

    gradient: Floats
    hessian: Floats
    slots: BySlots | None


def derivatives(
    block: Block, at: State, exact: Floats, first: Floats, second: Floats, free_mu: bool
) -> Derivatives:
    """`exact` and `second` are the derivatives of each bin's term by its yield.

    The Hessian has two parts: `first` times the curvature of the yields, which is summed over
    bins as early as possible, and `second` times the square of their Jacobian. It is the true
    Hessian if `first` is `exact`.
    """
    grid = block.grid
    if at.slope is not None:
        second = second * at.slope * at.slope
        if at.bend is not None:
            second += exact * at.bend
        exact, first = exact * at.slope, first * at.slope
    pull = first[:, None]
    slopes, bends = block.factors.slopes(at.values, free_mu)
    whole = at.cells if at.shifts is None else at.cells + at.shifts
    jacobian = grid.over_rows(whole, slopes)
    hessian = _curvature_of_norms(grid.collect(pull * whole), slopes, bends)
    of_templates = None
    if block.morphs is not None and at.morphed is not None:
        size = block.morphs.size
        scale = at.norms if at.factor is None else at.norms * at.factor
        of_templates, own = block.morphs.derivatives(at.values, at.morphed, pull * scale)
        of_templates *= scale[..., None]
        jacobian[..., :size] += np.add.reduce(of_templates, axis=1)
        both = outer_sum(grid.collect_vectors(pull, of_templates), slopes)
        hessian[:, :size, :size] += own
        hessian[:, :size] += both
        hessian[:, :, :size] += both.mT

    slots = None
    if (per_bin := block.per_bin) is not None:
        of_error = None
        if at.error is not None:
            error = np.sqrt(at.error * at.error + _LEAST_VARIANCE)
            shares = at.norms * at.norms * per_bin.variances / error[:, None]
            of_error = grid.over_rows(shares, slopes)
            z = at.everything.take(per_bin.pooled, axis=1)
            jacobian += z[..., None] * of_error
            weights = grid.collect(shares * (first * z)[:, None])
            hessian += _curvature_of_norms(weights, slopes, bends)
            hessian += _curvature_of_norms(weights, slopes, None)
            hessian -= outer_sum(of_error * (first * z / error)[..., None], of_error)
        if block.slots.shape[1]:
            slots = _yields_by_slots(per_bin, at, of_templates, grid.spread(slopes), of_error)
            slots.mixed[...] *= first[..., None, None]
            slots.second[...] *= first[..., None, None]
            if (shared := block.shared_slots) is not None:
                jacobian += (slots.first[:, :, None] @ shared)[:, :, 0]
                through = slots.second @ shared
                both = outer_sum(slots.mixed + through / 2, shared[None])
                hessian += both + both.mT
                slots.mixed[...] += through

    gradient = (exact[:, None] @ jacobian)[:, 0]
    weighted = jacobian * second[..., None]
    hessian += weighted.mT @ jacobian
    if slots is not None:
        slots.mixed[...] += slots.first[..., None] * weighted[:, :, None]
        slots.second[...] += (slots.first * second[..., None])[..., None] * slots.first[:, :, None]
        slots.first[...] *= exact[..., None]
    if (floating := block.floating) is not None:
        others = [gradient, slots.mixed] if slots else [gradient]
        block.formulas.chain(at.values, free_mu, (pull @ jacobian)[:, 0], hessian, *others)
        gradient, hessian = gradient[:, floating], hessian[:, floating[:, None], floating]
        slots = slots and slots._replace(mixed=slots.mixed[..., floating])
    return Derivatives(gradient, hessian, slots)


def _curvature_of_norms(weights: Floats, slopes: Floats, bends: Floats | None) -> Floats:
    """The sum over columns of `weights * C'' / C`."""
    hessian = outer_sum(weights[..., None] * slopes, slopes)
    if bends is not None:
        # Set, not corrected: the square of the slope of a vanishing factor would swamp it.
        diagonal(hessian)[...] = outer_sum(weights[..., None], bends)[:, 0]
    return hessian


def _yields_by_slots(
    per_bin: PerBin,
    at: State,
    of_templates: Floats | None,
    cell_slopes: Floats,
    of_error: Floats | None,
) -> BySlots:
    shape = (len(at.values), *per_bin.slots.shape)
    first, second = np.zeros(shape), np.zeros((*shape, shape[-1]))
    mixed = np.zeros((*shape, cell_slopes.shape[-1]))
    if at.factor is not None:
        inverse = 1.0 / nonzero(at.everything.take(per_bin.slots, axis=1))[..., None]
        scaled = per_bin.powers * inverse
        shares = scaled * at.cells.mT[:, :, None]
        first += shares.sum(axis=-1)
        mixed += shares @ cell_slopes.swapaxes(1, 2)
        if of_templates is not None:
            mixed[..., : of_templates.shape[-1]] += scaled @ of_templates.swapaxes(1, 2)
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
    return BySlots(first, second, mixed)
