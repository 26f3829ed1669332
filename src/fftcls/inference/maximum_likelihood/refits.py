"""Fits to the same data with some parameters held, many in a batch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Mask
from fftcls.fitting.fitter import Fitter
from fftcls.fitting.local_fit import NO_EVENTS, SAME_NLL
from fftcls.inference.maximum_likelihood.best_fit import BestFit, is_on_plateau, off_the_plateau
from fftcls.likelihood.compiled import MU_INDEX, Dataset, as_points, split_points

_MOST_ADDED_EVENTS = 20  # chosen: many more would pull a fit into another minimum
_UNDERCUT = 1e-3  # in -ln L, by which a refit must lie below the best fit to be warned of


class Refits(NamedTuple):
    points: Floats
    nll: Floats  # infinite where no fit was possible

    def improve(self, rows: Mask, other: Refits, margin: float = 0.0) -> None:
        """Take over those of `other`, the new fits of these `rows`, that are lower."""
        is_lower = other.nll < self.nll[rows] - margin
        chosen = np.flatnonzero(rows)[is_lower]
        self.points[chosen], self.nll[chosen] = other.points[is_lower], other.nll[is_lower]


def nearest(best: BestFit, starts: Floats, held: Mask, known: Floats) -> Refits:
    """The minima nearest to `starts`, with the `held` parameters staying at those.

    mu is held in all rows or in none. `known` are fits nearby, to start from if that fails.
    """
    starts = np.clip(starts, *best.bounds)
    found = _fitted(best, starts, held)
    for other_start in (_as_known, _with_room_for_signal):
        if (failed := np.isinf(found.nll)).any():
            others = other_start(best, known[failed], held[failed])
            others = np.where(held[failed], starts[failed], others)
            found.improve(failed, _fitted(best, others, held[failed]))
    return found


def lowest(best: BestFit, found: Refits, held: Mask) -> Refits:
    """The lowest minima with the same parameters held as in `found`, at the same values."""
    found = Refits(found.points.copy(), found.nll.copy())
    rows = np.isfinite(found.nll)
    if not rows.any():
        return found
    is_nonlinear = len(best.likelihood.nonlinear.positions) > 0
    origins = [as_points(other.mu, other.theta) for other in best.other_minima]
    if is_nonlinear and (split_points(found.points).mu < 0).any():
        origins.append(best.point)  # a fit that had to make room for the signal may have strayed
    for origin in origins:
        starts = np.where(held, found.points, origin)
        found.improve(rows, _fitted(best, starts[rows], held[rows]), SAME_NLL)
    if is_nonlinear:
        found.improve(rows, _fitted(best, found.points[rows], held[rows], search=True), SAME_NLL)
    if found.nll.min() < best.nll - _UNDERCUT:
        best.calculation.warn(
            "a fit with a parameter held found a lower minimum than the best fit, so mu_hat and "
            "what is measured from it are doubtful. Symmetrise or smooth one-sided variations."
        )
    return found


def _fitted(best: BestFit, starts: Floats, held: Mask, search: bool = False) -> Refits:
    likelihood, is_mu_held = best.likelihood, bool(held[0, MU_INDEX])
    found = Refits(starts.copy(), np.full(len(starts), np.inf))
    at_start = likelihood.nll(*split_points(starts), best.fits.data)
    rows = np.isfinite(at_start)
    if held.all():
        found.nll[:] = at_start
    elif rows.any():
        mu, theta = split_points(starts[rows])
        arguments = mu, theta, None if is_mu_held else best.within, held[rows, :MU_INDEX]
        fitter = best.fitter
        fits = fitter.lowest_many(*arguments, True) if search else fitter.fit_many(*arguments)
        nll = np.where(fits.converged, fits.nll, np.inf)
        found.improve(rows, Refits(as_points(fits.mu, fits.theta), nll))
    if not is_mu_held:
        return found._replace(points=off_the_plateau(likelihood, found.points))
    found.nll[is_on_plateau(likelihood, found.points)] = np.inf
    return found


def _as_known(best: BestFit, known: Floats, held: Mask) -> Floats:
    return known


def _with_room_for_signal(best: BestFit, known: Floats, held: Mask) -> Floats:
    """Starts from which a negative signal makes no yield negative.

    A free mu starts from zero. For one that is held, the background is raised in the empty bins,
    by a fit to data with an event in each, or with a share of one if they are many.
    """
    mu, theta = split_points(known)
    if not held[0, MU_INDEX]:
        return as_points(np.maximum(mu, 0.0), theta)
    counts, aux = best.fits.data
    is_empty = (counts < NO_EVENTS) & (best.likelihood.exposure > 0)
    if held.all() or not is_empty.any():
        return known
    added = is_empty * min(1.0, _MOST_ADDED_EVENTS / np.count_nonzero(is_empty))
    fitter = Fitter(best.likelihood, Dataset(counts + added, aux))
    return as_points(mu, fitter.fit_many(mu, theta, None, held[:, :MU_INDEX]).theta)
