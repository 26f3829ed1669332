"""Maximum-likelihood fits, of one dataset or of many at once.

A fit minimises -ln L(mu, theta) over the parameters that are not held. The signal strength mu is
held unless a range is given for it, and a nuisance parameter is free unless `held` marks it. The
covariance is the inverse of the Hessian of -ln L at the minimum, over the free parameters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.capacity import MAX_SHARED_PARAMETERS, require_at_most
from fftcls.fitting.bounds import Box
from fftcls.fitting.identifiability import require_identifiable
from fftcls.fitting.local_fit import NO_EVENTS, local_minimum
from fftcls.fitting.minima import (
    QUICK,
    THOROUGH,
    Effort,
    Minima,
    fit_in_chunks,
    no_minima,
    search_minima,
)
from fftcls.fitting.newton import TOLERANCE, Minimum
from fftcls.fitting.objective import Objective
from fftcls.fitting.quadratic import Quadratic
from fftcls.fitting.rows import put, taken
from fftcls.fitting.trial_starts import largest_fall, propose_jumps
from fftcls.likelihood.compiled import MU_INDEX, Dataset, Likelihood, as_points, split_points
from fftcls.likelihood.interpolation import ALMOST_ZERO

Range = tuple[float, float]

NOT_NEGATIVE = (0.0, math.inf)

# Calibrated, for speed alone. Steps along floors are work that rows do not share.
_SMALL_FOOTPRINT, _SMALL_WITH_FLOORS = 100_000, 10_000


class Fitted(NamedTuple):
    mu: float
    theta: Floats
    nll: float  # -ln L, measured from the saturated model
    converged: bool


class FittedMany(NamedTuple):
    """As `Fitted`, with one row per fit."""

    mu: Floats
    theta: Floats
    nll: Floats
    converged: Mask

    def row(self, index: int) -> Fitted:
        mu, nll = float(self.mu[index]), float(self.nll[index])
        return Fitted(mu, self.theta[index], nll, bool(self.converged[index]))

    def take(self, rows: Indices | Mask | slice) -> FittedMany:
        return taken(self, rows)

    def put(self, rows: Indices | Mask, other: FittedMany) -> None:
        put(self, rows, other)

    def converged_rows(self) -> list[Fitted]:
        return [self.row(index) for index in np.flatnonzero(self.converged).tolist()]


class Fitter:
    """Fits to one dataset, or to rows of datasets.

    The methods share their arguments. `mu` and `start` (by default the initial values) are where
    the fit starts. mu stays there, or is free `within` a range, which may be infinite. `held` marks
    the nuisance parameters that stay at their `start`.
    """

    def __init__(self, likelihood: Likelihood, data: Dataset) -> None:
        shared = len(likelihood.layout.shared) - 1
        what, remedy = "parameters that act on several bins", "Freeze or merge the smallest."
        require_at_most(shared, MAX_SHARED_PARAMETERS, what, "the model", remedy)
        if not likelihood.identifiable:
            with np.errstate(all="ignore"):
                require_identifiable(likelihood)
            likelihood.identifiable = True
        self._likelihood = likelihood
        counts = np.atleast_2d(data.counts)
        aux = np.atleast_2d(data.aux)
        if len(aux) != len(counts):
            aux = aux.repeat(len(counts), axis=0)
        self._objective = Objective(likelihood, Dataset(counts, aux))
        self.poor_fit = self._objective.poor_fit
        self._box_holding_mu = Box(*self._ranges(None), free_mu=False)

    @property
    def batches_well(self) -> bool:
        """Whether fits from the initial values in one batch beat a chain of single fits.

        A small model's time is overhead, which the rows share. But the initial values are a poor
        start for a free normalisation, and for very many events.
        """
        likelihood = self._likelihood
        is_far = len(likelihood.constraints.free) or self._objective.has_large_counts
        layout = likelihood.layout
        small = _SMALL_WITH_FLOORS if layout.has_template_floors else _SMALL_FOOTPRINT
        return layout.footprint <= small and not is_far

    def fit(
        self,
        mu: float,
        start: Floats | None = None,
        within: Range | None = None,
        held: Mask | None = None,
    ) -> Fitted:
        """The nearest minimum for the only dataset."""
        starts, box = self._starts(mu, start, within, held)
        with np.errstate(all="ignore"):
            points, value, converged = local_minimum(self._objective, starts, box)
        mu, theta = float(points[0, MU_INDEX]), points[0, :MU_INDEX]
        return Fitted(mu, theta, float(value[0]), bool(converged[0]))

    def fit_many(
        self,
        mu: float | Floats,
        start: Floats | None = None,
        within: Range | None = None,
        held: Mask | None = None,
        tolerance: float = TOLERANCE,
    ) -> FittedMany:
        """The nearest minima. The data, `mu`, `start` and `held` are each common, or have rows.

        `tolerance` is about the error that may be left, in standard deviations.
        """
        return _many(self._nearest(*self._starts(mu, start, within, held), tolerance))

    def fit_with_last_free(self, mus: Floats, starts: Floats) -> FittedMany:
        """As `fit_many`, but in the last row mu is free, though not below zero."""
        lows, highs = mus.copy(), mus.copy()
        lows[-1], highs[-1] = NOT_NEGATIVE
        likelihood = self._likelihood
        box = Box(as_points(lows, likelihood.low), as_points(highs, likelihood.high), free_mu=True)
        return _many(self._nearest(box.clip(as_points(mus, starts)), box))

    def lowest_many(
        self,
        mu: float | Floats,
        start: Floats | None = None,
        within: Range | None = None,
        held: Mask | None = None,
        thorough: bool = False,
    ) -> FittedMany:
        """As `fit_many`, but each row also tries the other side of parameters with two minima.

        The search goes downhill only, which suits toys. If `thorough` it is that of `minima`.
        """
        starts, box = self._starts(mu, start, within, held)
        found = self._nearest(starts, box)
        if len(self._likelihood.nonlinear.positions):
            rows, objective = np.arange(len(starts)), self._objective
            if len(objective.data.counts) < len(rows):
                objective = objective.take(np.zeros_like(rows))
            with np.errstate(all="ignore"):
                known = no_minima(starts.shape[1]).with_fits(rows, found)
                known = search_minima(objective, known, box, THOROUGH if thorough else QUICK)
            lowest = known.take(np.unique(known.lowest))
            found.points[lowest.dataset], found.value[lowest.dataset] = lowest.points, lowest.value
        return _many(found)

    def may_have_others(self, fitted: Fitted) -> bool:
        """Whether a fit at a fixed mu leaves room for another minimum worth looking for."""
        return self.which_may_have_others(as_points(fitted.mu, fitted.theta))[0]

    def which_may_have_others(self, points: Floats) -> list[bool]:
        """The same for each of several fits to the only dataset, by their points."""
        rows, box = range(len(points)), self._box_holding_mu
        if not len(self._likelihood.nonlinear.positions):
            return [False for _ in rows]
        with np.errstate(all="ignore"):
            jumps = propose_jumps(self._objective, points, box, THOROUGH.shares, are_alike=False)
        return [row in jumps.row for row in rows]

    def rises_from_zero(self, null: Fitted) -> bool:
        """Whether -ln L surely rises with mu from the fit at 0, for yields that are linear in mu.

        At a floor or an empty bin, the slope at fixed theta is not that of the profile.
        """
        if self._likelihood.layout.has_floors:
            return False
        with np.errstate(all="ignore"):
            background, signal = self._likelihood.split(ALMOST_ZERO, null.theta)
            [residuals] = self._objective.residuals_of(background[None])
        return bool(background.min() > NO_EVENTS and residuals @ signal > 0)

    def largest_fall(self, fitted: Fitted) -> float:
        """How much lower in -ln L than a fit at a fixed mu another minimum may lie."""
        point = as_points(fitted.mu, fitted.theta)
        with np.errstate(all="ignore"):
            return largest_fall(self._objective, point, self._box_holding_mu)

    def minima(
        self,
        fits: Sequence[Fitted],
        within: Range | None = None,
        searched: Sequence[Fitted] = (),
        effort: Effort = THOROUGH,
    ) -> list[Fitted]:
        """The minima near the lowest one, in order, sought from converged `fits` to one dataset.

        `searched` is what an earlier call for the same mu, or the same range, returned.
        """
        every = [*searched, *fits]
        known = Minima(
            dataset=np.zeros(len(every), np.intp),
            points=np.vstack([as_points(fit.mu, fit.theta) for fit in every]),
            value=np.array([fit.nll for fit in every]),
            searched=np.arange(len(every)) < len(searched),
        )
        box = Box(*self._ranges(within), free_mu=within is not None)
        with np.errstate(all="ignore"):
            known = search_minima(self._objective, known, box, effort)
        converged = np.ones(len(known.value), bool)
        return _many(Minimum(known.points, known.value, converged)).converged_rows()

    def errors(self, fitted: Fitted, free_mu: bool = False) -> Floats:
        """Standard errors of theta and then mu, from the curvature; NaN where there is none."""
        with np.errstate(all="ignore"):
            return np.sqrt(self._expansion(fitted, free_mu).variances())

    def covariance(self, fitted: Fitted, free_mu: bool = False, held: Mask | None = None) -> Floats:
        """The covariance matrix of theta and then mu at a minimum.

        Rows and columns are zero for what is held, and for what has no curvature. Bounds are
        not looked at, so hold a parameter that lies on one if it should not count.
        Results use `maximum_likelihood/fit_covariance.py`, which is tested against this.
        """
        with np.errstate(all="ignore"):
            return self._expansion(fitted, free_mu).covariance(self._held(not free_mu, held))

    def _expansion(self, fitted: Fitted, free_mu: bool) -> Quadratic:
        at = self._objective.at(as_points(fitted.mu, fitted.theta), free_mu)
        return self._objective.expand(at, free_mu)

    def _ranges(self, within: Range | None) -> tuple[Floats, Floats]:
        low, high = within or (-math.inf, math.inf)
        return as_points(low, self._likelihood.low), as_points(high, self._likelihood.high)

    def _held(self, mu_is_held: bool, held: Mask | None) -> Mask:
        """Rows that mark what is held in a point."""
        nuisances = np.zeros(len(self._likelihood.names)) if held is None else held.astype(float)
        return as_points(float(mu_is_held), nuisances) > 0

    def _starts(
        self, mu: float | Floats, start: Floats | None, within: Range | None, held: Mask | None
    ) -> tuple[Floats, Box]:
        """A starting point for each fit, and the ranges of its parameters."""
        points = as_points(mu, self._likelihood.fit_start if start is None else start)
        count = max(
            len(self._objective.data.counts), 1 if held is None else len(np.atleast_2d(held))
        )
        if len(points) < count:
            points = np.broadcast_to(points, (count, points.shape[1]))
        box = self._box_holding_mu
        if within is not None or held is not None:
            box = Box.holding(*self._ranges(within), points, self._held(within is None, held))
        return box.clip(points), box

    def _nearest(self, starts: Floats, box: Box, tolerance: float = TOLERANCE) -> Minimum:
        datasets = len(self._objective.data.counts)
        dataset = None if datasets == len(starts) else np.arange(len(starts)) % datasets
        fit = partial(local_minimum, tolerance=tolerance)
        with np.errstate(all="ignore"):
            return fit_in_chunks(self._objective, dataset, starts, box, fit)


def _many(found: Minimum) -> FittedMany:
    return FittedMany(*split_points(found.points), found.value, found.converged)
