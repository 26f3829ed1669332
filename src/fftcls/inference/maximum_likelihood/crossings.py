"""The ends of profile-likelihood intervals, as MINOS defines them, many in a batch.

One parameter x is moved from its best fit and held, and all others are fitted again. The end is at

    r(x) = sqrt(-2 ln [L(x) / L(best)]) = z

for an interval of z standard deviations. r is nearly linear in x, so the secant method needs few
fits. Those follow the nearest minimum. At the crossing a lower one is looked for, and if there is
one the search goes on from it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.inference.maximum_likelihood import refits
from fftcls.inference.maximum_likelihood.best_fit import BestFit
from fftcls.inference.maximum_likelihood.refits import Refits

# These steer the search.
_MOST_STEPS, _MOST_MINIMA = 80, 6
_FREE_STEPS = 6  # after so many, every other step halves the bracket
_GROWTH = 4.0  # of the distance in one step, while nothing is known beyond it
_FARTHEST = 1e6  # in first steps: an interval that is still open there has no end
_WALL_PRECISION = 1e-4  # in first steps, of the place beyond which no fit is possible


class Searches(NamedTuple):
    """One row for each end that is sought."""

    position: Indices  # of x in a point. It is mu in all rows or in none
    first_step: Floats  # of the whole point; its x gives the direction
    held: Mask  # x, and what else stays at its best fit

    def take(self, rows: Indices | Mask) -> Searches:
        return Searches(self.position[rows], self.first_step[rows], self.held[rows])

    def x_of(self, points: Floats) -> Floats:
        return np.asarray(points[np.arange(len(self.position)), self.position])


class Ends(NamedTuple):
    points: Floats  # the last fits, which are the ends unless those are infinite
    x: Floats
    rel_error: Floats  # of the distance from the best fit
    is_cut_short: Mask  # x reached its bound, or the last value at which a fit is possible


def find_ends(
    best: BestFit, searches: Searches, sigmas: float, rtol: float, origins: Refits | None = None
) -> Ends:
    """Search outwards from the best fit, or from other `origins` within the interval."""
    count = len(searches.position)
    if origins is None:
        origins = Refits(np.tile(best.point, (count, 1)), np.full(count, best.nll))
    ends = Ends(origins.points.copy(), np.empty(count), np.empty(count), np.zeros(count, bool))
    rows = np.arange(count)
    for _ in range(_MOST_MINIMA):
        own = searches.take(rows)
        search = _Search(best, own, sigmas, rtol, origins)
        for whole, part in zip(ends, search.run(), strict=True):
            whole[rows] = part
        lower = refits.lowest(best, search.latest, own.held)
        has_moved = lower.nll < search.latest.nll
        if not has_moved.any():
            break
        rows, origins = rows[has_moved], Refits(lower.points[has_moved], lower.nll[has_moved])
    else:
        ends.rel_error[rows] = 1.0
    return ends


class _Search:
    """Distances are those of x from the best fit, in units of the first step."""

    def __init__(
        self, best: BestFit, searches: Searches, sigmas: float, rtol: float, origins: Refits
    ) -> None:
        self._best, self._searches, self._sigmas, self._rtol = best, searches, sigmas, rtol
        position, count = searches.position, len(searches.position)
        self._centre, self._unit = best.point[position], searches.x_of(searches.first_step)
        low, high = best.bounds
        bound = np.where(self._unit > 0, high[position], low[position])
        self._farthest = np.minimum((bound - self._centre) / self._unit, _FARTHEST)

        self.latest = Refits(origins.points.copy(), origins.nll.copy())
        self._distance = (searches.x_of(origins.points) - self._centre) / self._unit
        self._r = self._root(origins.nll)
        self._slope = np.full(count, sigmas)
        self._inside, self._outside = self._distance.copy(), np.full(count, np.inf)
        # A fit failed there. From a nearer start it may succeed, so it is tried again.
        self._wall, self._has_failed = np.full(count, np.inf), np.zeros(count, bool)

    def _root(self, nll: Floats) -> Floats:
        return np.sqrt(np.maximum(2 * (nll - self._best.nll), 0.0))

    def run(self) -> Ends:
        for step in range(_MOST_STEPS):
            has_crossed, is_cut_short = self._states()
            if not len(rows := np.flatnonzero(~has_crossed & ~is_cut_short)):
                break
            self._fit_at(rows, self._next_distances(step)[rows])
        has_crossed, is_cut_short = self._states()
        is_bracketed = np.isfinite(self._outside)
        is_cut_short &= ~has_crossed & ~is_bracketed  # a fit beyond the end shows that there is one
        # The last small step is taken along the secant, without a fit.
        rest = np.where(has_crossed | is_bracketed, self._secant_step(), 0.0)
        rest = np.where(is_bracketed, self._within_bracket(rest), rest)
        distance = np.minimum(self._distance + rest, self._farthest)
        points = self.latest.points + (distance - self._distance)[:, None] * self._tangents()
        x = self._centre + self._unit * np.where(distance < _FARTHEST, distance, np.inf)
        rel_error = np.abs(rest) / np.maximum(distance, _WALL_PRECISION)
        # Where fits failed on the way, all that is known is the bracket.
        unsettled = np.minimum(
            (self._outside - self._inside) / np.maximum(distance, _WALL_PRECISION), 1.0
        )
        rel_error = np.where(has_crossed | is_cut_short, rel_error, unsettled)
        return Ends(points, x, rel_error, is_cut_short)

    def _within_bracket(self, step: Floats) -> Floats:
        return np.clip(step, self._inside - self._distance, self._outside - self._distance)

    def _states(self) -> tuple[Mask, Mask]:
        tolerance = self._rtol * self._distance
        is_close = np.abs(self._r - self._sigmas) <= self._rtol * self._sigmas
        has_crossed = is_close & (np.abs(self._secant_step()) <= tolerance)
        has_crossed |= self._outside - self._inside <= tolerance
        is_at_wall = self._has_failed & (self._wall - self._inside <= _WALL_PRECISION)
        return has_crossed, is_at_wall | (self._inside >= self._farthest)

    def _secant_step(self) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(self._slope > 0, (self._sigmas - self._r) / self._slope, np.inf)

    def _next_distances(self, step: int) -> Floats:
        inside, outside = self._inside, self._outside
        secant = self._distance + self._secant_step()
        is_useful = (inside < secant) & (secant < outside) & (step < _FREE_STEPS or step % 2 == 1)
        furthest = np.maximum(_GROWTH * inside, 1.0)
        onward = np.where(is_useful, np.minimum(secant, furthest), furthest)
        between = np.where(is_useful, secant, (inside + outside) / 2)
        wanted = np.minimum(np.where(np.isfinite(outside), between, onward), self._farthest)
        return np.minimum(wanted, np.where(self._has_failed, (inside + self._wall) / 2, self._wall))

    def _tangents(self) -> Floats:
        """How the point has moved per unit of distance, on average from the best fit."""
        has_moved = self._distance[:, None] > 0
        moved = (self.latest.points - self._best.point) / np.where(
            has_moved, self._distance[:, None], 1.0
        )
        return np.where(has_moved, moved, self._searches.first_step)

    def _fit_at(self, rows: Indices, distance: Floats) -> None:
        known = self.latest.points[rows]
        starts = known + (distance - self._distance[rows])[:, None] * self._tangents()[rows]
        found = refits.nearest(self._best, starts, self._searches.held[rows], known)
        self._has_failed[rows] = failed = np.isinf(found.nll)
        self._wall[rows[failed]] = distance[failed]

        rows, distance, r = rows[~failed], distance[~failed], self._root(found.nll[~failed])
        self._wall[rows[distance >= self._wall[rows]]] = np.inf
        with np.errstate(all="ignore"):
            self._slope[rows] = (r - self._r[rows]) / (distance - self._distance[rows])
        self._distance[rows], self._r[rows] = distance, r
        self.latest.points[rows], self.latest.nll[rows] = found.points[~failed], found.nll[~failed]
        is_inside = r < self._sigmas
        self._inside[rows[is_inside]] = distance[is_inside]
        self._outside[rows[~is_inside]] = distance[~is_inside]
