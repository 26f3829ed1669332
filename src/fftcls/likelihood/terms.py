"""The terms of -ln L: Poisson counts, and the constraints on parameters.

    a bin, or a Poisson constraint:   m - n - n ln(m / n)
    a normal constraint:              (theta - a)^2 / (2 sigma^2)

n is the count and m its mean: exposure times the yield, or scale times the parameter. a is the
auxiliary measurement, and sigma may differ on its two sides. Each term is zero where the
expectation equals the measurement, so their sum is measured from the saturated model.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.model.parts import Normal, Parameter, Poisson

NO_YIELD = 1e-40
"""Added to every mean, so that events where nothing can be expected add a constant to -ln L."""


class TwoDerivatives(NamedTuple):
    first: Floats
    second: Floats


class Counts:
    """Rows of Poisson counts. Their -ln L is measured from that of means equal to the counts."""

    def __init__(self, counts: Floats, exposure: Floats) -> None:
        self.counts, self._exposure = counts, exposure
        self._seen = np.sign(counts)  # 1 in a bin with events
        self._weights = counts + (1.0 - self._seen)  # the count, or 1 in an empty bin
        self._exposed = self._idle = None  # idle bins were dropped, and have no term
        if np.count_nonzero(exposure) < exposure.size:
            self._exposed = exposure > 0
            self._idle = ~self._exposed & (counts == 0)
            exposure = np.where(self._exposed, exposure, 1.0)
        self._per_count = exposure / self._weights

    @property
    def least(self) -> float:
        """The smallest count that is not zero, if that is below one."""
        return min(float(self._weights.min()), 1.0)

    def _positive(self, means: Floats) -> Floats:
        means = means + NO_YIELD
        return means if self._idle is None else np.where(self._idle, 1.0, means)

    def value(self, means: Floats) -> Floats:
        """NaN where a mean is negative."""
        # From one rounded ratio, the two parts cancel exactly, even for 1e12 events.
        ratio = self._positive(means) * self._per_count
        linear = ratio if self._exposed is None else ratio * self._exposed
        total: Floats = np.vecdot(linear - self._seen - self._seen * np.log(ratio), self._weights)
        return total

    def relative_change(self, before: Floats, after: Floats) -> Floats:
        """Per row, the largest among the means whose count is not zero."""
        change: Floats = np.abs(self._seen * (after - before) / self._positive(before)).max(axis=1)
        return change

    def derivatives(self, means: Floats) -> TwoDerivatives:
        means = self._positive(means)
        ratio = self.counts / means
        return TwoDerivatives(self._exposure - ratio, ratio / means)


class Constraints:
    """The auxiliary measurements of the floating parameters."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        found = list(enumerate(parameter.constraint for parameter in parameters))
        normal = {i: c for i, c in found if isinstance(c, Normal)}
        poisson = {i: c for i, c in found if isinstance(c, Poisson)}
        self.normal = np.array(list(normal), np.intp)
        self.poisson = np.array(list(poisson), np.intp)
        self.free = np.array([i for i, c in found if c is None], np.intp)
        self.sigma_down = np.array([c.sigma for c in normal.values()], float)
        self.sigma_up = np.array([c.sigma_up or c.sigma for c in normal.values()], float)
        self.poisson_scale = np.array([c.scale for c in poisson.values()], float)
        self.nominal = np.full(len(parameters), np.nan)
        self.nominal[self.normal] = [c.mean for c in normal.values()]
        self.nominal[self.poisson] = [c.count for c in poisson.values()]
        # 1 / sigma^2 on either side, over a whole point, with zeros for all other parameters.
        self.below, self.above = np.zeros((2, len(parameters) + 1))
        self.below[self.normal], self.above[self.normal] = self.sigma_down**-2, self.sigma_up**-2
        self.two_sided = bool((self.below != self.above).any())

    def of_datasets(self, aux: Floats) -> Constraints:
        """Those that hold for these rows of measurements. They differ only in `family.py`."""
        return self


class Measurements:
    """Rows of auxiliary measurements, and their -ln L."""

    def __init__(self, constraints: Constraints, aux: Floats) -> None:
        self._constraints = constraints = constraints.of_datasets(aux)
        self._means = np.zeros((len(aux), aux.shape[1] + 1))
        np.copyto(self._means[:, :-1], aux, where=constraints.below[..., :-1] > 0)
        self.poisson = None
        if len(constraints.poisson):
            self.poisson = Counts(aux[:, constraints.poisson], constraints.poisson_scale)

    def _distance(self, points: Floats) -> tuple[Floats, Floats]:
        distance, constraints = points - self._means, self._constraints
        if constraints.two_sided:
            return distance, np.where(distance > 0, constraints.above, constraints.below)
        return distance, constraints.below

    def value(self, points: Floats) -> Floats:
        distance, precision = self._distance(points)
        total: Floats = 0.5 * np.vecdot(distance * precision, distance)
        if self.poisson is not None:
            total += self.poisson.value(points[..., self._constraints.poisson])
        return total

    def derivatives(self, points: Floats) -> TwoDerivatives:
        """The gradient and the diagonal of the Hessian, which has nothing else."""
        distance, precision = self._distance(points)
        first, second = distance * precision, np.empty(distance.shape)
        second[:] = precision
        if self.poisson is not None:
            index = self._constraints.poisson
            first[:, index], second[:, index] = self.poisson.derivatives(points[:, index])
        return TwoDerivatives(first, second)
