"""Models that differ only in their signals, as one likelihood.

Its last nuisance parameter is the number of a model, which selects that model's signal samples
(`signal_tables.py`) and constraints. Fits hold it, in each row at another model. So the usual
likelihood, its fits and the search for the lowest minimum serve all models at once.

The signals may differ in their yields, rate uncertainties, shape variations and Monte Carlo errors.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fftcls.arrays import Floats, Indices
from fftcls.likelihood.block import morph_names
from fftcls.likelihood.compiled import MU_INDEX, Dataset, Likelihood
from fftcls.likelihood.layout import Layout
from fftcls.likelihood.nonlinear import Nonlinear, find_nonlinear
from fftcls.likelihood.signal_tables import FamilyBlock
from fftcls.likelihood.terms import Constraints
from fftcls.model.model import Model, assemble
from fftcls.model.parts import (
    MU,
    ChannelParts,
    Linear,
    LogNormal,
    Morphing,
    Normal,
    Parameter,
    Sample,
    altered,
)

# It has a measurement, so that each row of a dataset knows its model too.
_NUMBER = Parameter("<model>", Normal(), 0.0, -math.inf, math.inf)
_TABLES_OF_CONSTRAINTS = ("sigma_down", "sigma_up", "poisson_scale", "below", "above")


def all_but_signals(model: Model) -> list[Any]:
    """What the models of a family must have in common. It is quick to compare."""
    parameters: dict[str, Any] = dict(model._parameters)
    found: list[Any] = [parameters, model._formulas]
    for channel in model.channels:
        lite = channel.barlow_beeston_lite
        found += channel.name, _bytes(channel.data), _bytes(channel.exposure), channel.floor, lite
        for shifts in channel.correlated_shifts:
            found += shifts.parameters, shifts.bins.tobytes(), shifts.loadings.tobytes()
            found += shifts.linear.tobytes(), shifts.quadratic.tobytes()
        for sample in sorted(channel.samples, key=lambda sample: sample.is_signal):
            found += sample.is_signal, len(sample.yields), len(sample.bin_factors)
            found += [factors.parameters for factors in sample.bin_factors]
            found += [shifts.parameters for shifts in sample.bin_shifts]
            if sample.is_signal:
                for name in (name for each in sample.bin_factors for name in each.parameters):
                    if name is not None:
                        parameters[name] = _all_but_width(model._parameters[name])
            else:
                found += sample.yields.tobytes(), sample.factors, lite and _bytes(sample.variances)
                found += [shifts.errors.tobytes() for shifts in sample.bin_shifts]
                found.append(sample.morphing and _ByContents(sample.morphing))
    return found


def _bytes(array: Floats | None) -> bytes | None:
    return None if array is None else array.tobytes()


def _all_but_width(parameter: Parameter) -> tuple[Any, ...]:
    """The constraint of a staterror or a shapesys depends on the signal that it scales."""
    constraint = parameter.constraint
    is_one_sided = isinstance(constraint, Normal) and constraint.sigma_up is None
    kind = constraint if isinstance(constraint, Normal) and not is_one_sided else type(constraint)
    return kind, parameter.start, parameter.nominal, parameter.low, parameter.high, parameter.fixed


class _ByContents:
    """Compares shape variations by their numbers, unless they are the very same."""

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, morphing: Morphing) -> None:
        self._morphing = morphing

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _ByContents):
            return False
        return self._morphing is other._morphing or self._contents == other._contents

    @cached_property
    def _contents(self) -> dict[str, Any]:
        variations = [
            {**vars(each), "down": each.down.tobytes(), "up": each.up.tobytes()}
            for each in self._morphing.variations
        ]
        return {**vars(self._morphing), "variations": variations}


class Family(Likelihood):
    """The likelihood of models that are equal in `all_but_signals`.

    Its parameters are those of the first model, followed by the number, which `held` marks.
    """

    constraints: _FamilyConstraints

    def __init__(self, models: Sequence[Model]) -> None:
        first = models[0]
        self.size = len(models)
        rows = max(sum(sample.is_signal for sample in c.samples) for c in first.channels)
        self._signals = [
            _signals_of_all(same, rows) for same in zip(*(m.channels for m in models), strict=True)
        ]
        channels = [
            _with_empty_signals(channel, signals, rows)
            for channel, signals in zip(first.channels, self._signals, strict=True)
        ]
        super().__init__(
            assemble(channels, [*first._parameters.values(), _NUMBER], first._formulas)
        )
        self.constraints = _FamilyConstraints(self.parameters, models)
        self.held = np.arange(len(self.names)) == len(self.names) - 1
        self.signals_have_variations = any(any(morph_names(each)) for each in self._signals)
        self.identifiable = True  # that depends on the signal, so it is for the rows' fits to see

    @cached_property
    def layout(self) -> Layout:
        layout = Layout(self._channels, self._all_parameters, self._formulas)
        # Parameters that change no yield, as the number does not, start at their measurements and
        # stay there. So the Hessian does without them.
        is_idle = np.append(self.initial == self.nominal_aux, False)
        is_idle[self.poisson] = False
        for block in layout.blocks:
            is_idle[block.parameters] = False
        is_kept = ~is_idle[layout.shared]
        layout.shared = layout.shared[is_kept]
        layout.ranks = [(np.cumsum(is_kept) - 1)[ranks] for ranks in layout.ranks]
        fixed = [name for name, each in self._all_parameters.items() if each.fixed]
        positions = {name: index for index, name in enumerate([*self.names, MU, *fixed])}
        signals = {channel.name: channel for channel in self._signals}
        layout.blocks = [
            FamilyBlock(
                block,
                [signals[channel.name] for channel in block.grid.channels],
                self.size,
                positions,
                positions[_NUMBER.name],
            )
            for block in layout.blocks
        ]
        return layout

    @cached_property
    def nonlinear(self) -> Nonlinear:
        """The parameters that can have two minima in any of the models."""
        return find_nonlinear([*self._channels, *self._signals], self.parameters, self._formulas)

    def for_each_model(self, theta: Floats) -> Floats:
        """Rows with these nuisance parameters of the first model, followed by each number."""
        return np.column_stack([np.tile(theta, (self.size, 1)), np.arange(self.size)])

    def with_own_measurements(self, counts: Floats) -> Dataset:
        """A row for each model, with the same `counts`."""
        return Dataset(np.tile(counts, (self.size, 1)), self.constraints.measured)

    def typical(self, points: Floats) -> Floats:
        """Each model has its own, unless there is no signal."""
        return points if points[:, MU_INDEX].any() else super().typical(points)

    def sigma(self, theta: Floats) -> Floats:
        return Likelihood.sigma(self._with_constraints_at(theta), theta)

    def asimov(self, mu: Any, theta: Floats) -> Dataset:
        return Likelihood.asimov(self._with_constraints_at(theta), mu, theta)

    def _with_constraints_at(self, theta: Floats) -> Likelihood:
        own: Likelihood = copy(self)
        vars(own)["layout"], own.constraints = self.layout, self.constraints.of_datasets(theta)
        own.poisson_scale = own.constraints.poisson_scale
        return own


class _FamilyConstraints(Constraints):
    """`measured` has a row of auxiliary measurements for each model."""

    def __init__(self, parameters: Sequence[Parameter], models: Sequence[Model]) -> None:
        super().__init__(parameters)
        self.measured = np.tile(self.nominal, (len(models), 1))
        self._tables: Mapping[str, Floats] = {}
        self.differ = any(model._parameters != models[0]._parameters for model in models)
        if self.differ:
            own = [
                Constraints([model._parameters.get(each.name, each) for each in parameters])
                for model in models
            ]
            self.measured = np.array([each.nominal for each in own])
            self._tables = {
                name: np.array([getattr(each, name) for each in own])
                for name in _TABLES_OF_CONSTRAINTS
            }
        self.measured[:, -1] = np.arange(len(models))

    def of_datasets(self, aux: Floats) -> Constraints:
        if not self.differ:
            return self
        own = copy(self)
        numbers: Indices = np.rint(aux[..., -1]).astype(np.intp)
        vars(own).update({name: table[numbers] for name, table in self._tables.items()})
        return own


def _signals_of_all(channels: Sequence[ChannelParts], rows: int) -> ChannelParts:
    """One channel of all models, with `rows` signal samples of each and no background."""
    nothing = Sample("", True, np.zeros(channels[0].size))
    samples: list[Sample] = []
    for channel in channels:
        own = [sample for sample in channel.samples if sample.is_signal]
        samples += own + [nothing] * (rows - len(own))
    for row in range(rows):
        samples[row::rows] = _with_aligned_factors(samples[row::rows])
    return altered(channels[0], samples=tuple(samples))


def _with_aligned_factors(samples: Sequence[Sample]) -> Sequence[Sample]:
    """All get the same kinds of factor in the same order. One that a sample lacks is 1."""
    if all(sample.factors == samples[0].factors for sample in samples):
        return samples
    by_kind = [_by_kind(sample.factors) for sample in samples]
    ones = {kind: _one(factor) for own in by_kind for kind, factor in own.items()}
    return [
        replace(sample, factors=tuple((ones | own).values()))
        for sample, own in zip(samples, by_kind, strict=True)
    ]


def _by_kind(factors: Sequence[LogNormal | Linear]) -> dict[Any, LogNormal | Linear]:
    seen, found = Counter[Any](), {}
    for factor in factors:
        kind = factor.parameter, getattr(factor, "interpolation", None)
        found[kind, seen[kind]] = factor
        seen[kind] += 1
    return found


def _one(like: LogNormal | Linear) -> LogNormal | Linear:
    if isinstance(like, Linear):
        return Linear(like.parameter, slope=0.0, offset=1.0)
    return LogNormal(like.parameter, 1.0, 1.0, like.interpolation)


def _with_empty_signals(channel: ChannelParts, signals: ChannelParts, rows: int) -> ChannelParts:
    """The first `rows` samples have no yield, but name every parameter that any signal has."""
    zeros, empty = np.zeros(channel.size), []
    for row, first in enumerate(signals.samples[:rows]):
        morphings = [each.morphing for each in signals.samples[row::rows] if each.morphing]
        by_name = {each.parameter: each for morphing in morphings for each in morphing.variations}
        variations = tuple(replace(each, down=zeros, up=zeros) for each in by_name.values())
        morphing = Morphing(variations, width=morphings[0].width) if variations else None
        empty.append(replace(first, name=f"<signal {row}>", yields=zeros, morphing=morphing))
    return altered(channel, samples=(*empty, *(s for s in channel.samples if not s.is_signal)))
