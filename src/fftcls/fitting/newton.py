"""Newton's method within bounds, for many fits in step. It finds the nearest minimum of -ln L.

Each iteration solves H d = -g with the exact gradient g and Hessian H (`bounds.py`), and takes as
much of d as pays (`line_search.py`). A fit has converged when the Newton decrement g.H^-1.g, its
squared distance from the minimum in standard deviations, is below a tolerance. That last step is
taken unchecked, and leaves an error of about its square.

Far from the minimum, the steps are those of Fisher's scoring (`objective.py`), for as long as each
of them removes a good share of -ln L.

A *rough* fit only prepares another one, and stops much earlier (`Stopping`).

With very many events in a bin, the Hessian takes that bin's residual as the last step predicted
it, not as it came out: a straight step always leaves the curved valley of such a fit a little.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.fitting.bounds import Box, NewtonStep, bounded_step
from fftcls.fitting.kinks import RidgeStarts
from fftcls.fitting.line_search import line_search
from fftcls.fitting.objective import Evaluated, Objective
from fftcls.fitting.rows import chunks, put, taken

TOLERANCE = 1e-8
"""Of the decrement. Chosen: the last step, of 1e-4 sigma, leaves an error of about 1e-8 sigma."""

# Fits go in step in chunks whose derivatives, and whose Hessians, stay in the processor's cache.
_CHUNK_VALUES, _CHUNK_ENTRIES = 2_000_000, 250_000
_LARGE_BATCH, _KEPT_BYTES = 16, 48_000_000
_LEAST_TOLERANCE = 1e-17  # what rounding allows
_SMALL_COUNT = 0.1  # a smaller one is fitted as closely as if it were this large
_LAST_MOVE = 1e-3  # the largest last step beside 1 + |value|, for parameters that hardly count
_FLAT_DECREMENT = 1e-20  # a direction with no more than this is flat, and is not followed
_PROSPECT = 10.0  # in decrements: the most that a fit is still expected to fall
_SCORING_LEAVES = 0.8  # scoring goes on while a step leaves no more than this share of -ln L
_SHORT_STEP = 0.02  # a line search that keeps less than this share has failed, as at a kink
# Within one sigma of a smooth minimum a step is seldom cut to a tenth, so that counts twice more.
_KINK_STEP, _KINK_DECREMENT = 0.1, 1.0
# On a logarithm or an exponential, a full step gains more than the half of -g.d that a parabola
# gives, and the fit crawls. From the given iteration on, the next step is then made longer.
_CRAWLING_SHARE, _CRAWLING_DESCENT, _CRAWLING_FROM, _LONGER = 0.6, 1e-6, 3, 4.0


class Minimum(NamedTuple):
    """Where each fit ended."""

    points: Floats
    value: Floats  # -ln L
    converged: Mask

    def take(self, rows: Indices | Mask) -> Minimum:
        return taken(self, rows)

    def put(self, rows: Indices | Mask, other: Minimum) -> None:
        put(self, rows, other)


class Stopping(NamedTuple):
    """When a fit ends."""

    tolerance: float = TOLERANCE
    iterations: int = 100
    patience: int = 3  # the failed line searches after which it is given up
    at_kinks: bool = True  # give up sooner where it seems to have stopped at a kink
    rough: bool = False  # it only prepares another fit, so the decrement alone decides


def minimise(
    objective: Objective,
    start: Floats,
    box: Box,
    stopping: Stopping,
    residuals: Floats | None = None,
    ceiling: Floats | None = None,
    ridges: RidgeStarts | None = None,
) -> Minimum:
    """Fit each row of `start`. `residuals` are a first guess at those of the minimum.

    A fit that has no prospect of ending below its `ceiling` in -ln L is given up, at infinity.
    Those that converge add to `ridges`.
    """
    layout, count = objective.likelihood.layout, len(start)
    size = min(_CHUNK_VALUES // layout.footprint, _CHUNK_ENTRIES // len(layout.shared) ** 2)
    if count >= _LARGE_BATCH:
        _keep_freed_memory()
    found = Minimum(start.copy(), np.empty(count), np.zeros(count, bool))
    for rows in chunks(count, size):
        own = objective if len(rows) == count else objective.take(rows)
        guess = None if residuals is None else residuals[rows]
        _minimise_in_step(own, found, rows, box.take(rows), stopping, guess, ceiling, ridges)
    return found


@cache
def _keep_freed_memory() -> None:
    """Have the arrays of one step reused in the next, where glibc's malloc would give them back.

    It keeps twice the largest block that was ever freed. Without this, up to a third of a batch's
    time goes into fetching the same pages from the system again.
    """
    np.empty(_KEPT_BYTES // 2, np.uint8)


def _minimise_in_step(
    objective: Objective,
    found: Minimum,
    rows: Indices,
    box: Box,
    stopping: Stopping,
    residuals: Floats | None,
    ceiling: Floats | None,
    ridges: RidgeStarts | None,
) -> None:
    """Fit some `rows` of `found` in place. They shrink to those that are still going."""
    tolerance, iterations, patience, _, rough = stopping
    here = objective.at(found.points[rows], box.free_mu)
    failed_searches = np.where(np.isfinite(here.value), 0, patience)
    first_lengths: Floats | None = None
    value = np.full(len(rows), np.inf)
    if not objective.has_large_counts:
        residuals = None
    elif residuals is None:
        residuals = np.zeros(here.yields.shape)
    is_far = here.value > objective.poor_fit
    may_be_far = bool(np.count_nonzero(is_far))  # or else never, since no step goes uphill

    for iteration in range(iterations + 1):
        if may_be_far:
            is_far = (here.value > objective.poor_fit) & (here.value < _SCORING_LEAVES * value)
            if np.count_nonzero(is_far):
                here = here._replace(is_far=is_far)
        quadratic = objective.expand_for_step(here, box.free_mu, residuals)
        step = bounded_step(objective, here, quadratic, residuals, box)
        points, value = here.points, here.value
        # Without predicted residuals yet, a step leaves an error of its own order.
        is_first_order = iteration == 0 and residuals is not None
        enough = max(tolerance**2, _LEAST_TOLERANCE) if is_first_order else tolerance
        going = step.decrement > enough
        may_give_up = iteration == iterations or np.count_nonzero(failed_searches)
        if may_give_up or ceiling is not None or np.count_nonzero(going) < len(rows):
            given_up = (failed_searches >= patience) | (iteration == iterations)
            if ceiling is not None:
                hopeless = value - _PROSPECT * step.decrement > ceiling[rows]
                given_up |= hopeless
            is_close, is_stuck = _close_and_stuck(objective, here, step, enough, box, rough)
            ending = is_close | is_stuck | given_up
            if np.count_nonzero(ending):
                ended, drifting = _last_step(here, step, is_close, box)
                if rough:
                    ended = _checked_last_step(objective, here, step, ended.converged, box)
                elif np.count_nonzero(drifting):
                    # Flat directions move for ever; only a fall, or a maximum, justifies going on.
                    is_flat = (step.decrement <= _FLAT_DECREMENT) & (iteration > 1)
                    ending &= ~drifting | given_up | is_flat
                if ceiling is not None:
                    ended.value[hopeless] = np.inf
                if ridges is not None and objective.likelihood.layout.has_template_floors:
                    fits = np.where(ending & ended.converged, rows, -1)
                    ridges.add(objective, here, quadratic, box.on_a_bound(points), fits)
                if np.count_nonzero(ending) == len(rows):
                    found.put(rows, ended)
                    return
                found.put(rows[ending], ended.take(ending))
            going = ~ending
        if residuals is not None:
            residuals = objective.residuals_after(here, step.move, box.free_mu)
        if np.count_nonzero(going) < len(rows):
            objective, box = objective.take(going), box.take(going)
            rows, failed_searches = rows[going], failed_searches[going]
            points, value, is_far = points[going], value[going], is_far[going]
            step = taken(step, going)
            first_lengths = None if first_lengths is None else first_lengths[going]
            residuals = None if residuals is None else residuals[going]
        here, lengths = line_search(objective, points, value, step, first_lengths, box, residuals)
        if step.floor_shares.size:
            here = here._replace(floor_shares=step.floor_shares)
        if lengths is not None:
            failed_searches += _failures(lengths, step, stopping) * ~is_far
        if iteration >= _CRAWLING_FROM:
            first_lengths = _longer_if_crawling(lengths, value - here.value, step.descent)


def _close_and_stuck(
    objective: Objective, here: Evaluated, step: NewtonStep, tolerance: float, box: Box, rough: bool
) -> tuple[Mask, Mask]:
    """Which fits are within the tolerance, and which have no step that leads downhill."""
    is_close, is_stuck = np.abs(step.decrement) <= tolerance, ~(step.decrement > 0)
    if not rough and objective.least_count < _SMALL_COUNT and np.count_nonzero(is_close):
        is_close &= _is_close_in_small_counts(objective, here, step, tolerance, box)
    if here.is_far is not None:  # scoring cannot tell a minimum from a maximum
        return is_close & ~here.is_far, is_stuck & ~here.is_far
    return is_close, is_stuck


def _is_close_in_small_counts(
    objective: Objective, here: Evaluated, step: NewtonStep, tolerance: float, box: Box
) -> Mask:
    """A count n adds only n (d nu / nu)^2 to the decrement, however far its yield nu is off."""
    enough = max(tolerance * objective.least_count / _SMALL_COUNT, _LEAST_TOLERANCE)
    is_close: Mask = np.abs(step.decrement) <= enough
    if not is_close.all():
        change = objective.relative_change(here, step.move, box.free_mu)
        is_close |= _SMALL_COUNT * change * change <= tolerance
    return is_close


def _last_step(here: Evaluated, step: NewtonStep, is_close: Mask, box: Box) -> tuple[Minimum, Mask]:
    """Where the fits would end, and which have converged in -ln L but would still move far."""
    converged = is_close & np.isfinite(here.value)
    far = (np.abs(step.move) > _LAST_MOVE * (1.0 + np.abs(here.points))).any(axis=1)
    points = box.clip(here.points + np.where((converged & ~far)[:, None], step.move, 0.0))
    value = here.value - 0.5 * step.descent * converged
    return Minimum(points, value, converged), converged & far


def _checked_last_step(
    objective: Objective, here: Evaluated, step: NewtonStep, converged: Mask, box: Box
) -> Minimum:
    """At a coarse tolerance the last step is too long to be taken on trust."""
    there = objective.at(box.clip(here.points + step.move), box.free_mu)
    lower = there.value < here.value
    points = np.where(lower[:, None], there.points, here.points)
    return Minimum(points, np.where(lower, there.value, here.value), converged)


def _failures(lengths: Floats, step: NewtonStep, stopping: Stopping) -> Indices:
    """How much of its patience each fit has used up in a line search."""
    failures = np.where(lengths == 0, stopping.patience, lengths < _SHORT_STEP)
    if stopping.at_kinks:
        failures += 2 * ((lengths < _KINK_STEP) & (step.decrement < _KINK_DECREMENT))
    return failures


def _longer_if_crawling(lengths: Floats | None, fall: Floats, descent: Floats) -> Floats | None:
    lengths = np.ones(len(fall)) if lengths is None else lengths
    crawling = (lengths >= 1) & (fall > _CRAWLING_SHARE * descent) & (descent > _CRAWLING_DESCENT)
    return np.where(crawling, _LONGER * lengths, 1.0) if crawling.any() else None
