"""The fits of many signals to one dataset: the steps of `ProfileLikelihood`, for rows.

Rows follow it only while their fit at mu = 0 leaves no room for a second minimum. At other mu,
and with mu free, the lowest minimum is sought as it is there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.calculators.common import is_linear_in_mu
from fftcls.fitting import fit_warnings
from fftcls.fitting.bounds import Box
from fftcls.fitting.fitter import Fitted, FittedMany
from fftcls.fitting.minima import (
    FOR_THE_LOWEST,
    THOROUGH,
    Effort,
    Minima,
    fit_in_chunks,
    no_minima,
    search_minima,
)
from fftcls.fitting.newton import Minimum
from fftcls.fitting.objective import Objective
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.fitting.rows import joined
from fftcls.fitting.trial_starts import propose_jumps
from fftcls.likelihood.compiled import Dataset, as_points, likelihood_of, split_points
from fftcls.likelihood.family import Family
from fftcls.model.model import Model

# These decide only which rows are left to the single call. Each lies well on the safe side of the
# threshold at which that call would warn or refuse.
_LEAST_BACKGROUND, _LEAST_BACKGROUND_SHARE = 1e-6, 1e-7  # events, and the share of all of them
_NEAR_BOUND = 1e-4  # relative to the size of the parameter's initial value, or of the bound
_LEAST_DIFFERENCE = 1e-7  # in -ln L


class SharedBackground:
    """Many signals with their fits to the `data`, and to their background-only `asimov` data.

    `doubtful` marks the rows that must be computed singly. Any step may add to them.
    If `searches_later`, a fit at a fixed mu is the nearest minimum, until `check_latest_fits`.
    """

    def __init__(self, models: Sequence[Model], searches_later: bool = False) -> None:
        self._models, self.searches_later = models, searches_later
        self.likelihood = family = Family(models)
        self.doubtful = np.zeros(len(models), bool)
        first = ProfileLikelihood(likelihood_of(models[0]))
        self.is_blind = not first.is_observed
        observed = family.with_own_measurements(first.data.counts)
        null = self._fits_at_zero(first, observed)
        self.null_theta = null.theta
        self.background, self.signal = family.split(1.0, null.theta)
        self.doubtful |= self._has_unusual_yields(first)
        self.data = RowFits(self, observed, null)
        truth = null._replace(nll=np.zeros(len(models)))
        self.asimov = RowFits(self, family.asimov(0.0, null.theta), truth, is_asimov=True)

    def _fits_at_zero(self, first: ProfileLikelihood, observed: Dataset) -> FittedMany:
        """There no signal matters, unless its Monte Carlo errors are part of a constraint."""
        family, null, rows = self.likelihood, first.at(0.0), np.arange(len(self._models))
        self.doubtful |= not ((family.exposure == 1).all() and is_linear_in_mu(family))
        if family.constraints.differ:
            # The blind data of each would come from its own fit to the control regions.
            self.doubtful |= family.control_regions is not None
        theta, converged = family.for_each_model(null.theta), np.ones(len(rows), bool)
        fits = FittedMany(np.zeros(len(rows)), theta, np.full(len(rows), null.nll), converged)
        fitter = RowFitter(family, observed)
        if family.constraints.differ and not self.doubtful.all():
            fits = fitter.nearest(fits.mu, theta, rows)
        else:
            rows = rows[:1]
        checked = fits.take(rows)
        self.doubtful |= ~checked.converged | fitter.may_have_others(checked, rows)
        self.doubtful |= _near_a_bound(family, checked)
        return fits

    def _has_unusual_yields(self, first: ProfileLikelihood) -> Mask:
        """No signal, a negative one, or signal or data in a bin without background."""
        family = self.likelihood
        nominal, signal = family.split(1.0, family.for_each_model(first.likelihood.initial))
        least = _LEAST_BACKGROUND + _LEAST_BACKGROUND_SHARE * nominal[0].sum()
        is_empty = np.minimum(self.background, nominal) < least
        is_used = (self.signal != 0) | (signal != 0) | (first.data.counts > 0)
        is_unusual = (is_empty & is_used) | (np.minimum(signal, self.signal) < 0)
        return np.asarray(is_unusual.any(axis=1) | ~(self.signal.sum(axis=1) > 0))

    def check_latest_fits(self, rows: Indices) -> None:
        """Mark the `rows` whose latest fits a single call would improve on."""
        self.data.check_latest(rows)
        self.asimov.check_latest(rows)

    def warnings(self) -> dict[int, list[str]]:
        """By row, what a single call says of the fits at 0, at the latest mu and with mu free."""
        made, rows = self.data.made(), np.flatnonzero(~self.doubtful)
        on_a_floor = np.zeros(len(self.doubtful), bool)
        for each in made if len(rows) else ():
            points = as_points(each.fits.mu[rows], each.fits.theta[rows])
            on_a_floor[rows] |= fit_warnings.emptied_bins(self.likelihood, points).any(axis=1)
        suspects = set(np.flatnonzero(on_a_floor).tolist()).union(*(each.others for each in made))
        found = {}
        for row in suspects.intersection(rows.tolist()):
            own = likelihood_of(self._models[row])  # it names its own files
            order = [self.likelihood.names.index(name) for name in own.names]
            minima = [
                [fit._replace(theta=fit.theta[order]) for fit in each.minima_of(row)]
                for each in made
            ]
            lowest = [fits[0] for fits in minima]
            messages = fit_warnings.on_a_floor(own, lowest) if on_a_floor[row] else []
            if messages := messages + fit_warnings.second_minimum(own, minima):
                found[row] = messages
        return found


class RowFitter:
    """Fits to a dataset that has a row for each model of the family."""

    def __init__(self, family: Family, dataset: Dataset) -> None:
        self._objective = Objective(family, dataset)
        self.is_convex = not len(family.nonlinear.positions)
        numbers = as_points(0.0, family.for_each_model(family.initial[:-1]))
        low, high = as_points(0.0, family.low), as_points(np.inf, family.high)
        self._boxes = {
            free_mu: Box.holding(low, high, numbers, np.append(family.held, not free_mu)[None])
            for free_mu in (False, True)
        }

    def nearest(
        self, mu: Floats, start: Floats, rows: Indices, free_mu: bool = False
    ) -> FittedMany:
        box = self._boxes[free_mu].take(rows)
        found = fit_in_chunks(self._objective, rows, box.clip(as_points(mu, start)), box)
        return FittedMany(*split_points(found.points), found.value, found.converged)

    def may_have_others(self, fits: FittedMany, rows: Indices) -> Mask:
        """As `Fitter.may_have_others`."""
        found = np.zeros(len(rows), bool)
        if len(rows) and not self.is_convex:
            objective, box = self._objective.take(rows), self._boxes[False].take(rows)
            points = as_points(fits.mu, fits.theta)
            found[propose_jumps(objective, points, box, THOROUGH.shares).row] = True
        return found

    def minima(self, fits: FittedMany, rows: Indices, free_mu: bool, effort: Effort) -> Minima:
        """As `Fitter.minima`. A row may have several `fits` to start from."""
        points = as_points(fits.mu, fits.theta)
        known = no_minima(points.shape[1]).with_fits(
            rows, Minimum(points, fits.nll, fits.converged)
        )
        if self.is_convex:
            return known
        return search_minima(self._objective, known, self._boxes[free_mu], effort)


class _Lowest:
    """For each row a fit, and the other minima of the few rows that have any."""

    def __init__(self, fits: FittedMany) -> None:
        self.fits = fits.take(np.arange(len(fits.mu)))  # a copy
        self.others: dict[int, list[Fitted]] = {}

    def put(self, rows: Indices, fits: FittedMany) -> None:
        self.fits.put(rows, fits)
        for row in self.others.keys() & set(rows.tolist()):
            del self.others[row]

    def put_minima(self, minima: Minima) -> None:
        count = len(minima.value)
        fits = FittedMany(*split_points(minima.points), minima.value, np.ones(count, bool))
        is_lowest = minima.lowest == np.arange(count)
        self.put(minima.dataset[is_lowest], fits.take(is_lowest))
        for index in np.flatnonzero(~is_lowest).tolist():
            self.others.setdefault(int(minima.dataset[index]), []).append(fits.row(index))

    def minima_of(self, row: int) -> list[Fitted]:
        return [self.fits.row(row), *self.others.get(row, ())]


class RowFits:
    """The fits to one dataset. Each row keeps its latest fit, from which its next one starts."""

    def __init__(
        self, shared: SharedBackground, dataset: Dataset, null: FittedMany, is_asimov: bool = False
    ) -> None:
        self.dataset, self._null, self._is_asimov = dataset, null, is_asimov
        self._shared, self._family, self._doubtful = shared, shared.likelihood, shared.doubtful
        self._fitter = RowFitter(self._family, dataset)
        self._latest, self._best = _Lowest(null), _Lowest(null)
        self._has_best = np.full(len(null.mu), is_asimov)  # that of Asimov data is their truth
        self._is_checked = np.ones(len(null.mu), bool)
        self._began_at_null, self._has_left_room = np.zeros((2, len(null.mu)), bool)

    def at(self, mu: Floats, rows: Indices) -> FittedMany:
        """The fits of `rows`, each at its own `mu`."""
        is_new = mu != self._latest.fits.mu[rows]
        if len(new := rows[is_new]):
            start = self._start(mu[is_new], new)
            fitted = self._fitter.nearest(mu[is_new], start, new)
            self._began_at_null[new] = (start == self._null.theta[new]).all(axis=1)
            self._latest.put(new, fitted)
            self._is_checked[new] = False
            self._doubtful[new] |= ~fitted.converged
            if len(self._family.constraints.free):  # they may be able to make up for the signal
                self._doubtful[new] |= np.abs(fitted.nll - self._null.nll[new]) < _LEAST_DIFFERENCE
            if not self._shared.searches_later:
                self._search_latest(new)
        return self._latest.fits.take(rows)

    def _start(self, mu: Floats, rows: Indices) -> Floats:
        """On the line through the fit at 0 and the latest one, but not far beyond that.

        The first fit to Asimov data starts from that to the data, if that is the only minimum.
        """
        null, latest = self._null.theta[rows], self._latest.fits.take(rows)
        share = mu / np.maximum(latest.mu, mu / 1.5)
        start = null + share[:, None] * (latest.theta - null)
        inside = (start > self._family.low) & (start < self._family.high)
        start = np.where(inside, start, latest.theta)
        if self._is_asimov:
            data = self._shared.data
            similar = data._latest.fits.take(rows)
            is_better = (latest.mu == 0) & (similar.mu == mu) & ~data._has_left_room[rows]
            start[is_better] = similar.theta[is_better]
        return start

    def best(self, rows: Indices) -> FittedMany:
        """The fits with mu free, but not negative."""
        if len(new := rows[~self._has_best[rows] & ~self._doubtful[rows]]):
            self._has_best[new] = True
            null = self._null.take(new)
            fitted = self._fitter.nearest(null.mu, null.theta, new, free_mu=True)
            self._doubtful[new] |= ~fitted.converged
            for alike in (fitted.mu == 0, fitted.mu > 0):  # the first share their probes
                minima = self._fitter.minima(fitted.take(alike), new[alike], True, THOROUGH)
                self._best.put_minima(minima)
            self._check(self._best, new)
        return self._best.fits.take(rows)

    def at_other_mu(self, mu: Floats, start: Floats, rows: Indices) -> FittedMany:
        """As `at`, for a fit on the side, which leaves the latest ones as they are."""
        fitted, found = self._fitter.nearest(mu, start, rows), _Lowest(self._null)
        self._doubtful[rows] |= ~fitted.converged
        found.put(rows, fitted)
        self._search(found, rows, np.zeros_like(self._began_at_null))
        return found.fits.take(rows)

    def q_tilde(self, mu: Floats, rows: Indices) -> Floats:
        """As `ProfileLikelihood.q_tilde`."""
        best = self.best(rows)
        q, below = np.zeros(len(rows)), best.mu < mu
        rise = self.at(mu[below], rows[below]).nll - best.nll[below]
        self._doubtful[rows[below]] |= rise < -_LEAST_DIFFERENCE
        q[below] = np.maximum(2 * rise, 0.0)
        return q

    def check_latest(self, rows: Indices) -> None:
        """Mark the `rows` whose latest fits were used, but are not the lowest minima."""
        used = self._latest.fits.nll[rows]
        self._search_latest(rows[~self._is_checked[rows]])
        self._doubtful[rows] |= self._latest.fits.nll[rows] < used - _LEAST_DIFFERENCE

    def _search_latest(self, rows: Indices) -> None:
        self._is_checked[rows] = True
        self._search(self._latest, rows, self._began_at_null)
        self._check(self._latest, rows)

    def _search(self, found: _Lowest, rows: Indices, began_at_null: Mask) -> None:
        """Where a fit leaves room for another minimum, go on from it and from the anchors."""
        rows = rows[~self._doubtful[rows]]
        if self._fitter.is_convex:
            return
        has_room = self._is_asimov & began_at_null[rows]  # with no other anchor, the search tells
        probed = rows[~has_room]
        has_room[~has_room] = self._fitter.may_have_others(found.fits.take(probed), probed)
        if not len(rows := rows[has_room]):
            return
        self._has_left_room[rows] = True
        self.best(rows)
        anchors = [(row, self._null.theta[row]) for row in rows[~began_at_null[rows]]]
        for row in rows.tolist():
            anchors += [(row, fit.theta) for fit in self._best.minima_of(row) if fit.mu > 0]
        fits = found.fits.take(rows)
        if anchors:
            origins = np.array([row for row, _ in anchors])
            starts = np.array([theta for _, theta in anchors])
            carried = self._fitter.nearest(found.fits.mu[origins], starts, origins)
            fits = joined([fits, carried])
            rows = np.concatenate([rows, origins])
        effort = FOR_THE_LOWEST if self._family.layout.is_additive else THOROUGH
        found.put_minima(self._fitter.minima(fits, rows, False, effort))

    def _check(self, found: _Lowest, rows: Indices) -> None:
        if not len(rows := rows[~self._doubtful[rows]]):
            return
        self._doubtful[rows] |= _near_a_bound(self._family, found.fits.take(rows))
        if not self._is_asimov:
            undercuts = self._latest.fits.nll[rows] < self._best.fits.nll[rows] - _LEAST_DIFFERENCE
            self._doubtful[rows] |= undercuts & self._has_best[rows]

    def made(self) -> list[_Lowest]:
        """The fits at 0, the latest ones and the best ones. One not yet made is that at 0."""
        return [_Lowest(self._null), self._latest, self._best]


def _near_a_bound(family: Family, fits: FittedMany) -> Mask:
    free = family.constraints.free
    theta = fits.theta[:, free]
    room = np.minimum(theta - family.low[free], family.high[free] - theta)
    sizes = np.maximum(np.abs(theta), np.abs(family.initial[free]))
    return np.asarray((room <= _NEAR_BOUND * sizes).any(axis=1))
