"""A distribution held as a list of outcomes, for when single outcomes carry real probability.

With the values v_j in ascending order and their probabilities p_j, the integral I of
`distribution` is

    I(y) = exp(-r y) sum_{v_j < y} p_j exp(r v_j)        for a slope r >= 0

and likewise over v_j > y for r < 0. The running sums are stored, so a point takes one look-up.
"""

from __future__ import annotations

import numpy as np

from fftcls.arrays import Floats, Indices
from fftcls.engine.distribution import TailSums
from fftcls.engine.enumeration import Outcomes
from fftcls.engine.floating_point import ROUND_OFF

# Derived: exp of minus this, times a probability of 1e-90, is still a normal double.
_LARGEST_PLAIN_EXPONENT = 500


class Discrete:
    """A `Distribution` of separate outcomes. Points within `tie_distance` of one tie with it."""

    continuous = False

    def __init__(self, outcomes: Outcomes, slopes: Floats, tie_distance: float) -> None:
        self.outcomes = outcomes
        self.values, self.probabilities = outcomes.values, outcomes.probabilities
        self.tie_distance = tie_distance
        self.low, self.high = float(self.values[0]), float(self.values[-1])
        self.cost = 4 * slopes.size
        self.from_below = (slopes >= 0)[..., None]
        self._slopes, self._all_from_below = slopes[..., None], bool(self.from_below.all())
        self.lost = np.full((len(slopes), 1, 1), outcomes.lost)
        if outcomes.lost and len(slopes) > 1:  # that is a mean, and each row needs its own
            self.lost = np.abs(1 - self.probabilities.sum(axis=1))[:, None, None] + ROUND_OFF
        self._log_sums = self._log_running_sums()
        # Where the sums of each row and slope begin, in the flattened array.
        self._starts = (len(self.values) + 1) * np.arange(slopes.size).reshape(*slopes.shape, 1)

    def _log_running_sums(self) -> Floats:
        """Of p exp(r v) over 0, 1, 2, ... outcomes, from the end at which exp(r v) is smallest."""
        exponents, probabilities = self._slopes * self.values, self.probabilities[:, None]
        if not self._all_from_below:
            exponents = np.where(self.from_below, exponents, exponents[..., ::-1])
            probabilities = np.where(self.from_below, probabilities, probabilities[..., ::-1])
        logs = np.full((*exponents.shape[:2], len(self.values) + 1), -np.inf)
        with np.errstate(divide="ignore"):
            if np.abs(exponents).max() < _LARGEST_PLAIN_EXPONENT:
                np.log(np.cumsum(probabilities * np.exp(exponents), axis=2), out=logs[..., 1:])
            else:
                np.logaddexp.accumulate(np.log(probabilities) + exponents, 2, out=logs[..., 1:])
        return logs

    def sum_outside(self, first: Indices, last: Indices, points: Floats) -> Floats:
        """Sum p exp(r (v - point)) before the outcome `first` if r >= 0, else from `last` on."""
        taken = first
        if not self._all_from_below:
            taken = np.where(self.from_below, first, len(self.values) - last)
        logs = self._log_sums.take(self._starts + taken)
        return np.asarray(np.exp(logs - self._slopes * points))

    def integral(self, points: Floats, shares: Floats) -> Floats:
        first = self.values.searchsorted(points)
        return self.sum_outside(first, first, points)

    def tail(self, points: Floats, shares: Floats) -> TailSums:
        # The outcomes from `first` up to `last` tie with a point.
        first = self.values.searchsorted(points - self.tie_distance)
        last = self.values.searchsorted(points + self.tie_distance, "right")
        beyond = self.sum_outside(first, last, points)
        tie = np.zeros(beyond.shape)
        error = tie + self.lost
        for rank in range(int((last - first).max(initial=0))):
            tied = np.flatnonzero(last - first > rank)
            tie[..., tied] += self.probabilities[:, None, first[tied] + rank]
        return TailSums(beyond, tie, error, error)
