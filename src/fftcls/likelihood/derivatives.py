"""The exact gradient and Hessian of F = sum_i f_i(nu_i), over the bins i of a block.

    gradient = sum_i f_i' J_i          Hessian = sum_i f_i' nu_i'' + sum_i f_i'' J_i J_i

J_i and nu_i'' are the first and second derivatives of the yield nu_i of `block.py` by the
parameters. nu'' is never stored for each bin: it is weighted by f' and summed as early as possible.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.likelihood.block import Block, State
from fftcls.likelihood.factors import NormDerivatives
from fftcls.likelihood.grid import diagonal, outer_sum
from fftcls.likelihood.interpolation import nonzero
from fftcls.likelihood.per_bin import PerBin
from fftcls.likelihood.template_jacobian import TemplateJacobian

_LEAST_VARIANCE = 1e-120  # keeps the derivatives of a Barlow-Beeston error finite where it vanishes


class BinTerms(NamedTuple):
    """The derivatives of each bin's term by its yield."""

    first: Floats  # f'
    weights: Floats  # what stands for f' in the Hessian, which is exact if the two are equal
    second: Floats  # f''
    shares: Floats | None = None  # what stands for the slope of a bin's floor in the Hessian


class BySlots(NamedTuple):
    """Derivatives by the per-bin parameters."""

    first: Floats  # (point, bin, slot)
    second: Floats  # (point, bin, slot, slot)
    mixed: Floats  # (point, bin, slot, variable)


class YieldJacobian(NamedTuple):
    """J, before the floors of bins and before the chain rule through formulas."""

    by_variables: Floats  # (point, bin, variable)
    by_slots: Floats | None


class Derivatives(NamedTuple):
    """Of a sum over bins, with respect to the block's floating variables and its slots."""

    gradient: Floats
    hessian: Floats
    slots: BySlots | None
    of_yields: YieldJacobian


class _OfYields(NamedTuple):
    """The derivatives of the yields. The second ones are already multiplied by the weights."""

    jacobian: Floats
    hessian: Floats
    slots: BySlots | None


def derivatives(block: Block, at: State, terms: BinTerms, free_mu: bool) -> Derivatives:
    first, weights, second, _ = _through_floor(at, terms)
    of_norms = block.factors.derivatives(at.values, free_mu, at.rounding)
    if at.background is None:
        jacobian, hessian, slots = _of_samples(block, at, weights, of_norms)
    else:
        jacobian, hessian, slots = _with_shifted_background(block, at, weights, of_norms)

    # From the yields to the bins' terms.
    gradient = (first[:, None] @ jacobian)[:, 0]
    of_yields = YieldJacobian(jacobian, None if slots is None else slots.first)
    _add_squares(second, *of_yields, hessian, slots)
    if slots is not None:
        slots = BySlots(slots.first * first[..., None], slots.second, slots.mixed)

    # From the block's variables, with formulas and fixed parameters, to the floating ones.
    if (floating := block.floating) is not None:
        others = [gradient, slots.mixed] if slots else [gradient]
        of_weighted = (weights[:, None] @ jacobian)[:, 0]
        block.formulas.chain(at.values, at.rounding, free_mu, of_weighted, hessian, *others)
        gradient, hessian = gradient[:, floating], hessian[:, floating[:, None], floating]
        slots = slots and slots._replace(mixed=slots.mixed[..., floating])
    return Derivatives(gradient, hessian, slots, of_yields)


def _of_samples(
    block: Block,
    at: State,
    weights: Floats,
    of_norms: NormDerivatives,
    shares: Floats | None = None,
) -> _OfYields:
    """Of the sum of the cells, each times its constant share, and of Barlow-Beeston lite."""
    grid, whole = block.grid, at
    if shares is not None:
        shifts = None if at.shifts is None else at.shifts * shares
        at = replace(at, norms=at.norms * shares, cells=at.cells * shares, shifts=shifts)
    cells = at.shifted_cells
    jacobian = grid.over_rows(cells, of_norms.first)
    hessian = _curvature_of_norms(grid.collect(weights[:, None] * cells), *of_norms)
    of_templates = _add_morphs(block, at, weights, of_norms, jacobian, hessian)
    slots = None
    if (per_bin := block.per_bin) is not None:
        of_error = _add_barlow_beeston_lite(
            block, per_bin, whole, weights, of_norms, jacobian, hessian
        )
        if block.slots.shape[1]:
            slots = _yields_by_slots(
                per_bin, at, of_templates, grid.spread(of_norms.first), of_error
            )
            slots.mixed[...] *= weights[..., None, None]
            slots.second[...] *= weights[..., None, None]
            if block.shared_slots is not None:
                _add_shared_slots(block.shared_slots, slots, jacobian, hessian)
    return _OfYields(jacobian, hessian, slots)


def _with_shifted_background(
    block: Block, at: State, weights: Floats, of_norms: NormDerivatives
) -> _OfYields:
    """Of signal + h(B + D), with D the shift of `correlated.py`. `wall.py` adds the floor's h''."""
    correlated, background = block.correlated, at.background
    assert correlated is not None
    assert background is not None
    is_background = correlated.is_background
    shares = is_background * background.first[:, None] + (1.0 - is_background)
    jacobian, hessian, slots = _of_samples(block, at, weights, of_norms, shares)
    of_shifts = correlated.jacobian(background.x)
    jacobian += background.first[..., None] * of_shifts
    correlated.add_curvature(hessian, weights * background.first)
    return _OfYields(jacobian, hessian, slots)


def _add_squares(
    factor: Floats,
    jacobian: Floats,
    by_slots: Floats | None,
    hessian: Floats,
    slots: BySlots | None,
) -> None:
    """Add `factor` J J of each bin in place, where J is `jacobian` together with `by_slots`."""
    weighted = jacobian * factor[..., None]
    hessian += weighted.mT @ jacobian
    if slots is not None and by_slots is not None:
        slots.mixed[...] += by_slots[..., None] * weighted[:, :, None]
        slots.second[...] += (by_slots * factor[..., None])[..., None] * by_slots[:, :, None]


def _through_floor(at: State, terms: BinTerms) -> BinTerms:
    """The same derivatives, by the yields before the channels' floors."""
    if at.floor_first is None:
        return terms
    second = terms.second * at.floor_first * at.floor_first
    if at.floor_second is not None:
        second += terms.first * at.floor_second
    shares = at.floor_first if terms.shares is None else terms.shares
    return BinTerms(terms.first * at.floor_first, terms.weights * shares, second)


def _curvature_of_norms(weights: Floats, first: Floats, second: Floats | None) -> Floats:
    """The sum over columns of `weights * C'' / C`, from the fields of `NormDerivatives`."""
    hessian = outer_sum(weights[..., None] * first, first)
    if second is not None:
        # Set, not corrected: for a vanishing factor, the square of `first` would swamp it.
        diagonal(hessian)[...] = outer_sum(weights[..., None], second)[:, 0]
    return hessian


def _add_morphs(
    block: Block,
    at: State,
    weights: Floats,
    of_norms: NormDerivatives,
    jacobian: Floats,
    hessian: Floats,
) -> TemplateJacobian | None:
    """Add what shape variations do, in place. Returns the templates' Jacobian."""
    if block.morphs is None or at.morphed is None:
        return None
    size, weights = block.morphs.size, weights[:, None]
    scale = at.template_scale
    of_templates, by_column, own = block.morphs.derivatives(at.values, at.morphed, weights * scale)
    jacobian[..., :size] += of_templates.over_rows(scale)
    with_norms = outer_sum(by_column, of_norms.first)
    hessian[:, :size, :size] += own
    hessian[:, :size] += with_norms
    hessian[:, :, :size] += with_norms.mT
    return of_templates


def _add_barlow_beeston_lite(
    block: Block,
    per_bin: PerBin,
    at: State,
    weights: Floats,
    of_norms: NormDerivatives,
    jacobian: Floats,
    hessian: Floats,
) -> Floats | None:
    """Add how z E follows the norms, with E^2 = sum_s C^2 e^2. Returns the Jacobian of E."""
    if at.error is None:
        return None
    error = np.sqrt(at.error * at.error + _LEAST_VARIANCE)
    shares = at.norms * at.norms * per_bin.variances / error[:, None]
    of_error = block.grid.over_rows(shares, of_norms.first)
    z = at.all_values.take(per_bin.lite, axis=1)
    jacobian += z[..., None] * of_error
    per_column = block.grid.collect(shares * (weights * z)[:, None])
    first, second = of_norms  # (C^2)'' / 2 is C C'' + C' C'
    mean = None if second is None else (second + first * first) / 2
    hessian += _curvature_of_norms(2 * per_column, first, mean)
    hessian -= outer_sum(of_error * (weights * z / error)[..., None], of_error)
    return of_error


def _add_shared_slots(shared: Floats, slots: BySlots, jacobian: Floats, hessian: Floats) -> None:
    """Pass derivatives on from the slots that hold one of the block's variables, in place."""
    jacobian += (slots.first[:, :, None] @ shared)[:, :, 0]
    through = slots.second @ shared
    both = outer_sum(slots.mixed + through / 2, shared[None])
    hessian += both + both.mT
    slots.mixed[...] += through


def _yields_by_slots(
    per_bin: PerBin,
    at: State,
    of_templates: TemplateJacobian | None,
    of_log_norms: Floats,
    of_error: Floats | None,
) -> BySlots:
    """The derivatives of each bin's yield by its own parameters."""
    shape = (len(at.values), *per_bin.slots.shape)
    first, second = np.zeros(shape), np.zeros((*shape, shape[-1]))
    mixed = np.zeros((*shape, of_log_norms.shape[-1]))
    if at.factor is not None:
        inverse = 1.0 / nonzero(at.all_values.take(per_bin.slots, axis=1))[..., None]
        scaled = per_bin.powers * inverse
        shares = scaled * at.cells.mT[:, :, None]
        first += shares.sum(axis=-1)
        mixed += shares @ of_log_norms.swapaxes(1, 2)
        if of_templates is not None:
            for slot in range(shape[-1]):
                of_slot = of_templates.over_rows(scaled[:, :, slot].mT * (at.norms * at.factor))
                mixed[:, :, slot, : of_slot.shape[-1]] += of_slot
        if len(per_bin.factors) > 1:
            second += shares @ scaled.mT
            diagonal(second)[...] = (shares * (scaled - inverse)).sum(axis=-1)
    if at.shifts is not None:
        shares = per_bin.shifted * at.norms.mT[:, :, None]
        first += shares.sum(axis=-1)
        mixed += shares @ of_log_norms.swapaxes(1, 2)
    if at.error is not None and of_error is not None:
        first += per_bin.lite_slot * at.error[..., None]
        mixed += per_bin.lite_slot[..., None] * of_error[:, :, None]
    return BySlots(first, second, mixed)
