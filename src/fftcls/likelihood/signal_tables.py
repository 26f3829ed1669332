"""A block whose signal samples are, at each point, those of another model of a `Family`.

The signals lie in the first rows of the block's grid. Those of all models are compiled together,
by the usual classes, as the rows of one tall grid. To evaluate some points, each table is cut down
to the rows of their models, which gives it a leading axis of points. The backgrounds keep their
common tables.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np

from fftcls.arrays import Floats, Indices
from fftcls.likelihood.block import Block, State, morph_names
from fftcls.likelihood.factors import Factors, NormDerivatives
from fftcls.likelihood.grid import Grid
from fftcls.likelihood.morphs import MorphDerivatives, Morphed, Morphs
from fftcls.likelihood.per_bin import PerBin
from fftcls.likelihood.template_jacobian import TemplateJacobian
from fftcls.model.nominal import nominal_template
from fftcls.model.parts import ChannelParts, altered

T = TypeVar("T")

_CHUNK_VALUES = 120_000  # in a table that is cut out at a time, to stay in the processor's cache
# The attributes whose first axis runs over the rows of a grid, or over its columns row by row.
_TABLES_OF_FACTORS = ("_odd", "_even", "_kinked")
_TABLES_OF_MORPHS = (
    *("_odd", "_even", "_nominal", "_base", "_logarithmic"),
    *("_floor_before", "_floor_after", "_totals", "_scaled"),
)
_TABLES_OF_PER_BIN = ("errors", "shifted", "variances")


class FamilyBlock(Block):
    """`common` has the backgrounds, after empty signals that name all parameters of the true ones.

    `signals` are its channels with the signal samples of all models, one model after the other.
    `number` is where the number of a point's model lies among all values.
    """

    def __init__(
        self,
        common: Block,
        signals: Sequence[ChannelParts],
        models: int,
        positions: Mapping[str, int],
        number: int,
    ) -> None:
        vars(self).update(vars(common))
        self._common, self._models, self._number = common, models, number
        self._latest: tuple[bytes | None, Block] = None, common
        tall = Grid(signals)
        self._rows = rows = tall.rows // models
        self._grid_of_one = Grid([altered(c, samples=c.samples[:rows]) for c in signals])
        self._signal_templates = np.hstack(
            [np.array([nominal_template(sample) for sample in c.samples]) for c in signals]
        )
        self._signal_factors = self._signal_morphs = self._per_bin_of_models = None
        if self._differ(signals, lambda sample: sample.factors):
            grids = self._grid_of_one, tall
            self._signal_factors = [Factors(grid, self.variables) for grid in grids]
        if self.morphs is not None and any(any(morph_names(channel)) for channel in signals):
            self._signal_morphs = Morphs(tall, self.variables)
            self.morphs.is_additive &= self._signal_morphs.is_additive
        if self.per_bin is not None and self._differ(signals, self._errors):
            self._per_bin_of_models = self._per_bin_tables(signals, positions)

    def _differ(self, signals: Sequence[ChannelParts], part: Any) -> bool:
        parts = [list(map(part, channel.samples)) for channel in signals]
        return any(each != each[: self._rows] * self._models for each in parts)

    def _errors(self, sample: Any) -> list[bytes]:
        """The sample's Monte Carlo errors, as far as the yields depend on them."""
        errors = [shifts.errors for shifts in sample.bin_shifts]
        if cast(PerBin, self.per_bin).has_lite and sample.variances is not None:
            errors.append(sample.variances)
        return [each.tobytes() for each in errors]

    def _per_bin_tables(
        self, signals: Sequence[ChannelParts], positions: Mapping[str, int]
    ) -> dict[str, Floats]:
        """They are small, so each model has its own for all samples."""
        rows, found = self._rows, []
        for first in range(0, rows * self._models, rows):
            channels = [
                altered(common, samples=own.samples[first : first + rows] + common.samples[rows:])
                for common, own in zip(self.grid.channels, signals, strict=True)
            ]
            found.append(PerBin(Grid(channels), positions, self._number + 1))
        return {
            name: np.array([getattr(each, name) for each in found]) for name in _TABLES_OF_PER_BIN
        }

    def of_points(self, all_values: Floats) -> Block:
        numbers = np.rint(all_values[:, self._number]).astype(np.intp)
        if numbers.tobytes() != self._latest[0]:  # the steps of a fit ask for the same ones
            self._latest = numbers.tobytes(), self._of_models(numbers)
        return self._latest[1]

    def _of_models(self, numbers: Indices) -> Block:
        rows = self._rows
        block: Any = copy(self._common)
        block._matrix = None
        signals = self._at(self._signal_templates, numbers)
        block._templates = self._templates.repeat(len(numbers), axis=0)
        block._templates[:, :rows] = signals
        if self._signal_factors is not None:
            block.factors = _FactorsWithSignals(self.factors, self._factors_at(numbers), rows)
        if self.morphs is not None:
            block.morphs = _MorphsWithSignals(self.morphs, self._morphs_at(numbers), signals)
        if self._per_bin_of_models is not None:
            block.per_bin = copy(self.per_bin)
            for name, table in self._per_bin_of_models.items():
                setattr(block.per_bin, name, table[numbers])
            block.per_bin.errors = block.per_bin.errors.swapaxes(0, 1)  # its layers come first
        return cast(Block, block)

    def _at(self, table: Floats, numbers: Indices) -> Floats:
        """From the rows of the tall grid to those of each point's model."""
        return table.reshape(self._models, -1, *table.shape[1:]).take(numbers, axis=0)

    def _with_tables(self, one: T, tall: T, names: Sequence[str], numbers: Indices) -> T:
        own = copy(one)
        for name in names:
            if (table := getattr(tall, name)) is not None:
                setattr(own, name, self._at(table, numbers))
        return own

    def _morphs_at(self, numbers: Indices) -> Morphs | None:
        if (tall := self._signal_morphs) is None:
            return None
        own = self._with_tables(tall, tall, _TABLES_OF_MORPHS, numbers)
        own._grid = self._grid_of_one
        return own

    def _factors_at(self, numbers: Indices) -> Factors:
        one, tall = cast(list[Factors], self._signal_factors)
        own = self._with_tables(one, tall, _TABLES_OF_FACTORS, numbers)
        own._products = [copy(product) for product in one._products]
        for product, of_all in zip(own._products, tall._products, strict=True):
            count = len(product._columns)
            entries = numbers[:, None] * count + np.arange(count)
            product._form = cast(Any, _FormAtPoints(of_all._form, entries))
        return own

    def at(self, all_values: Floats, rounding: float | None = None) -> State:
        return self.of_points(all_values).at(all_values, rounding)

    def yields(self, all_values: Floats) -> Floats:
        per_point = self._rows * self.grid.bins * (1 if self.morphs is None else self.morphs.size)
        step = max(_CHUNK_VALUES // per_point, 1)
        parts = (all_values[first : first + step] for first in range(0, len(all_values), step))
        return np.concatenate([self.at(part).yields for part in parts])

    def split(self, all_values: Floats, mu_position: int) -> tuple[Floats, Floats]:
        return self.of_points(all_values).split(all_values, mu_position)

    def unvaried_cells(self, state: State) -> Floats:
        return self.of_points(state.all_values).unvaried_cells(state)

    def sample_yields(self, all_values: Floats) -> Floats:
        return self.of_points(all_values).sample_yields(all_values)


class _FormAtPoints:
    """Linear or normsys factors, of which each point has its own `entries`.

    A form treats its factors one by one, so those of all points can stand in a single row.
    """

    def __init__(self, form: Any, entries: Indices) -> None:
        self._form = copy(form)
        for name, table in vars(form).items():
            setattr(self._form, name, table.take(entries.ravel(), axis=-1))

    def values(self, t: Floats) -> Floats:
        return np.reshape(self._form.values(t.reshape(1, -1)), t.shape)

    def log_derivatives(self, t: Floats) -> tuple[Floats, Floats]:
        first, second = self._form.log_derivatives(t.reshape(1, -1))
        return first.reshape(t.shape), second.reshape(t.shape)


@dataclass
class _FactorsWithSignals:
    """As `Factors`, with those of the `signals` in the first `rows`."""

    common: Factors
    signals: Factors
    rows: int

    @property
    def signal(self) -> Any:
        return self.common.signal

    def values(self, values: Floats, fitting: bool = False, rounding: float = 0.0) -> Floats:
        norms = self.common.values(values, fitting, rounding)
        norms[:, : self.rows] = self.signals.values(values, fitting, rounding)
        return norms

    def derivatives(self, values: Floats, free_mu: bool, rounding: float = 0.0) -> NormDerivatives:
        first, second = self.common.derivatives(values, free_mu, rounding)
        own = self.signals.derivatives(values, free_mu, rounding)
        if second is None:  # then `first` is the common table itself
            first = first.repeat(len(values), axis=0)
            second = None if own.second is None else first * first
        first[:, : self.rows] = own.first
        if second is not None:
            second[:, : self.rows] = own.first**2 if own.second is None else own.second
        return NormDerivatives(first, second)


@dataclass
class _MorphsWithSignals:
    """As `Morphs`. The `signals` have only their `nominal` templates if none has a variation."""

    common: Morphs
    signals: Morphs | None
    nominal: Floats

    @property
    def size(self) -> int:
        return self.common.size

    def at(self, values: Floats, rounding: float | None = None) -> Morphed:
        morphed = self.common.at(values, rounding)
        own = self.nominal if self.signals is None else self.signals.at(values, rounding).templates
        morphed.templates[:, : own.shape[1]] = own
        return morphed

    def derivatives(self, values: Floats, at: Morphed, weights: Floats) -> MorphDerivatives:
        total = self.common.derivatives(values, at, weights)
        if (signals := self.signals) is None:
            return total
        rows, size = self.nominal.shape[1], signals.size
        own = signals.derivatives(values, signals.at(values, at.rounding), weights[:, :rows])
        total.by_column[:, :rows, :, :size] = own.by_column
        total.hessian[:, :size, :size] += own.hessian
        jacobian = _JacobianWithSignals(total.jacobian, own.jacobian, rows)
        return total._replace(jacobian=cast(TemplateJacobian, jacobian))


@dataclass
class _JacobianWithSignals:
    """The one sum that a block needs of a `TemplateJacobian`."""

    common: TemplateJacobian
    signals: TemplateJacobian
    rows: int

    def over_rows(self, weights: Floats) -> Floats:
        total, own = self.common.over_rows(weights), self.signals.over_rows(weights[:, : self.rows])
        total[..., : own.shape[-1]] += own
        return total
