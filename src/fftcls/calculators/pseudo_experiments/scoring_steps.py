"""One step of Fisher scoring for each of many toys.

    step = I^-1 u          u = D^T (n - lambda) + g          I = D^T diag(lambda) D + P

n are a toy's counts, lambda its yields, and D = d ln(lambda) / d theta (`yield_slopes`). g and P
are the gradient and the information of the constraints. A step promises that -ln L falls by
u . step / 2.

The toys can share the I of a known fit, or each have its own. An own P includes the curvature of
the yields, -(n - lambda) . dD / d theta, without which a one-sided variation takes many steps. With
fewer bins than parameters, an own step is found from the bins (Woodbury's identity):

    step = P^-1 (u - D^T m)          [diag(1 / lambda) + D P^-1 D^T] m = D P^-1 u

mu is solved for apart, since it stops at 0, and is held in a conditional fit.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.calculators.pseudo_experiments.hypotheses import Toys
from fftcls.calculators.pseudo_experiments.yield_slopes import LEAST_YIELD, ToySlopes, YieldSlopes
from fftcls.likelihood.compiled import MU_INDEX, Likelihood
from fftcls.likelihood.grid import diagonal

# All chosen. They change the way to a minimum, and not the minimum.
_DAMPING = 1e-4  # the information, as a share of the data's, that stands in for no constraint
_NO_INFORMATION = 1e-12  # for a parameter that changes nothing
_LEAST_PRECISION = 0.7  # the share of a constraint's that the curvature of the yields must leave
_STIFF = 1e8  # times its P, which pins a parameter that has no constraint
_FARTHEST = 0.9  # of the way to a lower bound, at which a yield may vanish

_NUISANCES = np.s_[..., :MU_INDEX, :MU_INDEX]


class Expansion(NamedTuple):
    """-ln L of some toys around their points, in the units of the slopes."""

    points: Floats
    rates: Floats  # lambda
    counts: Floats  # n
    slopes: ToySlopes
    score: Floats  # u
    curvature: Floats  # what the yields add to the P of the curved parameters


class ScoringSteps:
    """Near the known fit at `point`. Steps are in the units of the `slopes`."""

    def __init__(self, likelihood: Likelihood, point: Floats, is_mu_free: bool) -> None:
        self._likelihood, self._point, self._is_mu_free = likelihood, point, is_mu_free
        self.slopes = slopes = YieldSlopes(likelihood, point)
        self._bins = len(likelihood.exposure)
        self.own_work = self._bins * len(point) * min(self._bins, len(point))  # products in an I
        self._low, self._high = np.append(likelihood.low, 0.0), np.append(likelihood.high, np.inf)
        self._farthest = np.append(np.full(len(likelihood.low), _FARTHEST), 1.0)
        self._per_sigma = 1 / slopes.units[likelihood.normal]
        self._precisions = _DAMPING * (slopes.at_fit**2 @ slopes.rates) + _NO_INFORMATION  # P
        self._precisions[likelihood.normal] = 1.0

    def moved(self, points: Floats, change: Floats) -> Floats:
        """Within the bounds."""
        moved: Floats = np.maximum(change, (self._low - points) * self._farthest)
        moved += points
        np.minimum(moved, self._high, out=moved)
        return moved

    def pulls(self, toys: Toys, points: Floats) -> Floats:
        offsets: Floats = toys.measurements - points.take(self._likelihood.normal, axis=1)
        offsets *= self._per_sigma
        return offsets

    def expansion(self, toys: Toys, points: Floats, rates: Floats) -> Expansion:
        rates, counts = np.maximum(rates, LEAST_YIELD), toys.counts[:, : self._bins]
        slopes = ToySlopes(self.slopes, points, rates, counts)
        score, derivatives = slopes.score(counts - rates)
        self._add_constraints(score, toys, points)
        return Expansion(points, rates, counts, slopes, score, -derivatives)

    def from_known_fit(self, toys: Toys) -> Floats:
        """The step from there, for which nothing has to be evaluated."""
        score = (toys.counts[:, : self._bins] - self.slopes.rates) @ self.slopes.at_fit.T
        self._add_constraints(score, toys, self._point[None])
        return self.shared(score, self._point[None])

    def shared(self, score: Floats, points: Floats) -> Floats:
        with_mu_held, along_mu, information = self._of_known_fit
        return self._with_mu(score @ with_mu_held, along_mu, information, score, points)

    def own(self, at: Expansion) -> Floats:
        precisions = self._precisions_at(at.points)
        precisions[:, self.slopes.curved] = np.maximum(1 + at.curvature, _LEAST_PRECISION)
        steps = self._solved(at, precisions)
        if not len(free := self._likelihood.constraints.free):
            return steps
        # Only the bounds hold a parameter without constraint. The others' steps count on its
        # whole step, and would go uphill without it, so they are found again with it pinned.
        values, wanted = at.points[:, free], steps[:, free]
        least, most = (self._low[free] - values) * _FARTHEST, self._high[free] - values
        if (is_stopped := (wanted < least) | (wanted > most)).any():
            rows, allowed = np.flatnonzero(is_stopped.any(axis=1)), np.clip(wanted, least, most)
            points, rates, counts = at.points[rows], at.rates[rows], at.counts[rows]
            score, precisions = at.score[rows], precisions[rows]
            stiffness = _STIFF * self._precisions[free] * is_stopped[rows]
            precisions[:, free] += stiffness
            score[:, free] += stiffness * allowed[rows]
            slopes = ToySlopes(self.slopes, points, rates, counts)
            pinned = Expansion(points, rates, counts, slopes, score, at.curvature[rows])
            steps[rows] = self._solved(pinned, precisions)
        return steps

    def _add_constraints(self, score: Floats, toys: Toys, points: Floats) -> None:
        """g, in place."""
        likelihood = self._likelihood
        score[:, likelihood.normal] += self.pulls(toys, points)
        if len(likelihood.poisson):
            measured = toys.counts[:, self._bins :] / self._poisson_values(points)
            score[:, likelihood.poisson] += measured - likelihood.poisson_scale

    def _poisson_values(self, points: Floats) -> Floats:
        return np.asarray(np.maximum(points[:, self._likelihood.poisson], LEAST_YIELD))

    def _precisions_at(self, points: Floats) -> Floats:
        precisions = self._precisions + np.zeros(points.shape)
        if len(poisson := self._likelihood.poisson):
            precisions[:, poisson] = self._likelihood.poisson_scale / self._poisson_values(points)
        return np.asarray(precisions)

    def _solved(self, at: Expansion, precisions: Floats) -> Floats:
        if self._bins < len(self._point):
            return self._from_bins(at, precisions)
        information = _information(at.slopes.in_full(), at.rates, precisions)
        right = np.stack([at.score, -information[:, MU_INDEX]], axis=-1)
        solved = np.zeros(right.shape)
        solved[:, :MU_INDEX] = np.linalg.solve(information[_NUISANCES], right[:, :MU_INDEX])
        solved[:, MU_INDEX, 1] = 1.0
        steps, along_mu = solved[..., 0], solved[..., 1]
        of_mu = np.vecdot(information[..., MU_INDEX], along_mu)
        return self._with_mu(steps, along_mu, of_mu, at.score, at.points)

    def _from_bins(self, at: Expansion, precisions: Floats) -> Floats:
        variances = 1 / precisions
        variances[:, MU_INDEX] = 0.0
        matrix = at.slopes.covariance(variances)
        diagonal(matrix)[...] += 1 / at.rates
        by_mu = at.slopes.varying[:, MU_INDEX]
        right = np.empty((*at.rates.shape, 1 + self._is_mu_free))
        right[..., 0] = at.slopes.over_parameters(at.score * variances)
        right[..., 1:] = by_mu[..., None]
        solved = np.asarray(np.linalg.solve(matrix, right), float)
        multipliers, step_of_mu = solved[..., 0], np.zeros(len(solved))  # m
        if self._is_mu_free:
            along_mu = solved[..., 1]
            wanted = at.score[:, MU_INDEX] - np.vecdot(by_mu, multipliers)
            wanted /= np.vecdot(by_mu, along_mu) + _NO_INFORMATION
            step_of_mu = np.maximum(wanted, -at.points[:, MU_INDEX])
            multipliers = multipliers + along_mu * step_of_mu[:, None]
        steps: Floats = (at.score - at.slopes.over_bins(multipliers)) * variances
        steps[:, MU_INDEX] = step_of_mu
        return steps

    def _with_mu(
        self, steps: Floats, along_mu: Floats, information: Floats, score: Floats, points: Floats
    ) -> Floats:
        """To `steps` at a fixed mu, add one in the direction in which the others follow mu."""
        if not self._is_mu_free:
            return steps
        wanted = np.vecdot(score, along_mu) / information
        return np.asarray(steps + np.maximum(wanted, -points[:, MU_INDEX])[:, None] * along_mu)

    @cached_property
    def _of_known_fit(self) -> tuple[Floats, Floats, Floats]:
        """I^-1 with mu held, the direction in which the others follow mu, and I along that."""
        precisions = self._precisions_at(self._point[None])
        [information] = _information(self.slopes.at_fit[None], self.slopes.rates[None], precisions)
        with_mu_held = np.zeros(information.shape)
        with_mu_held[_NUISANCES] = np.linalg.inv(information[_NUISANCES])
        along_mu = -with_mu_held @ information[MU_INDEX]
        along_mu[MU_INDEX] = 1.0
        return with_mu_held, along_mu, information[MU_INDEX] @ along_mu


def _information(slopes: Floats, rates: Floats, precisions: Floats) -> Floats:
    information: Floats = (slopes * rates[:, None]) @ slopes.mT
    diagonal(information)[...] += precisions
    return information
