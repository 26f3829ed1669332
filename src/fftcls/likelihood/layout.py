"""Sort a model's channels into blocks, and its parameters into shared and per-bin ones.

A *per-bin* parameter acts on one bin only. All others are *shared*, and need a dense Hessian.
Blocks look their parameters up in the vector of *all values*: the floating nuisance parameters,
mu, the fixed parameters, and the constant 1.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.errors import InputError, nearest
from fftcls.likelihood.block import Block, factor_names, morph_names
from fftcls.likelihood.chain_rule import with_arguments
from fftcls.likelihood.correlated import latent_names
from fftcls.likelihood.grid import as_slice
from fftcls.likelihood.per_bin import per_bin_names
from fftcls.model.parts import MU, ChannelParts, Parameter

if TYPE_CHECKING:
    from fftcls.expressions.formula import Formula

_BLOCK_SIZE = 40_000  # cells times variables: beyond it, padding costs more than another block
_MANY_PARAMETERS = 400  # chosen: from about here, a fit spends most of its time on their matrix


class Layout:
    """The `blocks` with their `spans` of bins, and the positions of the `shared` parameters.

    `ranks` place each block's parameters among the shared ones. `footprint` is about the number of
    values in the derivatives of one fit. If `is_sparse`, there is one block, with very many rate
    uncertainties and nothing else, whose Hessian fits need not write out (`sparse_hessian.py`).
    """

    def __init__(
        self,
        channels: Sequence[ChannelParts],
        parameters: Mapping[str, Parameter],
        formulas: Mapping[str, Formula],
    ) -> None:
        floating = [name for name, p in parameters.items() if not p.fixed]
        fixed = [name for name, p in parameters.items() if p.fixed]
        positions = {name: index for index, name in enumerate([*floating, MU, *fixed])}
        self.mu = len(floating)

        morphs = [dict.fromkeys(morph_names(channel)) for channel in channels]
        factors = [dict.fromkeys([*factor_names(c), *latent_names(c)]) for c in channels]
        of_whole_samples = set(
            with_arguments((n for names in (*morphs, *factors) for n in names), formulas)
        )
        bin_counts = _bins_per_parameter(channels)
        if unknown := (of_whole_samples - formulas.keys() | bin_counts.keys()) - positions.keys():
            name = min(unknown)
            raise InputError(
                f"the parameter {name!r} is used but never defined. "
                f"The nearest names are {nearest(name, parameters)}."
            )
        per_bin_parameters = {
            name for name, count in bin_counts.items() if count == 1
        } - of_whole_samples

        order = {name: index for index, name in enumerate([*positions, *formulas])}
        self.blocks = []
        self.is_sparse = (
            len(floating) >= max(_MANY_PARAMETERS, sum(channel.size for channel in channels))
            and not (formulas or bin_counts or any(morphs))
            and not any(c.correlated_shifts or c.floor is not None for c in channels)
        )
        of_channels = [{*m, *f} for m, f in zip(morphs, factors, strict=True)]
        for group in [slice(None)] if self.is_sparse else _groups(channels, of_channels):
            # In the model's order, so that blocks with the same parameters line up.
            morphed = {name for names in morphs[group] for name in names}
            others = {name for names in factors[group] for name in names} - morphed
            first, rest = (sorted(names, key=order.__getitem__) for names in (morphed, others))
            self.blocks.append(
                Block(
                    channels[group],
                    first,
                    rest,
                    positions,
                    formulas,
                    per_bin_parameters,
                    self.is_sparse,
                )
            )
        self.has_floors = any(block.has_floors for block in self.blocks)
        self.is_linear_in_mu = all(block.linear_in_mu for block in self.blocks)
        edges = [0, *accumulate(block.grid.bins for block in self.blocks)]
        self.spans = [slice(*edges[i : i + 2]) for i in range(len(self.blocks))]
        constants = [*(parameters[name].start for name in fixed), 1.0]
        has_tables = any(True for channel in channels for _ in per_bin_names(channel))
        self._constants = np.array(constants) if fixed or has_tables else None

        used = [p for block in self.blocks for p in block.parameters[:-1].tolist()]
        unused = [index for index, name in enumerate(floating) if name not in per_bin_parameters]
        # The positions of the parameters that need a dense matrix, with mu last.
        self.shared = np.array([*dict.fromkeys([*used, *unused]), self.mu])
        rank = np.zeros(self.mu + 1, np.intp)
        rank[self.shared] = np.arange(len(self.shared))
        self.ranks = [rank[block.parameters] for block in self.blocks]
        self.footprint = sum(block.footprint for block in self.blocks) + len(self.shared) ** 2

    @cached_property
    def shared_places(self) -> Indices | slice:
        return as_slice(self.shared)

    @cached_property
    def entries(self) -> list[Indices | None]:
        """Per block, where its pairs of variables lie in the flattened dense matrix."""
        size = len(self.shared)
        whole = list(range(size))
        return [
            None if ranks.tolist() == whole else (ranks[:, None] * size + ranks).ravel()
            for ranks in self.ranks
        ]

    @cached_property
    def has_template_floors(self) -> bool:
        return any(block.template_floors is not None for block in self.blocks)

    @cached_property
    def has_plain_floor(self) -> Mask | None:
        """Per bin, whether it has a floor with no formula or covariance matrix in its way."""
        found = np.zeros(self.spans[-1].stop, bool)
        for block, span in zip(self.blocks, self.spans, strict=True):
            if block.floor is not None and block.correlated is None and not block.formulas.steps:
                found[span] = np.isfinite(block.floor)
        return found if found.any() else None

    @cached_property
    def is_additive(self) -> bool:
        """Whether no floor, rescaling or formula couples the parameters beyond a product."""
        morphs = [block.morphs for block in self.blocks if block.morphs is not None]
        has_formulas = any(block.formulas.steps for block in self.blocks)
        return not (self.has_floors or has_formulas) and all(each.is_additive for each in morphs)

    def all_values(self, points: Floats) -> Floats:
        """The points, followed by the constants that the blocks look up."""
        if self._constants is None:
            return points
        values = np.empty((len(points), self.mu + 1 + len(self._constants)))
        values[:, : self.mu + 1], values[:, self.mu + 1 :] = points, self._constants
        return values


def _bins_per_parameter(channels: Sequence[ChannelParts]) -> Counter[str]:
    """To how many bins each parameter is attached."""
    counts: Counter[str] = Counter()
    for channel in channels:
        places = {place for names in per_bin_names(channel) for place in enumerate(names)}
        counts.update(name for _, name in places if name is not None)
    return counts


def _groups(channels: Sequence[ChannelParts], names: Sequence[set[str]]) -> Iterator[slice]:
    """Runs of channels that make a block each, given the parameters of each channel."""
    first = rows = bins = 0
    used: set[str] = set()
    for index, (channel, own) in enumerate(zip(channels, names, strict=True)):
        rows, bins = max(rows, len(channel.samples)), bins + channel.size
        used |= own
        # Each block has a Hessian of its own, so many parameters call for few blocks.
        largest = len(used) ** 2 if len(used) >= _MANY_PARAMETERS else _BLOCK_SIZE
        if index > first and rows * bins * (len(used) + 1) > largest:
            yield slice(first, index)
            first, rows, bins, used = index, len(channel.samples), channel.size, set(own)
    yield slice(first, len(channels))
