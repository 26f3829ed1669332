"""Any number of fitted toys in bounded memory. Those beyond it wait in a temporary file.

A toy keeps its data and two fits, from which its fits at further values of mu start.
"""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Iterable
from functools import cached_property
from typing import IO

import numpy as np

from fftcls.arrays import Floats
from fftcls.calculators.pseudo_experiments.toy_fits import FittedToys, Side

_MOST_BYTES_IN_MEMORY = 50_000_000


class ToyStore:
    def __init__(self, chunks: Iterable[FittedToys]) -> None:
        self._chunks: list[FittedToys] = []
        self._places: dict[int, int] = {}  # in the file, by chunk
        in_all = 0
        for index, chunk in enumerate(chunks):
            self._chunks.append(chunk)
            in_all += sum(array.nbytes for array in chunk.arrays)
            if in_all > _MOST_BYTES_IN_MEMORY:
                self._places[index] = self._file.tell()
                self._put_away(chunk)

    def statistic(self, mu: float, side: Side) -> Floats:
        """As that of `FittedToys`, for all chunks in a row."""
        values = []
        for index, chunk in enumerate(self._chunks):
            if (place := self._places.get(index)) is not None:
                self._file.seek(place)
                chunk.arrays = [np.load(self._file) for _ in chunk.arrays]
            values.append(chunk.statistic(mu, side))
            if place is not None:
                self._file.seek(place)
                self._put_away(chunk)
        return np.concatenate(values)

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the store)
        weakref.finalize(self, file.close)
        return file

    def _put_away(self, chunk: FittedToys) -> None:
        for array in chunk.arrays:
            np.save(self._file, np.ascontiguousarray(array))
        chunk.arrays = [array[:0].copy() for array in chunk.arrays]
