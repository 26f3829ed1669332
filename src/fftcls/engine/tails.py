"""Tail probabilities from one tilted law, with more effort until they are precise enough."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from fftcls.arrays import Floats
from fftcls.engine.law import ERROR, MOST_NUMBERS, Law
from fftcls.engine.planning import EFFORTS, build_law
from fftcls.engine.sums import PoissonSum
from fftcls.engine.tilt import cumulant, tilted_rates

T = TypeVar("T")


class LogTails(NamedTuple):
    """Logarithms, of shape (rows, hypotheses, points). Ties count in both tails."""

    lower: Floats
    upper: Floats
    error: Floats  # absolute, of either tail


class Tilted:
    """A sum seen under `tilt`, giving the tails of `hypotheses`, which are tilts of it too.

    If X is a log-likelihood ratio, the hypothesis 0 is its denominator and 1 its numerator, so
    one transform serves both.
    """

    law: Law
    _errors: Floats  # of the law, at the latest points

    def __init__(self, total: PoissonSum, tilt: Floats, hypotheses: Floats, rtol: float) -> None:
        self._rtol, self._outside, self._level = rtol, 1e-3 * min(rtol, 1e-3), 0
        self._slopes = hypotheses - tilt[:, None]
        tilts = np.empty((len(tilt), len(hypotheses) + 1))
        tilts[:, 0], tilts[:, 1:] = tilt, hypotheses
        cumulants = cumulant(total, tilts)
        self._log_scale = (cumulants[:, :1] - cumulants[:, 1:])[..., None]
        self.shift = total.shift + float(tilt[0]) * total.sigma**2
        rates = tilted_rates(total, tilt)
        self._total = PoissonSum(total.weights, rates, total.origin, 0.0, total.sigma)
        self.law = build_law(self._total, self._slopes, self._outside, EFFORTS[0])

    def log_scale(self, points: Floats) -> Floats:
        """The density of each hypothesis over the tilted one."""
        return self._log_scale + self._slopes[..., None] * points

    def at(self, points: Floats) -> LogTails:
        values = np.maximum(self.law.tail(points - self.shift, np.ones(len(points))), 0.0)
        self._errors = values[ERROR]
        values[1] += values[0]
        with np.errstate(divide="ignore"):
            beyond, with_ties, error = np.log(values) + self.log_scale(points)
            near = np.minimum(with_ties, 0.0)
            far = np.log(-np.expm1(np.minimum(beyond, 0.0)))
        lower = self._slopes[..., None] >= 0
        return LogTails(np.where(lower, near, far), np.where(lower, far, near), error)

    def refined(self, measure: Callable[[], tuple[T, float]]) -> tuple[T, float]:
        """Repeat `measure`, which gives a value and its relative error, until that is small.

        If no effort is enough, the best attempt is returned with its error.
        """
        best = latest = measure()
        while not latest[1] <= self._rtol and self._improve(latest[1]):
            latest = measure()
            best = latest if not latest[1] > best[1] else best
        return best

    def _improve(self, error: float) -> bool:
        if self._level + 1 == len(EFFORTS):
            return False
        effort = EFFORTS[self._level + 1]
        rows = len(self._slopes)
        if rows * effort.frequencies > MOST_NUMBERS:
            return False
        self._level += 1
        # What may be neglected depends on how small the tail turned out under this tilt.
        allowed = float(self._errors.mean(axis=0).max()) * self._rtol / min(error, 1e3)
        self._outside = max(min(0.5 * self._outside, allowed / 100), 1e-40)
        most = MOST_NUMBERS // (4 * rows)
        effort = effort._replace(listed=min(effort.listed, most), heavy=min(effort.heavy, most))
        self.law = build_law(self._total, self._slopes, self._outside, effort)
        return True
