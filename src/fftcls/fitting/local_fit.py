"""The minimum of -ln L that is nearest to a start, also where Newton's method alone fails.

- *Continuation.* With very many events and a start far away, the bins are first weighted down to
  a few hundred events each. Their weight is raised in stages, each fit starting the next.
- *Smoothing with a barrier.* A minimum may lie at a kink that Newton's steps do not know (such as
  `abs` in a formula), or where a yield without a floor vanishes. Kinks are then rounded over a
  width w, and each empty bin gets up to w events, whose term -w ln(yield) keeps the yield positive.
  w shrinks to nothing in stages.
- *Ridges.* The floor of a template can part two minima that lie close together. The lower is taken.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.fitting.bounds import Box
from fftcls.fitting.kinks import RidgeStarts
from fftcls.fitting.newton import TOLERANCE, Minimum, Stopping, minimise
from fftcls.fitting.objective import Objective
from fftcls.likelihood.compiled import Dataset, as_points, split_points

SAME_NLL = 1e-4
"""Two minima that differ by less in -ln L give the same results, to 0.02 % in a CLs of 0.05."""
NO_EVENTS = 1e-3
"""An Asimov count below this is too small to keep a yield off its floor."""

_FIRST_STAGE_EVENTS, _GROWTH_OF_EVENTS = 200.0, 20.0
_STAGE = Stopping(tolerance=0.1, iterations=30, at_kinks=False, rough=True)
# The widths w. The last is the error that smoothing leaves in -ln L, in order of magnitude.
_WIDE_WIDTHS = (1e-1, 1e-2, 1e-3)
_NARROW_WIDTHS = (1e-4, 3e-6, 1e-7, 3e-9)
_EDGE, _STEP_INSIDE = 1e-12, 1e-3  # shares of a yield, and of the way to the initial values
_ROUGH_PER_WIDTH, _TOLERANCE_PER_WIDTH = 0.1, 1e-3  # on the way, and at the last width
_NEAR_BARRIER, _LEAST_WEIGHT = 1e-2, 1e-4  # a share of a yield; and what rounding allows
_SMOOTHED_PATIENCE = 20
_LEAST_GAIN = 1e-7  # in -ln L: a fit across a ridge that gains less has come back


def local_minimum(
    objective: Objective, start: Floats, box: Box, tolerance: float = TOLERANCE
) -> Minimum:
    """Fit each row of `start` to the same row of the objective's datasets."""
    ridges = RidgeStarts()
    found = nearest_minimum(objective, start, box, ridges, tolerance)
    if objective.likelihood.layout.has_template_floors:
        _cross_ridges(objective, found, *ridges.gathered(), box)
    return found


def nearest_minimum(
    objective: Objective,
    start: Floats,
    box: Box,
    ridges: RidgeStarts | None = None,
    tolerance: float = TOLERANCE,
) -> Minimum:
    """As `local_minimum`, but it stays on its side of every ridge."""
    start = continuation(objective, start, box)
    found = minimise(objective, start, box, Stopping(tolerance), ridges=ridges)
    doubtful = ~found.converged
    if objective.likelihood.layout.has_floors:
        doubtful |= _events_on_floor(objective, found.points)
    if np.count_nonzero(doubtful):
        _retry_smoothed(objective, found, doubtful, box)
    return found


def _cross_ridges(
    objective: Objective, found: Minimum, rows: Indices, starts: Floats, box: Box
) -> None:
    """Mend `rows` of `found` in place, for as long as the other side of a ridge is lower."""
    while len(rows):
        own, ridges = box.take(rows), RidgeStarts()
        across = minimise(objective.take(rows), own.clip(starts), own, Stopping(), ridges=ridges)
        lower = np.flatnonzero(across.converged & (across.value < found.value[rows] - _LEAST_GAIN))
        lower = lower[np.argsort(across.value[lower])]
        lowest = lower[np.unique(rows[lower], return_index=True)[1]]  # one for each row
        found.put(rows[lowest], across.take(lowest))
        origins, starts = ridges.gathered()
        goes_on = np.isin(origins, lowest)
        rows, starts = rows[origins[goes_on]], starts[goes_on]


def continuation(objective: Objective, points: Floats, box: Box) -> Floats:
    """Better starts for fits to very many events, or else the same ones."""
    if not objective.has_large_counts:
        return points
    if (objective.at(points, box.free_mu).value > objective.poor_fit).any():
        events, most = _FIRST_STAGE_EVENTS, objective.data.counts.max()
        while 3 * events < most:
            stage = objective.weighted_down(events)
            points = minimise(stage, points, box, _STAGE).points
            events *= _GROWTH_OF_EVENTS
    return points


def _events_on_floor(objective: Objective, points: Floats) -> Mask:
    """Where a bin with events lies on its floor, -ln L is flat but far from its minimum."""
    layout = objective.likelihood.layout
    values = layout.all_values(points)
    stuck = np.zeros(len(points), bool)
    for block, span in zip(layout.blocks, layout.spans, strict=True):
        if block.floor is not None:
            on_floor = block.at(values).yields <= block.floor
            stuck |= (on_floor & (objective.data.counts[:, span] > NO_EVENTS)).any(axis=1)
    return stuck


def _retry_smoothed(objective: Objective, found: Minimum, doubtful: Mask, box: Box) -> None:
    """Mend `found` in place. Wide smoothing is surer, but it can end in a higher minimum."""
    points, reached = found.points.copy(), found.value.copy()
    for widths in (_WIDE_WIDTHS + _NARROW_WIDTHS, _NARROW_WIDTHS):
        if len(rows := np.flatnonzero(doubtful)):
            again = _smoothed_fit(objective.take(rows), points[rows], box.take(rows), widths)
            better = ~found.converged[rows] | again.converged & (again.value < found.value[rows])
            found.put(rows[better], again.take(better))
            doubtful = doubtful & (found.value > reached + SAME_NLL)


def _smoothed_fit(
    objective: Objective, points: Floats, box: Box, widths: Sequence[float]
) -> Minimum:
    """Follow the minimum as the width shrinks. The last two minima predict the next."""
    likelihood, (counts, aux) = objective.likelihood, objective.data
    barrier = _barrier_events(objective, points)
    points = _interior_start(objective, points, box, barrier)
    weight = _nearest_barrier(objective, points, box, barrier)

    path: list[Floats] = []
    residuals = None
    for stage, width in enumerate(widths):
        smoothed = Objective(likelihood, Dataset(counts + width * barrier, aux), width)
        if stage > 1:
            before, previous = widths[stage - 2 : stage]
            onward = (path[-1] - path[-2]) * (previous - width) / (before - previous)
            guess = box.clip(points + onward)
            lower = smoothed.at(guess, box.free_mu).value < smoothed.at(points, box.free_mu).value
            points = np.where(lower[:, None], guess, points)
        is_last = width == widths[-1]
        tolerance = width * (_TOLERANCE_PER_WIDTH if is_last else _ROUGH_PER_WIDTH * weight)
        stopping = Stopping(
            tolerance, patience=_SMOOTHED_PATIENCE, at_kinks=False, rough=not is_last
        )
        found = minimise(smoothed, points, box, stopping, residuals)
        points = found.points
        if smoothed.has_large_counts:
            residuals = smoothed.residuals(points, box.free_mu)
        path.append(points)
    value = likelihood.nll(*split_points(points), objective.data)
    return Minimum(points, value, found.converged & np.isfinite(value))


def _nearest_barrier(objective: Objective, points: Floats, box: Box, barrier: Floats) -> float:
    """The least weight among the barriers that the fits press against, and at most 1.

    A step away from a barrier gains no more than its weight. A coarser tolerance would leave the
    fit so close to it that it cannot follow a curved one.
    """
    is_near = objective.at(points, box.free_mu).yields < _NEAR_BARRIER * barrier
    return max(float(barrier.min(where=is_near & (barrier > 0), initial=1.0)), _LEAST_WEIGHT)


def _interior_start(objective: Objective, points: Floats, box: Box, barrier: Floats) -> Floats:
    """A start with positive yields. From a yield of exactly zero, steps are lost in rounding."""
    initial = box.clip(as_points(split_points(points).mu, objective.likelihood.fit_start))
    here = objective.at(points, box.free_mu)
    on_the_edge = ((barrier > 0) & (here.yields < _EDGE * barrier)).any(axis=1)
    if on_the_edge.any():
        inside = points + _STEP_INSIDE * (initial - points)
        on_the_edge &= np.isfinite(objective.at(inside, box.free_mu).value)
        points = np.where(on_the_edge[:, None], inside, points)
    return np.where(np.isfinite(here.value)[:, None], points, initial)


def _barrier_events(objective: Objective, points: Floats) -> Floats:
    """The events, per unit of width, that keep an empty bin without a floor above zero."""
    likelihood, layout = objective.likelihood, objective.likelihood.layout
    empty = (objective.data.counts < NO_EVENTS) & (likelihood.exposure > 0)
    for block, span in zip(layout.blocks, layout.spans, strict=True):
        if block.floor is not None:
            empty[:, span] &= np.isinf(block.floor)
    # In proportion to small yields, so that the extra events do not take over the fit. A negative
    # signal counts by its size: where it cancels the background, the barrier is needed most.
    background, added = likelihood.split(split_points(points).mu, likelihood.fit_start)
    sizes = np.abs(background) + np.abs(added)
    return np.where(empty, np.minimum(sizes * likelihood.exposure, 1.0), 0.0)
