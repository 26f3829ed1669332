"""The layout of a few channels side by side, with one row per sample."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, groupby, pairwise

import numpy as np

from fftcls.arrays import Floats, Indices
from fftcls.model.parts import ChannelParts, Sample


class Grid:
    """A *cell* is one sample in one bin, and a *column* is one sample in one channel.

    Arrays over cells have the axes (point, row, bin), and those over columns (point, row,
    channel). Derivatives add a last axis. Channels with fewer samples have empty rows.
    """

    def __init__(self, channels: Sequence[ChannelParts]) -> None:
        self.channels = channels
        sizes = [channel.size for channel in channels]
        edges = [0, *accumulate(sizes)]
        self.spans = [slice(a, a + size) for a, size in zip(edges, sizes, strict=False)]
        self.rows = max(len(channel.samples) for channel in channels)
        self.bins = edges[-1]
        self.cells = (self.rows, self.bins)
        self.columns = (self.rows, len(channels))
        self._sizes = np.array(sizes)
        self._starts = np.array(edges[:-1])
        self._ones = np.ones(max(self.rows, sizes[0]))

    def samples(self) -> Iterator[tuple[int, int, slice, Sample]]:
        """Each sample with its row, the index of its channel and its bins, column by column."""
        for row in range(self.rows):
            for index, (channel, span) in enumerate(zip(self.channels, self.spans, strict=True)):
                if row < len(channel.samples):
                    yield row, index, span, channel.samples[row]

    def spread(self, per_column: Floats) -> Floats:
        """From columns to cells, or to something that broadcasts as cells."""
        if len(self.channels) in (1, self.bins):
            return per_column
        return per_column.repeat(self._sizes, axis=2)

    def over_rows(self, per_cell: Floats, per_column: Floats) -> Floats:
        """Per bin, the sum of its cells times the vectors of their columns."""
        if len(self.channels) == 1:
            return per_cell.mT @ per_column[:, :, 0]
        count, size = len(per_cell), per_column.shape[-1]
        parts = []
        for channels, bins in self._equal_runs:
            left = per_cell[..., bins].reshape(count, self.rows, channels.stop - channels.start, -1)
            product = left.transpose(0, 2, 3, 1) @ per_column[:, :, channels].swapaxes(1, 2)
            parts.append(product.reshape(len(product), -1, size))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def collect(self, per_cell: Floats) -> Floats:
        """Sum the cells of each column."""
        if len(self.channels) == self.bins:
            return per_cell
        if per_cell.ndim == 3 and len(self._equal_runs) == 1:  # a matrix product is the fastest sum
            size = self.spans[0].stop
            return (per_cell.reshape(-1, size) @ self._ones[:size]).reshape(-1, *self.columns)
        return np.add.reduceat(per_cell, self._starts, axis=2)

    def sum_rows(self, per_cell: Floats) -> Floats:
        """Sum the cells of each bin."""
        return self._ones[: self.rows] @ per_cell

    def collect_table(self, weights: Floats, table: Floats) -> Floats:
        """Per column, the weighted sum of a table with a vector for each cell.

        The result has the axes (row, channel, point, vector).
        """
        total = np.empty((*self.columns, len(weights), table.shape[-1]))
        for channels, bins in self._equal_runs:
            shape = (self.rows, channels.stop - channels.start, -1)
            left = weights[..., bins].reshape(len(weights), *shape).transpose(1, 2, 0, 3)
            right = table[:, bins].reshape(*shape, table.shape[-1])
            np.matmul(left, right, out=total[:, channels])
        return total

    @cached_property
    def _equal_runs(self) -> list[tuple[slice, slice]]:
        """The channels and the bins of each run of channels that have the same size."""
        edges = [0, *accumulate(len(list(run)) for _, run in groupby(self._sizes.tolist()))]
        return [
            (slice(first, end), slice(self.spans[first].start, self.spans[end - 1].stop))
            for first, end in pairwise(edges)
        ]


def as_slice(indices: Indices) -> Indices | slice:
    """The same places as a slice, which is several times as quick, if they are the first ones."""
    return slice(len(indices)) if indices.tolist() == list(range(len(indices))) else indices


def times(vectors: Floats, matrix: Floats) -> Floats:
    """Each point's vector times a matrix, which is common or has a leading axis of points."""
    return vectors @ matrix if matrix.ndim == 2 else (vectors[:, None] @ matrix)[:, 0]


def outer_sum(left: Floats, right: Floats) -> Floats:
    """Per point, the outer product of the last axes, summed over the axes between."""
    left = left.reshape(len(left), -1, left.shape[-1])
    return left.mT @ right.reshape(len(right), -1, right.shape[-1])


def diagonal(matrices: Floats) -> Floats:
    """The diagonals of a stack of matrices, as a view that can be written to."""
    if matrices.flags.c_contiguous and matrices.size:  # a slice is the quicker
        size = matrices.shape[-1]
        return matrices.reshape(*matrices.shape[:-2], size * size)[..., :: size + 1]
    view: Floats = np.einsum("...ii->...i", matrices)
    return view
