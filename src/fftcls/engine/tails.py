"""Tail probabilities from one tilted law, with more effort until they are precise enough."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from fftcls.arrays import Floats
from fftcls.engine.law import Law
from fftcls.engine.planning import EFFORTS, build_law
from fftcls.engine.sums import PoissonSum
from fftcls.engine.tilt import cumulant, tilted_rates

T = TypeVar("T")
_MOST_NUMBERS = 2**23  # in one array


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
        step = max(1, _MOST_NUMBERS // (4 * self.law.cost))
        parts = [
            self.law.tail(points[at : at + step] - self.shift) for at in range(0, len(points), step)
        ]
        values = np.maximum(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=3), 0.0)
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
        if rows * effort.frequencies > _MOST_NUMBERS:
            return False
        self._level += 1
        self._outside *= max(0.3 * self._rtol / error, 1e-6) if error < 1 else 1e-6
        self._outside = max(self._outside, 1e-40)
        most = _MOST_NUMBERS // (4 * rows)
        effort = effort._replace(listed=min(effort.listed, most), heavy=min(effort.heavy, most))
        self.law = build_law(self._total, self._slopes, self._outside, effort)
        return True
