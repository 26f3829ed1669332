"""The distribution of a statistic under one hypothesis, averaged over the priors."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fftcls.arrays import Floats
from fftcls.engine.binning import bin_probabilities
from fftcls.engine.decisive import lower_tail_with_bottom_events, lower_tail_with_top_events
from fftcls.engine.quantiles import bracket_levels
from fftcls.engine.sums import PoissonSum
from fftcls.engine.tails import Tilted
from fftcls.engine.tilt import saddle_point
from fftcls.inference.draws import REPLICATES, Aim, Draws, aim_at_point, aim_at_quantile

_FIRST_POINTS, _MOST_POINTS = 16, 2**14  # in each replicate
_MOST_DRAWN_NUMBERS = 2**25
_STANDARD_ERRORS = 2.5  # of the sampling, that count as its error

Rates = Callable[[Floats], tuple[PoissonSum, Floats]]
"""For rows of standard normal numbers: the statistic, and the rate of events only a signal has."""


class Averaged(NamedTuple):
    """The logarithms of both inclusive tails and their relative errors, for each point."""

    lower: Floats
    upper: Floats
    lower_error: Floats
    upper_error: Floats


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
        return total.mirrored() if self._mirrored else total, decisive

    def _sums(self, z: Floats) -> PoissonSum:
        return self._drawn(z)[0]

    def tails(self, points: Floats, seen: float = 0.0, upper: bool = False) -> Averaged:
        """The tails at nearby points. The upper one meets the tolerance only if asked for."""
        aim = aim_at_point(self._sums, self._draws.size, float(np.median(points)))
        # The draws serve the smaller tail. The other one is 1 minus the average of its complement.
        rare_above = bool(aim.centre @ aim.direction > 0)
        most = min(_MOST_POINTS, _MOST_DRAWN_NUMBERS // (REPLICATES * self._draws.size))
        step = int(np.clip(2**19 // (REPLICATES * (self._sums(aim.centre[None]).bins + 1)), 1, 64))
        sums = np.full((5, REPLICATES, len(points)), -np.inf)
        done, wanted = 0, _FIRST_POINTS
        while True:
            for z, log_weights in self._draws.around(aim, done, wanted, step):
                parts = self._weighted_tails(z, log_weights, points, seen, upper)
                parts = parts.reshape(5, -1, REPLICATES, len(points))
                sums = np.logaddexp(sums, _log_sum(parts, axis=1))
            done = wanted
            result, sampling = _estimate(sums - math.log(done), rare_above)
            needed = float(sampling[: 1 + upper].max()) / (0.7 * self._rtol)
            if not needed > 1 or 2 * done > most:
                return result
            wanted = done * (4 if needed > 3 and 4 * done <= most else 2)

    def _weighted_tails(
        self, z: Floats, log_weights: Floats, points: Floats, seen: float, upper: bool
    ) -> Floats:
        """Per draw: the lower tail, the upper, their complements and the error, as logarithms."""
        total, decisive = self._drawn(z)
        tilt = saddle_point(total, float(np.median(points)))
        tilted = Tilted(total, tilt, np.zeros(1), 0.3 * self._rtol)

        def measure() -> tuple[Floats, float]:
            lower, above, error = self._completed(tilted, decisive, points, seen)
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                complements = np.log(-np.expm1(np.minimum([lower, above], 0.0)))
                parts = np.array([lower, above, *complements, error]) + log_weights[:, None]
                totals = _log_sum(parts, axis=1)
                return parts, float(np.exp(totals[4] - totals[: 1 + upper]).max())

        return tilted.refined(measure)[0]

    def _completed(
        self, tilted: Tilted, decisive: Floats, points: Floats, seen: float
    ) -> tuple[Floats, Floats, Floats]:
        lower, upper, error = (part[:, 0] for part in tilted.at(points))
        if not (seen or decisive.any()):
            return lower, upper, error
        rates = decisive[:, None]
        if self._mirrored:
            return lower_tail_with_bottom_events(lower, rates), upper - rates, error - rates
        lower = lower_tail_with_top_events(lower, rates, seen)
        return lower, lower_tail_with_bottom_events(upper, rates), np.minimum(error - rates, lower)

    def quantile(self, level: float) -> Quantile | None:
        """Locate it with few draws, then measure it with many. None if it is at -infinity."""
        aim = aim_at_quantile(self._sums, self._draws.size, float(ndtri(level)))
        z, log_weights = next(self._draws.around(aim, 0, 2 * _FIRST_POINTS, 2 * _FIRST_POINTS))
        total, decisive = self._drawn(z)
        if self._mirrored and np.mean(np.exp(log_weights) * -np.expm1(-decisive)) >= level:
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
            lower = self._completed(tilted, decisive, points, 0.0)[0]
            return np.asarray(
                weights @ np.exp(lower) if level < 0.5 else 1 + weights @ np.expm1(lower)
            )

        law, levels = tilted.law, np.array([level])
        width = (law.high - law.low) / 1000
        found = bracket_levels(
            cdf, law, 0.0 + tilted.shift, levels, width, self._rtol * levels, near
        )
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
        for z, _ in self._draws.around(aim, 0, 4 * _FIRST_POINTS, _FIRST_POINTS):
            total, decisive = self._drawn(z)
            rows = bin_probabilities(total, np.zeros((1, len(z))), np.zeros(1), edges, 1e-2)
            masses.append(np.exp(-decisive) @ rows[:, 0] / len(z))
        return np.asarray(np.mean(masses, axis=0))


def _log_sum(logs: Floats, axis: int) -> Floats:
    top = np.maximum(logs.max(axis=axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis))


def _estimate(replicates: Floats, rare_above: bool) -> tuple[Averaged, Floats]:
    """Combine the replicates. Also gives the sampling part of the two relative errors."""
    means = _log_sum(replicates, axis=1) - math.log(REPLICATES)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        scatter = np.nan_to_num(np.exp(replicates - means[:, None]).std(axis=1, ddof=1))
        log_errors = np.log(scatter * (_STANDARD_ERRORS / math.sqrt(REPLICATES))) + means
        indirect = np.log(-np.expm1(np.minimum(means[2:4], 0.0)))
        use = np.array([[rare_above], [not rare_above]]) & (means[2:4] < math.log(0.9))
        tails = np.minimum(np.where(use, indirect, means[:2]), 0.0)
        sampling = np.nan_to_num(np.exp(np.where(use, log_errors[2:4], log_errors[:2]) - tails))
        errors = sampling + np.exp(means[4] - tails)
    return Averaged(tails[0], tails[1], errors[0], errors[1]), sampling
