"""The lowest minimum of -ln L, for models that can have several.

From each minimum found, `trial_starts.py` names the parameters that may have another one. Each of
them is moved there, and fitted behind a wall that keeps it from falling straight back while the
other parameters adjust. A trial that stays clear of its wall, or ends lower than it came from, is
released and fitted to the end, and one that stays far too high is given up. The search goes on
from the new minima that are low enough.

All trials of one round, for all datasets, are one batch.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.fitting.bounds import Box
from fftcls.fitting.local_fit import SAME_NLL, continuation, local_minimum, nearest_minimum
from fftcls.fitting.newton import Minimum, Stopping, minimise
from fftcls.fitting.objective import Objective
from fftcls.fitting.rows import chunks, joined, taken
from fftcls.fitting.trial_starts import Jumps, Shares, propose_jumps

_CHUNK_VALUES = 20_000_000  # of `Layout.footprint` in all: it bounds the memory for yields
# The rest are calibrated. benchmarks/minima.py measures what the search misses with them.
_TRIAL = Stopping(tolerance=1e-2, iterations=10, rough=True)  # shows where a trial is heading
_FIRST_STEPS = _TRIAL._replace(iterations=2)
_TRIAL_ERROR = 0.05  # in -ln L, of a trial that has converged to that tolerance
_MAX_ROUNDS = 30
_MOST_KEPT = 12  # minima of one dataset
_CLEAR_SIDE = 0.15  # in widths: a parameter nearer to its nominal value is on neither side
_SAME_PLACE = 0.05  # in widths: minima that are no further apart in any parameter are one


class Effort(NamedTuple):
    """How far a search goes. benchmarks/minima.py measures what each choice misses."""

    shares: Shares
    kept_within: float  # -ln L above the lowest minimum, up to which others are kept
    searched_within: float  # and up to which the search goes on from them
    most_others: int  # minima of one dataset, besides the lowest, that the search goes on from
    only_to_undercut: bool = False  # from those, try only what may end below the lowest


# For minima that are carried to other values of mu, where any of them may become the lowest.
THOROUGH = Effort(
    Shares(to_begin=0.4, to_join=0.7, to_start_at=0.7),
    kept_within=4.0,
    searched_within=2.0,
    most_others=3,
)
# For a fit of which only the lowest minimum is used, and a close second one for a warning.
# It relies more on the bound B_k, and so is for models whose variations add up.
FOR_THE_LOWEST = THOROUGH._replace(
    shares=THOROUGH.shares._replace(to_join=0.4), kept_within=2.0, only_to_undercut=True
)
QUICK = Effort(
    Shares(to_begin=0.0, to_join=0.0, to_start_at=0.0),
    kept_within=0.0,
    searched_within=0.0,
    most_others=0,
)


class Minima(NamedTuple):
    """Converged minima, by dataset and then from the lowest up."""

    dataset: Indices
    points: Floats
    value: Floats
    searched: Mask  # whether its jumps have been tried

    def take(self, rows: Indices | Mask) -> Minima:
        return taken(self, rows)

    def with_fits(self, dataset: Indices, fits: Minimum) -> Minima:
        """These and the converged `fits`, not yet in order."""
        new = Minima(dataset, fits.points, fits.value, np.zeros(len(dataset), bool))
        return joined([self, new.take(fits.converged)])

    @property
    def lowest(self) -> Indices:
        """For each minimum, the row of the lowest one of its dataset."""
        return np.searchsorted(self.dataset, self.dataset)


def no_minima(size: int) -> Minima:
    return Minima(np.empty(0, np.intp), np.empty((0, size)), np.empty(0), np.empty(0, bool))


def fit_in_chunks(
    objective: Objective,
    dataset: Indices | None,
    starts: Floats,
    box: Box,
    fit: Callable[[Objective, Floats, Box], Minimum] = local_minimum,
) -> Minimum:
    """Fit each start to its row of the datasets, as many at a time as memory allows.

    Without `dataset`, each start has the row of its own number.
    """
    count = len(starts)
    if count == 1 == len(objective.data.counts):
        return fit(objective, starts, box)
    size = _CHUNK_VALUES // objective.likelihood.layout.footprint
    if 0 < count <= size:
        return fit(objective if dataset is None else objective.take(dataset), starts, box)
    found = Minimum(np.empty(starts.shape), np.empty(count), np.empty(count, bool))
    for rows in chunks(count, size):
        own = objective.take(rows if dataset is None else dataset[rows])
        found.put(rows, fit(own, starts[rows], box.take(rows)))
    return found


def search_minima(objective: Objective, known: Minima, box: Box, effort: Effort) -> Minima:
    """The minima that jumps lead to from those `known`. `box` is common, or one per dataset."""
    known = _distinct(objective, known, effort.kept_within)
    others_left = np.full(len(objective.data.counts), effort.most_others)
    for _ in range(_MAX_ROUNDS):
        lowest = known.value[known.lowest]
        if not len(rows := _due(known, effort, others_left)):
            break
        known.searched[rows] = True
        origins = known.take(rows)
        own, own_box = objective.take(origins.dataset), box.take(origins.dataset)
        heights = origins.value - lowest[rows] if effort.only_to_undercut else None
        jumps = propose_jumps(own, origins.points, own_box, effort.shares, heights)
        if len(jumps.row):
            jumps = jumps.take(~_lead_to_known(objective, known, rows[jumps.row], jumps))
        if not len(jumps.row):
            continue
        ceiling = lowest[rows] + effort.kept_within
        came_from, fits = _try_jumps(own, origins, jumps, own_box, ceiling)
        known = known.with_fits(origins.dataset[came_from], fits)
        known = _distinct(objective, known, effort.kept_within)
    return known


def _due(known: Minima, effort: Effort, others_left: Indices) -> Indices:
    """The minima to jump from next: the lowest, and once that is done, a few others in order.

    The others are counted off `others_left`, by dataset.
    """
    lowest = known.lowest
    is_lowest = np.arange(len(lowest)) == lowest
    waiting = ~known.searched & (known.value <= known.value[lowest] + effort.searched_within)
    others = waiting & ~is_lowest & known.searched[lowest]
    in_line = np.cumsum(others)
    others &= in_line - in_line[lowest] <= others_left[known.dataset]
    np.subtract.at(others_left, known.dataset[others], 1)
    return np.flatnonzero(waiting & is_lowest | others)


def _lead_to_known(objective: Objective, known: Minima, origin: Indices, jumps: Jumps) -> Mask:
    """Whether a known minimum lies behind the wall, with no other parameter on another side."""
    nonlinear = objective.likelihood.nonlinear
    offsets = (known.points[:, nonlinear.positions] - nonlinear.centre) / nonlinear.width
    sides = np.sign(offsets) * (np.abs(offsets) > _CLEAR_SIDE)
    is_other = nonlinear.positions != jumps.parameter[:, None]
    first = known.lowest[origin]
    last = np.searchsorted(known.dataset, known.dataset[origin], side="right") - 1
    found = np.zeros(len(origin), bool)
    for rank in range(int((last - first).max()) + 1):
        rows = np.minimum(first + rank, last)
        behind = (known.points[rows, jumps.parameter] - jumps.wall) * (jumps.start - jumps.wall) > 0
        found |= behind & ~((sides[rows] != sides[origin]) & is_other).any(axis=1)
    return found


def _try_jumps(
    objective: Objective, origins: Minima, jumps: Jumps, box: Box, ceiling: Floats
) -> tuple[Indices, Minimum]:
    """The minima that the jumps lead to, if they may lie below `ceiling`, and their origins."""
    moved = np.arange(len(jumps.row)), jumps.parameter
    starts = origins.points[jumps.row]
    starts[moved] = jumps.start
    low, high = (np.broadcast_to(each, origins.points.shape) for each in (box.low, box.high))
    whole = Box(low[jumps.row], high[jumps.row], box.free_mu)
    # The first steps tend to overshoot a minimum that is near the wall, so they stop short of it.
    first_box = _walled(whole, jumps, (jumps.start + jumps.wall) / 2)
    trials = fit_in_chunks(objective, jumps.row, starts, first_box, _first_steps)
    last_box, ceiling = _walled(whole, jumps, jumps.wall), ceiling[jumps.row]
    trials = minimise(
        objective.take(jumps.row), trials.points, last_box, _TRIAL, ceiling=ceiling + _TRIAL_ERROR
    )

    width = np.abs(jumps.start - jumps.wall)
    clear = np.abs(trials.points[moved] - jumps.wall) > 1e-3 * width
    lower = trials.value < origins.value[jumps.row] - SAME_NLL
    low_enough = trials.value < ceiling + np.where(trials.converged, _TRIAL_ERROR, 1.0)
    released = (clear | lower) & low_enough
    if not released.any():
        return jumps.row[released], trials.take(released)
    together, combined = _all_at_once(origins, jumps.take(lower), trials.take(lower))
    rows = np.concatenate([jumps.row[released], together])
    starts, box = np.vstack([trials.points[released], combined]), box.take(rows)
    found = fit_in_chunks(objective, rows, starts, box, nearest_minimum)
    if not objective.likelihood.layout.has_template_floors:
        return rows, found
    # Both sides of a ridge are kept, since either may be the lower at another mu.
    across = fit_in_chunks(objective, rows, found.points, box)
    return np.tile(rows, 2), joined([found, across])


def _all_at_once(origins: Minima, jumps: Jumps, trials: Minimum) -> tuple[Indices, Floats]:
    """The origins with several jumps that led lower, and a start that makes all of those.

    Parameters that hardly affect each other would otherwise take a round each.
    """
    starts = origins.points.copy()
    starts[jumps.row, jumps.parameter] = trials.points[np.arange(len(jumps.row)), jumps.parameter]
    rows = np.flatnonzero(np.bincount(jumps.row) > 1)
    return rows, starts[rows]


def _walled(box: Box, jumps: Jumps, wall: Floats) -> Box:
    """With each jump's parameter kept on the far side of `wall`."""
    low, high = box.low.copy(), box.high.copy()
    upwards = jumps.start > wall
    low[upwards, jumps.parameter[upwards]] = wall[upwards]
    high[~upwards, jumps.parameter[~upwards]] = wall[~upwards]
    return Box(low, high, box.free_mu)


def _first_steps(objective: Objective, starts: Floats, box: Box) -> Minimum:
    starts = continuation(objective, starts, box)
    return minimise(objective, starts, box, _FIRST_STEPS)


def _distinct(objective: Objective, found: Minima, kept_within: float) -> Minima:
    """In order, with each minimum once, and without those that lie too high."""
    if len(found.value) < 2:
        return found
    found = found.take(np.lexsort((found.value, found.dataset)))
    nonlinear = objective.likelihood.nonlinear
    places = found.points[:, nonlinear.positions] / nonlinear.width
    keep = found.value <= found.value[found.lowest] + kept_within + SAME_NLL
    for gap in range(1, len(keep)):
        level = found.dataset[gap:] == found.dataset[:-gap]
        level &= found.value[gap:] - found.value[:-gap] < SAME_NLL
        if not level.any():
            break
        same = level & (np.abs(places[gap:] - places[:-gap]) < _SAME_PLACE).all(axis=1)
        keep[gap:] &= ~same
        found.searched[:-gap] |= same & found.searched[gap:]
    found = found.take(keep)
    return found.take(np.arange(len(found.value)) - found.lowest < _MOST_KEPT)
