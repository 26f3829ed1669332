"""The profile likelihood ratio of toys, with fits in each.

    t_mu = -2 ln [ L(mu, theta fitted at mu) / L(mu_hat, theta_hat) ],    mu_hat >= 0

The test statistics count it on one side of the best fit, and are 0 on the other:

    q-tilde_mu = t_mu  if mu_hat < mu       for upper limits
    q_0        = t_0   if mu_hat > 0        for discovery

Source: G. Cowan, K. Cranmer, E. Gross and O. Vitells, arXiv:1007.1727.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.calculators import common
from fftcls.calculators.pseudo_experiments.hypotheses import Toys
from fftcls.calculators.pseudo_experiments.scoring import Scoring, can_score
from fftcls.calculators.pseudo_experiments.workers import Workers
from fftcls.fitting.fitter import FittedMany, Fitter, Range
from fftcls.fitting.profile_likelihood import NOT_NEGATIVE, ProfileLikelihood
from fftcls.fitting.rows import joined, taken
from fftcls.likelihood.compiled import Dataset, Likelihood, as_points, split_points

TIE = 1e-6
"""Values of a statistic that are closer than this are equal. Fits are good to about 1e-8."""

# Toys are fitted in batches of some tenths of a second. Their size depends on the model alone,
# so that a result is the same for any number of workers.
_BATCH_WORK = 4_000_000
_BATCH_SIZES = (32, 2000)
_NEIGHBOURING = 0.1  # chosen: within this share of mu, a toy's fit follows its lowest minimum
_RUNAWAY = 30  # chosen: times a detectable signal, or the mu that a fit began at
_OTHER_STARTS = (0.0, 1e-2, 1.0, 1e2)  # chosen: of mu, with interference


class Side(enum.Enum):
    """Where the best fit must lie for a statistic to count against the tested mu."""

    BELOW = "q-tilde"
    ABOVE = "q0"

    def counts(self, mu_hat: Floats, mu: float) -> Mask:
        return np.asarray(mu_hat < mu if self is Side.BELOW else mu_hat > mu)


@dataclass(frozen=True)
class FitTask:
    """One batch of fits, which can be sent to another process."""

    likelihood: Likelihood
    data: Dataset
    mu: Floats
    start: Floats
    within: Range | None  # the range of mu, if it is free
    follows: bool = False  # whether each start is the lowest minimum at a neighbouring mu
    scoring: Scoring | None = None  # brings the starts nearer, in steps that cost less

    def __call__(self) -> FittedMany:
        if not len(self.likelihood.normal):  # all is counted, so many toys are the same
            rows = np.hstack([self.data.counts, self.data.aux[:, self.likelihood.poisson]])
            _, first, inverse = np.unique(rows, axis=0, return_index=True, return_inverse=True)
            return self.take(first)._with_retries().take(inverse.ravel())
        return self._with_retries()

    def take(self, rows: Indices | slice) -> FitTask:
        return replace(self, data=taken(self.data, rows), mu=self.mu[rows], start=self.start[rows])

    def _with_retries(self) -> FittedMany:
        likelihood = self.likelihood
        if not likelihood.names and self.within is None:
            nll = likelihood.nll(self.mu, self.start, self.data)
            return FittedMany(self.mu, self.start, nll, np.ones(len(nll), bool))
        fitter = Fitter(likelihood, self.data)
        fit = fitter.fit_many if self.follows else fitter.lowest_many
        mu, start = self.mu, self.start
        if self.scoring is not None:
            near = self.scoring.minimise(Toys.of(likelihood, self.data), as_points(mu, start))
            mu, start = split_points(near.points)
        found = fit(mu, start, self.within)
        if found.converged.all():
            return found
        if self.within is not None:
            self._hold_runaways(found)
        initial = np.broadcast_to(likelihood.initial, self.start.shape)
        for start in (initial, _as_measured(likelihood, initial, self.data)):
            failed = np.flatnonzero(~found.converged)
            if not len(failed):
                break
            task = replace(self, start=start).take(failed)
            again = Fitter(likelihood, task.data).lowest_many(task.mu, task.start, self.within)
            found.put(failed, again)
        return found

    def _hold_runaways(self, found: FittedMany) -> None:
        """A toy may measure a signal efficiency below 0. Then mu_hat is infinite.

        The likelihood levels off on the way, so a fit at the mu that was reached has its maximum.
        """
        far = _RUNAWAY * np.maximum(self.mu, common.signal_scale(self.likelihood))
        if len(rows := np.flatnonzero(~found.converged & (found.mu > far))):
            task = replace(self, mu=found.mu, start=found.theta).take(rows)
            held = Fitter(self.likelihood, task.data).lowest_many(task.mu, task.start, None)
            found.put(rows, held)


def fit_toys(task: FitTask, workers: Workers) -> FittedMany:
    """Split the fits into batches, and have them done."""
    smallest, largest = _BATCH_SIZES
    size = min(max(_BATCH_WORK // task.likelihood.layout.footprint, smallest), largest)
    batches = [task.take(slice(first, first + size)) for first in range(0, len(task.mu), size)]
    return joined(workers.run(batches, [len(batch.mu) for batch in batches]))


class FittedToys:
    """A growing set of toys. Each is fitted once with mu free, and once at each mu asked for."""

    def __init__(self, similar: ProfileLikelihood, workers: Workers) -> None:
        """The toys' fits start from those to a `similar` dataset."""
        likelihood = similar.likelihood
        self._likelihood, self._similar, self._workers = likelihood, similar, workers
        self._data = Dataset(
            np.empty((0, len(likelihood.exposure))), np.empty((0, len(likelihood.names)))
        )
        self._best = FittedMany(np.empty(0), self._data.aux, np.empty(0), np.empty(0, bool))
        self._statistics: dict[tuple[float, Side], Floats] = {}
        self._searched = self._best  # each toy's latest fit at a held mu that tried further starts

    @cached_property
    def _scoring(self) -> Scoring | None:
        likelihood = self._likelihood
        if likelihood.names and can_score(likelihood):
            return Scoring(likelihood, self._similar.best(), is_mu_free=True)
        return None

    @property
    def arrays(self) -> list[Any]:
        """The toys and their fits, for those who would keep them elsewhere for a while."""
        return [*self._data, *self._best, *self._searched]

    @arrays.setter
    def arrays(self, arrays: list[Any]) -> None:
        each = iter(arrays)
        self._data = Dataset(*islice(each, len(Dataset._fields)))
        self._best = FittedMany(*islice(each, len(FittedMany._fields)))
        self._searched = FittedMany(*each)

    def add(self, toys: Toys) -> None:
        likelihood, best = self._likelihood, self._similar.best()
        data = toys.as_dataset(likelihood)
        mu = np.full(len(data.counts), best.mu)
        start = np.tile(best.theta, (len(mu), 1))
        measured = _as_measured(likelihood, start, data)
        is_better = likelihood.nll(mu, measured, data) < likelihood.nll(mu, start, data)
        start[is_better] = measured[is_better]
        fitted = fit_toys(
            FitTask(likelihood, data, mu, start, NOT_NEGATIVE, scoring=self._scoring), self._workers
        )
        if not common.is_linear_in_mu(likelihood):  # interference gives mu several minima
            for other in _OTHER_STARTS:
                task = FitTask(likelihood, data, np.full(len(mu), other), start, NOT_NEGATIVE)
                again = fit_toys(task, self._workers)
                is_lower = again.converged & ~(fitted.converged & (fitted.nll <= again.nll + TIE))
                fitted.put(is_lower, again.take(is_lower))
        self._best = joined([self._best, fitted])
        not_yet = FittedMany(mu, start, np.zeros(len(mu)), np.zeros(len(mu), bool))
        self._searched = joined([self._searched, not_yet])
        self._data = joined([self._data, data])

    def statistic(self, mu: float, side: Side) -> Floats:
        """Its value for each toy; NaN where a fit failed even when it was tried again."""
        known = self._statistics.get((mu, side), np.empty(0))
        rows, searched = np.arange(len(known), len(self._best.mu)), self._searched
        is_near = searched.converged[rows] & (np.abs(searched.mu[rows] - mu) < _NEIGHBOURING * mu)
        values = np.empty(len(rows))
        for follows in (True, False):
            values[is_near == follows] = self._computed(rows[is_near == follows], mu, side, follows)
        known = self._statistics[mu, side] = np.append(known, values)
        return known

    def _computed(self, rows: Indices, mu: float, side: Side, follows: bool) -> Floats:
        best = self._best.take(rows)
        values = np.where(best.converged, 0.0, np.nan)
        wanted = np.flatnonzero(best.converged & side.counts(best.mu, mu))
        if not len(wanted):
            return values
        best = best.take(wanted)
        data = taken(self._data, rows[wanted])
        held_mu = np.full(len(wanted), mu)
        start = self._searched.theta[rows[wanted]] if follows else self._start(best, data, mu)
        task = FitTask(self._likelihood, data, held_mu, start, None, follows)
        held = fit_toys(task, self._workers)
        if not follows:
            self._searched.put(rows[wanted], held)
        ratio = 2 * (held.nll - best.nll)
        if len(lower := np.flatnonzero(held.converged & (ratio < -TIE))):
            # The fit with mu free had ended in a higher minimum than this one.
            freed = replace(task, start=held.theta, within=NOT_NEGATIVE, follows=False).take(lower)
            again = fit_toys(freed, self._workers)
            ratio[lower] = 2 * (held.nll[lower] - again.nll) * side.counts(again.mu, mu)
            held.converged[lower] &= again.converged
        values[wanted] = np.where(held.converged, np.maximum(ratio, 0.0), np.nan)
        return values

    def _start(self, best: FittedMany, data: Dataset, mu: float) -> Floats:
        """The better of each toy's best fit, and that moved as the similar dataset's fit moves."""
        likelihood = self._likelihood
        moved = best.theta + (self._similar.at(mu).theta - self._similar.best().theta)
        moved = np.where((moved > likelihood.low) & (moved < likelihood.high), moved, best.theta)
        is_better = likelihood.nll(mu, moved, data) < likelihood.nll(mu, best.theta, data)
        return np.where(is_better[:, None], moved, best.theta)


def _as_measured(likelihood: Likelihood, theta: Floats, data: Dataset) -> Floats:
    """Rows of `theta`, with each normally constrained parameter at its toy's measurement."""
    moved = theta.copy()
    moved[:, likelihood.normal] = data.aux[:, likelihood.normal]
    return np.clip(moved, likelihood.low, likelihood.high)
