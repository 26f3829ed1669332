"""The distribution of a statistic under one hypothesis, averaged over the priors."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fftcls.arrays import Floats
from fftcls.engine.binning import bin_probabilities
from fftcls.engine.quantiles import bracket_levels
from fftcls.engine.sums import PoissonSum
from fftcls.engine.tails import Tilted
from fftcls.engine.tilt import saddle_point
from fftcls.inference.averaging import Averaged, Rates, average_tails, tails_of_draws
from fftcls.inference.draws import Aim, Draws, aim_at_point, aim_at_quantile

_LOCATING_POINTS = 32  # in each replicate


class Quantile(NamedTuple):
    """Where a lower tail passes a level: between the middle two of four ascending points."""

    points: Floats
    jump: bool
    tails: Averaged


class Mixture:
    """Each draw is a Poisson sum with its own tilt. `mirrored` takes -X in place of X."""

    def __init__(self, rates: Rates, draws: Draws, rtol: float, mirrored: bool = False) -> None:
        self._rates, self._draws, self._rtol, self._mirrored = rates, draws, rtol, mirrored

    def _drawn(self, z: Floats) -> tuple[PoissonSum, Floats]:
        total, decisive = self._rates(z)
        return (total.mirrored(), -decisive) if self._mirrored else (total, decisive)

    def _sums(self, z: Floats) -> PoissonSum:
        return self._drawn(z)[0]

    def tails(self, points: Floats, seen: float = 0.0, upper: bool = False) -> Averaged:
        """The tails at nearby points. The upper one meets the tolerance only if asked for."""
        aim = aim_at_point(self._sums, self._draws.size, float(points[len(points) // 2]))
        return average_tails(self._draws, aim, self._drawn, points, seen, upper, self._rtol)

    def quantile(self, level: float) -> Quantile | None:
        """Locate it with few draws, then measure it with many. None if it is at -infinity."""
        aim = aim_at_quantile(self._sums, self._draws.size, float(ndtri(level)))
        z, log_weights = next(self._draws.around(aim, 0, _LOCATING_POINTS, _LOCATING_POINTS))
        total, decisive = self._drawn(z)
        if self._mirrored and np.mean(np.exp(log_weights) * -np.expm1(decisive)) >= level:
            return None
        point, rough = aim.point, level
        for _ in range(5):
            # Only the draws far from the point need a tilt; the others serve every point.
            mean, variance = total.moments()
            reach = 2.5 * np.sqrt(variance)
            far = np.abs(point - mean) > reach
            tilt = saddle_point(total, np.where(far, point - np.sign(point - mean) * reach, mean))
            tilted = Tilted(total, tilt * far, np.zeros(1), self._rtol)
            locate = partial(self._locate, tilted, decisive, log_weights, rough, point)
            (below, above, jump, rough_at), _ = tilted.refined(locate)
            spread = 0.1 * float(np.median(reach)) / 2.5
            points = np.array([below - spread, below, above, above + spread])
            tails = self.tails(points)
            least, most = np.exp(tails.lower[1:3])
            slack = tails.lower_error[2] if jump else 0.02
            if least * (1 - slack) < level <= most * (1 + slack):
                break
            point = above
            rough = level * rough_at / most if level < 0.5 else level + rough_at - most
        return Quantile(points, jump, tails)

    def _locate(
        self, tilted: Tilted, decisive: Floats, log_weights: Floats, level: float, near: float
    ) -> tuple[tuple[float, float, bool, float], float]:
        weights = np.exp(log_weights) / len(log_weights)

        def cdf(points: Floats) -> Floats:
            lower = tails_of_draws(tilted, decisive, points, 0.0)[0]
            if level < 0.5:
                return np.asarray(weights @ np.exp(lower))
            return np.asarray(1 + weights @ np.expm1(lower))

        def probe(points: Floats, _: Floats) -> tuple[Floats, Floats]:
            return cdf(points), np.ones(len(points))

        law, levels = tilted.law, np.array([level])
        width = (law.high - law.low) / 1000
        found = bracket_levels(probe, law, tilted.shift, levels, width, 5 * self._rtol, near)
        points = np.concatenate([found.below, found.above])
        error = weights @ np.exp(np.minimum(tilted.at(points).error[:, 0], 0.0)) / level
        place = (float(points[0]), float(points[1]), bool(found.jump[0]), float(cdf(points)[1]))
        return place, float(error.max())

    def extent(self, sigmas: float) -> float:
        """About the value that lies `sigmas` from the middle."""
        return aim_at_quantile(self._sums, self._draws.size, sigmas).point

    def probabilities(self, edges: Floats) -> Floats:
        """The probability between ascending values."""
        size = self._draws.size
        aim = Aim(np.zeros(size), aim_at_quantile(self._sums, size, 0.0).direction, 0.0)
        masses = []
        for z, _ in self._draws.around(aim, 0, 2 * _LOCATING_POINTS, _LOCATING_POINTS // 2):
            total, decisive = self._drawn(z)
            rows = bin_probabilities(total, np.zeros((1, len(z))), np.zeros(1), edges, 1e-2)
            masses.append(np.exp(-decisive) @ rows[:, 0] / len(z))
        return np.asarray(np.mean(masses, axis=0))
