"""Fits of toys near one known fit, by a few steps of Fisher scoring.

    step = I^-1 [ D^T (n - lambda) + g ]          I = D^T diag(lambda) D + P

n are a toy's counts and lambda its yields, which are evaluated exactly, as the likelihood is. g and
P are the gradient and the information of the constraints. D = d ln(lambda) / d theta is approximate
(`yield_slopes`), which leaves an error of second order in the likelihood.

In a small model each toy has its own I. In a larger one all share that of the known fit at first,
and in a very large one throughout. With fewer bins than parameters, a step is found from the bins:

    step = P^-1 (g + D^T m)        [diag(1 / lambda) + D P^-1 D^T] m = n / lambda - 1 - D P^-1 g
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Mask
from fftcls.calculators.pseudo_experiments.hypotheses import Toys
from fftcls.calculators.pseudo_experiments.yield_slopes import LEAST_YIELD, YieldSlopes
from fftcls.fitting.fitter import Fitted
from fftcls.fitting.rows import put, taken
from fftcls.likelihood.compiled import MU_INDEX, Likelihood, as_points, split_points
from fftcls.likelihood.grid import diagonal
from fftcls.likelihood.terms import NO_YIELD

# All chosen. These fits start full ones or decide a warning, and never give a number.
_MOST_PARAMETERS, _MOST_SLOPES = 2000, 4_000_000  # since the matrices are dense
_MOST_STEPS = 12
_STRAGGLERS, _STEPS_FOR_ALL = 0.03, 4  # so small a share of the toys gets no more steps than that
# The fall of -ln L that a step promises: for a further step to follow, and for the last step to
# show that the fit is still far from its minimum.
_WORTH_ANOTHER, _UNSETTLED = 0.05, 0.5
# The products in a toy's own I: what is spent from the first step on, and after the shared steps.
_CHEAP, _AFFORDABLE, _SHARED_STEPS = 4000, 1_000_000, 2
_DAMPING = 1e-4  # the information, as a share of the data's, that stands in for no constraint
_NO_INFORMATION = 1e-12  # for a parameter that changes nothing
_FARTHEST = 0.9  # of the way to a lower bound, at which a yield may vanish
_SHORTER = 0.35  # the next step, after one that went uphill

_NUISANCES = np.s_[..., :MU_INDEX, :MU_INDEX]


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
        self._likelihood, self._is_mu_free = likelihood, is_mu_free
        self.point = as_points(fitted.mu, fitted.theta)[0]
        self.fitted = self.unsettled = 0
        self._slopes = slopes = YieldSlopes(likelihood, self.point)
        self._bins = len(likelihood.exposure)
        self._low, self._high = np.append(likelihood.low, 0.0), np.append(likelihood.high, np.inf)
        self._farthest = np.append(np.full(len(fitted.theta), _FARTHEST), 1.0)
        self._per_sigma = 1 / slopes.units[likelihood.normal]
        self._precisions = _DAMPING * (slopes.at_fit**2 @ slopes.rates) + _NO_INFORMATION  # P
        self._precisions[likelihood.normal] = 1.0

    def minimise(self, toys: Toys, starts: Floats) -> Reached:
        """From `starts`, or from the known fit for the toys that it suits better."""
        with np.errstate(all="ignore"):
            found = self._reached(toys, self._moved(self.point, starts - self.point))
            at_known = self._nll(toys, self.point[None], self._slopes.rates)
            is_worse = ~(found.nll < at_known)
            found.points[is_worse], found.rates[is_worse] = self.point, self._slopes.rates
            found.nll[is_worse] = at_known[is_worse]

            rows, here = np.arange(toys.size), found
            lengths, shortfalls = np.ones(toys.size), np.zeros(toys.size)
            for index in range(_MOST_STEPS):
                steps, promised = self._steps(toys, here, index)
                steps *= lengths[:, None] * self._slopes.units
                trial = self._reached(toys, self._moved(here.points, steps))
                is_lower: Mask = trial.nll < here.nll
                put(found, rows[is_lower], taken(trial, is_lower))
                shortfalls[rows] = promised
                going = promised * lengths > _WORTH_ANOTHER
                left_behind = _STRAGGLERS * len(starts) if index + 1 >= _STEPS_FOR_ALL else 0
                if np.count_nonzero(going) <= left_behind:
                    break
                rows, lengths = rows[going], np.where(is_lower, 1.0, _SHORTER * lengths)[going]
                toys, here = toys.take(going), taken(found, rows)
        self.fitted += len(starts)
        self.unsettled += int(np.count_nonzero(~(shortfalls < _UNSETTLED)))
        return found

    def _moved(self, points: Floats, steps: Floats) -> Floats:
        least = (self._low - points) * self._farthest
        return np.asarray(np.minimum(points + np.maximum(steps, least), self._high))

    def _reached(self, toys: Toys, points: Floats) -> Reached:
        rates = self._likelihood.expected_counts(*split_points(points))
        return Reached(points, rates, self._nll(toys, points, rates))

    def _pulls(self, toys: Toys, points: Floats) -> Floats:
        offsets: Floats = toys.measurements - points[:, self._likelihood.normal]
        return offsets * self._per_sigma

    def _nll(self, toys: Toys, points: Floats, rates: Floats) -> Floats:
        likelihood, pulls = self._likelihood, self._pulls(toys, points)
        nll = _poisson_nll(toys.counts[:, : self._bins], rates) + 0.5 * np.vecdot(pulls, pulls)
        if len(likelihood.poisson):
            means = points[:, likelihood.poisson] * likelihood.poisson_scale
            nll += _poisson_nll(toys.counts[:, self._bins :], means)
        return np.asarray(nll)

    def _steps(self, toys: Toys, here: Reached, index: int) -> tuple[Floats, Floats]:
        """Each toy's step in the units of the slopes, and the fall of -ln L that it promises."""
        likelihood, points = self._likelihood, here.points
        rates = np.maximum(here.rates, LEAST_YIELD)
        counts = toys.counts[:, : self._bins]
        gradient = np.zeros(points.shape)  # g
        gradient[:, likelihood.normal] = self._pulls(toys, points)
        if len(likelihood.poisson):
            measured = toys.counts[:, self._bins :] / self._poisson_values(points)
            gradient[:, likelihood.poisson] = measured - likelihood.poisson_scale
        parameters, solve = len(self.point), self._shared_steps
        work = self._bins * parameters * min(self._bins, parameters)
        if work <= (_CHEAP if index < _SHARED_STEPS else _AFFORDABLE):
            solve = self._steps_from_bins if self._bins < parameters else self._own_steps
        try:
            return solve(points, rates, counts, gradient)
        except np.linalg.LinAlgError:  # these toys stay where they are, and count as unsettled
            return np.zeros(points.shape), np.full(len(points), np.nan)

    def _poisson_values(self, points: Floats) -> Floats:
        return np.asarray(np.maximum(points[:, self._likelihood.poisson], LEAST_YIELD))

    def _precisions_at(self, points: Floats) -> Floats:
        precisions = self._precisions + np.zeros(points.shape)
        if len(poisson := self._likelihood.poisson):
            precisions[:, poisson] = self._likelihood.poisson_scale / self._poisson_values(points)
        return np.asarray(precisions)

    def _steps_from_bins(
        self, points: Floats, rates: Floats, counts: Floats, gradient: Floats
    ) -> tuple[Floats, Floats]:
        slopes, factors = self._slopes.of_toys(points, rates, counts), self._slopes.factors
        by_mu, residuals = slopes[:, MU_INDEX].copy(), counts - rates
        # With each factor measured in its width too, P is 1. mu is solved for apart.
        widths = self._precisions_at(points)[:, factors] ** -0.5
        widths[:, MU_INDEX] = 0.0
        slopes[:, factors] *= widths[..., None]
        gradient[:, factors] *= widths
        matrix = slopes.mT @ slopes
        diagonal(matrix)[...] += 1 / rates
        right = np.empty((*rates.shape, 1 + self._is_mu_free))
        right[..., 0] = residuals / rates - (gradient[:, None] @ slopes)[:, 0]
        right[..., 1:] = by_mu[..., None]
        solved = np.linalg.solve(matrix, right)
        multipliers, step_of_mu = solved[..., 0], 0.0  # m
        if self._is_mu_free:
            along_mu = solved[..., 1]
            wanted = np.vecdot(by_mu, multipliers) / (np.vecdot(by_mu, along_mu) + _NO_INFORMATION)
            step_of_mu = np.maximum(wanted, -points[:, MU_INDEX])
            multipliers = multipliers - along_mu * np.expand_dims(step_of_mu, 1)
        steps = gradient + (slopes @ multipliers[..., None])[..., 0]
        promised = np.vecdot(steps, gradient) + np.vecdot(
            residuals - multipliers, residuals / rates
        )
        steps[:, factors] *= widths
        steps[:, MU_INDEX] = step_of_mu
        return steps, promised / 2

    def _own_steps(
        self, points: Floats, rates: Floats, counts: Floats, gradient: Floats
    ) -> tuple[Floats, Floats]:
        slopes = self._slopes.of_toys(points, rates, counts)
        score = gradient + (slopes @ (counts - rates)[..., None])[..., 0]
        information = self._information(slopes, rates, points)
        right = np.stack([score, -information[:, MU_INDEX]], axis=-1)
        solved = np.zeros(right.shape)
        solved[:, :MU_INDEX] = np.linalg.solve(information[_NUISANCES], right[:, :MU_INDEX])
        solved[:, MU_INDEX, 1] = 1.0
        return self._with_mu(solved[..., 0], solved[..., 1], information, score, points)

    def _shared_steps(
        self, points: Floats, rates: Floats, counts: Floats, gradient: Floats
    ) -> tuple[Floats, Floats]:
        score = gradient + self._slopes.weighted_sums(points, rates, counts)
        information, with_mu_held = self._shared
        along_mu = -with_mu_held @ information[MU_INDEX]
        along_mu[MU_INDEX] = 1.0
        return self._with_mu(score @ with_mu_held, along_mu, information, score, points)

    def _with_mu(
        self, steps: Floats, along_mu: Floats, information: Floats, score: Floats, points: Floats
    ) -> tuple[Floats, Floats]:
        """To `steps` at a fixed mu, add one in the direction in which the others follow mu."""
        if self._is_mu_free:
            wanted = np.vecdot(score, along_mu) / np.vecdot(information[..., MU_INDEX], along_mu)
            steps = steps + np.maximum(wanted, -points[:, MU_INDEX])[:, None] * along_mu
        return steps, np.vecdot(steps, score) / 2

    def _information(self, slopes: Floats, rates: Floats, points: Floats) -> Floats:
        information: Floats = (slopes * rates[:, None]) @ slopes.mT
        diagonal(information)[...] += self._precisions_at(points)
        return information

    @cached_property
    def _shared(self) -> tuple[Floats, Floats]:
        """The known fit's I, and its inverse with mu held."""
        slopes = self._slopes
        [information] = self._information(slopes.at_fit[None], slopes.rates[None], self.point[None])
        with_mu_held = np.zeros(information.shape)
        with_mu_held[_NUISANCES] = np.linalg.inv(information[_NUISANCES])
        return information, with_mu_held


def _poisson_nll(counts: Floats, rates: Floats) -> Floats:
    ratios = (rates + NO_YIELD) / np.maximum(counts, 1.0)
    return np.asarray((rates - counts - counts * np.log(ratios)).sum(axis=1))
