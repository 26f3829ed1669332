"""The yields of a few neighbouring channels. For bin i, with s running over the samples,

    nu_i = max(floor, sum_s C_s (V_si g_si + d_si) + z_i sqrt(sum_s C_s^2 e_si^2))

C is a sample's normalisation (`factors.py`), V its template after shape variations (`morphs.py`),
and g and d the product of its per-bin factors and the sum of its per-bin shifts (`per_bin.py`).
The last term is Barlow-Beeston lite: one parameter z for the Monte Carlo errors e of all samples.
With a covariance matrix, the sum of the background samples is shifted first (`correlated.py`).

A block is dense in its own variables, so that a small model is a handful of array operations and
a large one pays only for the parameters that each part of it uses.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fftcls.arrays import Floats
from fftcls.capacity import MAX_SLOPES, require_at_most
from fftcls.likelihood.chain_rule import Formulas, with_arguments
from fftcls.likelihood.correlated import Correlated, ShiftedBackground
from fftcls.likelihood.factors import Factors
from fftcls.likelihood.grid import Grid, as_slice
from fftcls.likelihood.interpolation import ALMOST_ZERO, nonzero, rounded_floor
from fftcls.likelihood.morphs import Morphed, Morphs
from fftcls.likelihood.per_bin import PerBin, per_bin_names
from fftcls.likelihood.template_floors import TemplateFloors
from fftcls.model.nominal import nominal_template
from fftcls.model.parts import MU, ChannelParts

if TYPE_CHECKING:
    from fftcls.expressions.formula import Formula

_MOST_CHANNELS_IN_MATRIX = 24


def morph_names(channel: ChannelParts) -> Iterator[str]:
    for sample in channel.samples:
        if sample.morphing is not None:
            yield from [variation.parameter for variation in sample.morphing.variations]


def factor_names(channel: ChannelParts) -> list[str]:
    return [factor.parameter for sample in channel.samples for factor in sample.factors]


@dataclass(slots=True)
class State:
    """A block at some points, with what its derivatives need."""

    all_values: Floats
    values: Floats  # the block's variables
    rounding: float  # the width over which kinks were rounded off
    norms: Floats  # C, per cell
    morphed: Morphed | None
    factor: Floats | None  # the product of the per-bin factors
    cells: Floats  # C * V * factor
    shifts: Floats | None  # C * the sum of the per-bin shifts
    error: Floats | None  # the Barlow-Beeston-lite error of each bin
    yields: Floats
    background: ShiftedBackground | None = None  # if there is a covariance matrix
    floor_first: Floats | None = None  # the derivatives of `yields` by their value before the floor
    floor_second: Floats | None = None
    margin: Floats | None = None  # of the yields above their floor, if that is a sharp kink

    @property
    def template_scale(self) -> Floats:
        """What multiplies the templates."""
        return self.norms if self.factor is None else self.norms * self.factor

    @property
    def shifted_cells(self) -> Floats:
        return self.cells if self.shifts is None else self.cells + self.shifts


class Block:
    """`positions` index the vector of all values: floating parameters, mu, fixed ones, and 1."""

    def __init__(
        self,
        channels: Sequence[ChannelParts],
        morphed: Sequence[str],
        others: Sequence[str],
        positions: Mapping[str, int],
        formulas: Mapping[str, Formula],
        per_bin_parameters: Collection[str],
        is_sparse: bool = False,
    ) -> None:
        """`morphed` and `others` are the names in morphs, and in factors or correlated shifts."""
        names = [*morphed, *others]
        self.grid = grid = Grid(channels)
        mu = positions[MU]
        lists = [names for channel in channels for names in per_bin_names(channel)]
        # Floating parameters that are attached to bins, but to more than one.
        spread = [
            n
            for names in lists
            for n in names
            if n and n not in per_bin_parameters and positions[n] < mu
        ]
        ordered = [name for name in with_arguments([*names, *spread], formulas) if name != MU]
        self.variables = variables = {name: index for index, name in enumerate([*ordered, MU])}
        derivatives = grid.bins * (len(variables) + grid.rows * len(morphed))
        what, place = "derivatives of yields by parameters", f"channel {channels[0].name!r}"
        require_at_most(
            derivatives, MAX_SLOPES, what, place, "Rebin it, or prune its uncertainties."
        )
        # A formula has no position, and `_values` overwrites what is fetched for it.
        self._sources = np.array([mu if n in formulas else positions[n] for n in variables])
        floating = [i for n, i in variables.items() if n not in formulas and positions[n] <= mu]
        self.floating = None if len(floating) == len(variables) else np.array(floating)
        self.parameters = self._sources[floating]  # the last is mu
        self.places = as_slice(self.parameters)
        self.formulas = Formulas(variables, formulas)
        self.linear_in_mu = MU not in names and not any(
            MU in formula.arguments for _, formula, _ in self.formulas.steps
        )
        self.factors = Factors(grid, variables, is_sparse)
        self.morphs = Morphs(grid, variables) if morphed else None
        self._templates = np.zeros((1, *grid.cells))
        for row, _, span, sample in grid.samples():
            self._templates[0, row, span] = nominal_template(sample)
        self.per_bin = PerBin(grid, positions, mu) if lists else None
        has_covariance = any(channel.correlated_shifts for channel in channels)
        self.correlated = Correlated(grid, variables) if has_covariance else None
        self.floor = _floors(channels)
        self.has_floors = has_covariance or self.floor is not None
        self._assign_slots(has_shared=bool(spread))
        self.footprint = grid.bins * (grid.rows + self.slots.shape[1]) * len(variables)

    @cached_property
    def template_floors(self) -> TemplateFloors | None:
        """None if there are none, or if a formula or a covariance matrix stands in their way."""
        morphs, mu = self.morphs, int(self._sources[-1])
        if morphs is None or not (tables := morphs.floored_tables) or self.correlated is not None:
            return None
        if ((sources := self._sources[: morphs.size]) == mu).any():
            return None
        positions = np.where(sources < mu, sources, -1)
        return TemplateFloors(morphs, tables, positions, mu + 1)

    def _assign_slots(self, has_shared: bool) -> None:
        # Per bin and slot, the parameter that acts there alone, or -1.
        self.slots = np.empty((self.grid.bins, 0), np.intp)
        # With the axes (bin, slot, variable): which slots hold one of the block's variables.
        self.shared_slots: Floats | None = None
        if self.per_bin is not None:
            self.slots = self.per_bin.slots
            if has_shared:
                shared = self.slots[:, :, None] == self._sources
                self.shared_slots = shared.astype(float)
                self.slots = np.where(shared.any(axis=2), -1, self.slots)

    def of_points(self, all_values: Floats) -> Block:
        """The block whose tables hold at these points. They differ only in `signal_tables.py`."""
        return self

    def at(self, all_values: Floats, rounding: float | None = None) -> State:
        """`rounding` is None for yields alone. In fits it is the width of rounded kinks."""
        values = self._values(all_values, rounding or 0.0)
        norms = self.grid.spread(self.factors.values(values, rounding is not None, rounding or 0.0))
        morphed = None if self.morphs is None else self.morphs.at(values, rounding)
        cells = norms * (self._templates if morphed is None else morphed.templates)
        factor = shifts = error = None
        if (per_bin := self.per_bin) is not None:
            factor = per_bin.factor(all_values if rounding is None else nonzero(all_values))
            if factor is not None:
                cells *= factor
            if (shifts := per_bin.shift(all_values)) is not None:
                shifts *= norms
        summed, background = cells if shifts is None else cells + shifts, None
        if (correlated := self.correlated) is None:
            yields = self.grid.sum_rows(summed)
        else:
            unshifted = _over_rows(summed, correlated.is_background)
            background = correlated.at(values, unshifted, rounding or 0.0)
            yields = background.yields + _over_rows(summed, 1.0 - correlated.is_background)
        if per_bin is not None and per_bin.has_lite:
            error = np.sqrt(_over_rows(norms * norms, per_bin.variances))
            yields += all_values.take(per_bin.lite, axis=1) * error
        state = State(
            all_values,
            values,
            rounding or 0.0,
            norms,
            morphed,
            factor,
            cells,
            shifts,
            error,
            yields,
            background,
        )
        if self.floor is not None:
            if rounding:
                width = rounding * np.isfinite(self.floor)
                state.yields, state.floor_first, state.floor_second = rounded_floor(
                    yields, self.floor, width
                )
            else:
                state.margin = yields - self.floor
                state.floor_first = (state.margin > 0).astype(float)
                state.yields = np.maximum(yields, self.floor)
        return state

    def yields(self, all_values: Floats) -> Floats:
        if (matrix := self._matrix) is None:
            return self.at(all_values).yields
        norms = self.factors.values(self._values(all_values))
        yields: Floats = norms.reshape(len(norms), -1) @ matrix
        return yields if self.floor is None else np.maximum(yields, self.floor)

    def unvaried_cells(self, state: State) -> Floats:
        """The cells with their factors, but without shape variations and per-bin shifts."""
        return state.template_scale * self._templates

    def sample_yields(self, all_values: Floats) -> Floats:
        """The yield of every cell. `Likelihood.sample_yields` says how bins are shared out."""
        state = self.at(all_values)
        cells = state.shifted_cells
        if self.correlated is not None and state.background is not None:
            is_background = self.correlated.is_background
            shift = state.background.yields - _over_rows(cells, is_background)
            sizes = np.abs(cells) * is_background
            weights = np.where(sizes.any(axis=1, keepdims=True), sizes, is_background)
            cells = cells + shift[:, None] * _shares(weights)
        if self.per_bin is not None and state.error is not None:
            shift = all_values.take(self.per_bin.lite, axis=1) * state.error
            cells = cells + shift[:, None] * _shares(state.norms**2 * self.per_bin.variances)
        if self.floor is not None:
            lift = np.maximum(self.floor - cells.sum(axis=1), 0.0)
            backgrounds = np.zeros(self.grid.cells)  # they take it where all yields are zero
            for row, _, span, sample in self.grid.samples():
                backgrounds[row, span] = ALMOST_ZERO if sample.is_signal else 1.0
            weights = np.where(cells.any(axis=1, keepdims=True), np.abs(cells), backgrounds)
            cells = cells + lift[:, None] * _shares(weights)
        return cells

    @cached_property
    def _matrix(self) -> Floats | None:
        """From columns to bins, if the templates never change and the zeros cost little."""
        grid = self.grid
        templates_change = self.morphs or self.per_bin or self.correlated
        if templates_change or len(grid.channels) > _MOST_CHANNELS_IN_MATRIX:
            return None
        matrix = np.zeros((*grid.columns, grid.bins))
        for channel, span in enumerate(grid.spans):
            matrix[:, channel, span] = self._templates[0, :, span]
        return matrix.reshape(-1, grid.bins)

    def split(self, all_values: Floats, mu_position: int) -> tuple[Floats, Floats]:
        """The yields at mu = 0, and what mu adds to them, each sample's share on its own."""
        values = self._values(all_values)
        norms = self.factors.values(values)
        if self.linear_in_mu:
            base_norms = norms * ~self.factors.signal
        else:
            without = all_values.copy()
            without[:, mu_position] = 0.0
            base_norms = self.factors.values(self._values(without))
        added_norms, base_norms = self.grid.spread(norms - base_norms), self.grid.spread(base_norms)
        cells = self._templates if self.morphs is None else self.morphs.at(values).templates
        if (per_bin := self.per_bin) is not None:
            if (factor := per_bin.factor(all_values)) is not None:
                cells = cells * factor
            if (shifts := per_bin.shift(all_values)) is not None:
                cells = cells + shifts
        base, added = _over_rows(base_norms, cells), _over_rows(added_norms, cells)
        if (correlated := self.correlated) is not None:
            of_backgrounds = cells * correlated.is_background
            unshifted = _over_rows(base_norms, of_backgrounds)
            shifted = correlated.at(values, unshifted).yields
            base = shifted + _over_rows(base_norms, cells - of_backgrounds)
            if not self.linear_in_mu:  # the floor may hide what mu adds to a background sample
                more = _over_rows(added_norms, of_backgrounds)
                with_mu = correlated.at(values, unshifted + more).yields
                added += np.where((shifted > 0) & (with_mu > 0), 0.0, with_mu - shifted - more)
        if per_bin is not None and per_bin.has_lite:
            variance = _over_rows(base_norms * base_norms, per_bin.variances)
            more = _over_rows(added_norms * (added_norms + 2 * base_norms), per_bin.variances)
            z, error = all_values.take(per_bin.lite, axis=1), np.sqrt(variance)
            base += z * error
            # z (sqrt(variance + more) - sqrt(variance)), in a form that keeps a tiny `more`.
            added += z * more / nonzero(error + np.sqrt(np.maximum(variance + more, 0.0)))
        if self.floor is not None:
            room = base - self.floor
            added = np.where(room >= 0, np.maximum(added, -room), np.maximum(added + room, 0.0))
            base = np.maximum(base, self.floor)
        return base, added

    def _values(self, all_values: Floats, rounding: float = 0.0) -> Floats:
        values = all_values.take(self._sources, axis=1)
        self.formulas.fill(values, rounding)
        return values


def _floors(channels: Sequence[ChannelParts]) -> Floats | None:
    if all(channel.floor is None for channel in channels):
        return None
    floors = [-np.inf if channel.floor is None else channel.floor for channel in channels]
    return np.repeat(floors, [channel.size for channel in channels])


def _shares(weights: Floats) -> Floats:
    """Each cell's part of the sum over its bin."""
    return weights / nonzero(weights.sum(axis=1, keepdims=True))


def _over_rows(left: Floats, right: Floats) -> Floats:
    total: Floats = np.einsum("...rb,...rb->...b", left, right)
    return total
