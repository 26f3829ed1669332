"""Fits of toys near one known fit, by a few steps of Fisher scoring (`scoring_steps`).

The yields and the likelihood are evaluated exactly. Their slopes are approximate (`yield_slopes`),
which leaves an error of second order in the likelihood.

In a small model each toy has its own information matrix. In a larger one all share that of the
known fit while it serves, and in a very large one throughout. A shared one may overshoot. If a step
that promised p is taken to the share t, -ln L falls by

    fall = p (2 t - kappa t^2)

with kappa the true curvature over the assumed one. The next step is taken to the share 1 / kappa.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Mask
from fftcls.calculators.pseudo_experiments.hypotheses import Toys
from fftcls.calculators.pseudo_experiments.scoring_steps import Expansion, ScoringSteps
from fftcls.calculators.pseudo_experiments.yield_slopes import EMPTY
from fftcls.fitting.fitter import Fitted
from fftcls.fitting.rows import put, taken
from fftcls.likelihood.compiled import Likelihood, as_points, split_points
from fftcls.likelihood.terms import NO_YIELD

# All chosen. These fits start full ones or decide a warning, and never give a number.
_MOST_PARAMETERS, _MOST_SLOPES = 2000, 4_000_000  # since the matrices are dense
_MOST_STEPS = 12
_STRAGGLERS, _STEPS_FOR_ALL = 0.01, 4  # so small a share of the toys gets no more steps than that
# The fall of -ln L that a step promises: for a further step to follow, and for the last step to
# show that the fit is still far from its minimum.
_WORTH_ANOTHER, _UNSETTLED = 0.05, 0.5
_WORTH_ANOTHER_SHARED = 0.01  # where all steps are shared, each gains only part of what is left
_FEW, _MORE_FOR_FEW = 0.1, 3  # a share of the toys, and times the promise that is trusted for them
_LEFT_OVER = 0.2  # the share of a promise that may remain even if the step kept it
# The products in a toy's own matrix: what is always spent, and what is when a shared one fails.
_CHEAP, _AFFORDABLE = 4000, 1_000_000
_SHARED_STEPS = 2  # it has failed after so many, or as soon as it leaves most toys unsettled
_SHORTER = 0.35  # the next step, after one that went uphill


class Reached(NamedTuple):
    """Where the fits of some toys stand."""

    points: Floats
    rates: Floats
    nll: Floats  # up to a constant for each toy


def can_score(likelihood: Likelihood) -> bool:
    parameters = len(likelihood.names)
    return parameters <= _MOST_PARAMETERS and parameters * len(likelihood.exposure) <= _MOST_SLOPES


class Scoring:
    """`unsettled` counts those of the `fitted` toys that stopped well short of a minimum."""

    def __init__(self, likelihood: Likelihood, fitted: Fitted, is_mu_free: bool) -> None:
        self._likelihood, self._bins = likelihood, len(likelihood.exposure)
        self.point = as_points(fitted.mu, fitted.theta)[0]
        self.fitted = self.unsettled = 0
        self._steps = ScoringSteps(likelihood, self.point, is_mu_free)
        self._units, self._rates = self._steps.slopes.units, self._steps.slopes.rates
        self._can_own = self._steps.own_work <= _AFFORDABLE
        self._worth = _WORTH_ANOTHER if self._can_own else _WORTH_ANOTHER_SHARED

    def linear_fits(self, toys: Toys) -> Floats:
        """The points at which the fits would end if the model were linear and Gaussian."""
        try:
            with np.errstate(all="ignore"):
                return np.asarray(self.point + self._steps.from_known_fit(toys) * self._units)
        except np.linalg.LinAlgError:
            return np.tile(self.point, (toys.size, 1))

    def minimise(self, toys: Toys, starts: Floats, *, is_final: bool = False) -> Reached:
        """From `starts`, or from the known fit for the toys that it suits better.

        Unless the result `is_final`, it starts full fits, whose steps cost more than these. A final
        one ends sooner. Its small last step is trusted, and not evaluated: -ln L falls as promised,
        and the rates remain those before it.
        """
        count, is_own = toys.size, self._steps.own_work <= _CHEAP
        rows, lengths, shortfalls = np.arange(count), np.ones(count), np.zeros(count)
        # Where all is counted, toys tie with the threshold, which only evaluated steps can show.
        is_final = is_final and len(self._likelihood.normal) > 0
        left_over = _LEFT_OVER if is_final else 1.0
        with np.errstate(all="ignore"):
            here = found = self._started(toys, starts)
            for index in range(_MOST_STEPS):
                at, was_own = self._steps.expansion(toys, here.points, here.rates), is_own
                steps, is_own = self._next_steps(at, is_own, index, is_final)
                if is_own and not was_own:
                    lengths[:] = 1.0
                # Bounds can turn a step uphill. That must not pass for a small promise.
                shortfalls[rows] = promised = np.abs(np.vecdot(steps, at.score)) / 2
                points = self._steps.moved(here.points, steps * (lengths[:, None] * self._units))
                hoped = promised * lengths
                if is_final and (is_last := self._is_trusted(promised, count)).any():
                    found.points[rows[is_last]] = points[is_last]
                    found.nll[rows[is_last]] -= hoped[is_last]
                    if not len(left := np.flatnonzero(~is_last)):
                        break
                    toys, points = toys.take(left), points[left]
                    rows, lengths, hoped = rows[left], lengths[left], hoped[left]

                trial = self._reached(toys, points)
                fall = found.nll[rows] - trial.nll
                is_lower: Mask = fall > 0
                put(found, rows[is_lower], taken(trial, is_lower))
                remaining = np.fmin(hoped, np.abs(hoped - fall) + left_over * hoped)
                going = np.flatnonzero(remaining > self._worth)
                if len(going) <= (_STRAGGLERS * count if index + 1 >= _STEPS_FOR_ALL else 0):
                    break
                kappa = 1.0 if is_own else (2 - fall / hoped) / lengths
                lengths = np.where(is_lower, 1 / np.maximum(kappa, 1.0), _SHORTER * lengths)[going]
                rows, toys = rows[going], toys.take(going)
                here = taken(found, rows)
        self.fitted += count
        self.unsettled += int(np.count_nonzero(~(shortfalls < _UNSETTLED)))
        return found

    def _started(self, toys: Toys, starts: Floats) -> Reached:
        found = self._reached(toys, self._steps.moved(self.point, starts - self.point))
        at_known = self._nll(toys, self.point[None], self._rates)
        # No slope leads off a floor, so a bin with events must not start on one.
        is_emptied = (found.rates < EMPTY) & (self._rates > EMPTY)
        is_stuck = (is_emptied & (toys.counts[:, : self._bins] > 0)).any(axis=1)
        if (is_worse := is_stuck | ~(found.nll < at_known)).any():
            found.points[is_worse], found.rates[is_worse] = self.point, self._rates
            found.nll[is_worse] = at_known[is_worse]
        return found

    def _next_steps(
        self, at: Expansion, is_own: bool, index: int, is_final: bool
    ) -> tuple[Floats, bool]:
        """And whether each toy has its own information matrix from here on.

        Final fits start at the linear ones, so most being far shows that the model is not linear.
        """
        try:
            if not (is_own or (self._can_own and index >= _SHARED_STEPS)):
                steps = self._steps.shared(at.score, at.points)
                is_far = np.vecdot(steps, at.score) / 2 > _UNSETTLED
                if not (self._can_own and is_final and 2 * np.count_nonzero(is_far) > len(is_far)):
                    return steps, False
            return self._steps.own(at), True
        except np.linalg.LinAlgError:  # these toys stay where they are, and count as unsettled
            return np.full(at.points.shape, np.nan), is_own

    def _is_trusted(self, promised: Floats, count: int) -> Mask:
        """A further round costs as much for a few of the `count` toys as for many."""
        is_small = promised < self._worth
        are_few = len(promised) - np.count_nonzero(is_small) <= _FEW * count
        return np.asarray(promised < _MORE_FOR_FEW * self._worth if are_few else is_small)

    def _reached(self, toys: Toys, points: Floats) -> Reached:
        rates = self._likelihood.expected_counts(*split_points(points))
        return Reached(points, rates, self._nll(toys, points, rates))

    def _nll(self, toys: Toys, points: Floats, rates: Floats) -> Floats:
        likelihood, pulls = self._likelihood, self._steps.pulls(toys, points)
        nll = _poisson_nll(toys.counts[:, : self._bins], rates) + 0.5 * np.vecdot(pulls, pulls)
        if len(likelihood.poisson):
            means = points[:, likelihood.poisson] * likelihood.poisson_scale
            nll += _poisson_nll(toys.counts[:, self._bins :], means)
        return np.asarray(nll)


def _poisson_nll(counts: Floats, rates: Floats) -> Floats:
    ratios = (rates + NO_YIELD) / np.maximum(counts, 1.0)
    return np.asarray((rates - counts - counts * np.log(ratios)).sum(axis=1))
