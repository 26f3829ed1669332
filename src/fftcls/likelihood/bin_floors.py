"""The kinks that the floors of whole bins put into -ln L, where those bins have no events.

Such a bin's term is w max(u, floor), with u its yield before the floor and w its exposure. That is
a valley as in `template_floors.py`, with the margin u - floor and the gradient of u as its normal.

The margin is curved in all parameters together, so it has no bend of its own. Instead the next
Hessian takes the bin's u'' with the share of w that held the last step on the kink.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices
from fftcls.likelihood.block import Block, State
from fftcls.likelihood.derivatives import YieldJacobian
from fftcls.likelihood.template_floors import Kinks


class BinFloorsAt(NamedTuple):
    """Those of one block at some points."""

    margin: Floats  # (point, kink)
    weight: Floats  # 0 where a dataset has events in the bin
    normal: Floats  # (point, kink, parameter)
    bins: Indices  # among all those of the model

    def change(self, move: Floats) -> Floats:
        """a.d of every kink."""
        return np.asarray(np.vecdot(self.normal, move[:, None]))

    def is_in_reach(self, move: Floats) -> bool:
        """False if `move` takes no bin across its floor."""
        return bool(np.count_nonzero(np.abs(self.margin) < np.abs(self.change(move))))

    def kinks(self, rows: Indices, chosen: Indices) -> Kinks:
        """For some of the points, a row of `chosen` ones each."""
        where = rows[:, None], chosen
        normal = self.normal[where]
        bend = np.zeros(normal.shape)
        return Kinks(self.margin[where], self.weight[where], normal, bend, self.bins[chosen])


def bin_floors(
    block: Block, at: State, slopes: YieldJacobian, weights: Floats, first_bin: int, size: int
) -> BinFloorsAt:
    """`weights` has w for each dataset and bin, and `size` is that of a point."""
    assert at.margin is not None
    bins = np.flatnonzero(weights.any(axis=0))
    normal = np.zeros((len(at.margin), len(bins), size + 1))  # empty slots land in the spare place
    if slopes.by_slots is not None:
        normal[:, np.arange(len(bins))[:, None], block.slots[bins]] = slopes.by_slots[:, bins]
    shared = slopes.by_variables[:, bins]
    normal[..., block.parameters] = (
        shared if block.floating is None else shared[..., block.floating]
    )
    return BinFloorsAt(at.margin[:, bins], weights[:, bins], normal[..., :size], first_bin + bins)
