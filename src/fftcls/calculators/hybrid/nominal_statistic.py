"""The statistic of `hybrid`, whose weights are nominal and whose rates are drawn.

    X = ln Q - ln Q_obs = sum_i w_i (N_i - n_i)        N_i Poisson with the rate lambda_i(z)

n_i are the data, w_i = ln(1 + mu s_i / b_i), and z is a draw from the priors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fftcls.adapter import NegativeYieldError, log_ratios
from fftcls.arrays import Floats
from fftcls.calculators.hybrid.drawn_rates import DrawnRates
from fftcls.engine.compound_poisson import CompoundPoisson, equal_groups
from fftcls.engine.infinite_weights import InfiniteWeightEvents
from fftcls.likelihood.compiled import Likelihood


class Conditional(NamedTuple):
    """The statistic for each draw."""

    finite: CompoundPoisson  # a row for each
    infinite: InfiniteWeightEvents  # with a column of rates


class NominalStatistic:
    """X, for any rates. Bins of equal weight are merged."""

    def __init__(self, likelihood: Likelihood, mu: float, background: Floats, signal: Floats):
        exposure = likelihood.exposure
        self._size = len(exposure)
        observed = likelihood.observed
        origin = np.rint(background * exposure) if observed is None else observed.counts
        used = (exposure > 0) | (origin > 0)
        weights = log_ratios(np.where(used, background, 0.0), np.where(used, signal, 0.0))
        if (weights == -np.inf).any():
            raise NegativeYieldError(
                f"{likelihood.bin_name(int(np.argmin(weights)))}: at mu = {mu:g} the signal "
                "cancels the background. Test a smaller mu."
            )
        self._infinite_bins = np.flatnonzero(weights == np.inf)
        self.seen = float(origin[self._infinite_bins].sum())  # events of infinite weight

        finite = np.flatnonzero(np.isfinite(weights) & (weights != 0))
        order, self._first = equal_groups(weights[finite])
        self._bins = finite[order]
        merged_weights = weights[self._bins][self._first]
        merged_origin = np.add.reduceat(origin[self._bins], self._first)
        # The events of an unbinned channel have no rate, and only move the observed value.
        self._random = random = np.add.reduceat(exposure[self._bins], self._first) > 0
        self._weights, self._origin = merged_weights[None, random], merged_origin[None, random]
        self._shift = -float(merged_weights[~random] @ merged_origin[~random])

        total_signal = float(signal[exposure > 0] @ exposure[exposure > 0])
        self.q_at_origin = 2 * (total_signal - float(weights[finite] @ origin[finite]))

    def at(self, rates: Floats) -> Conditional:
        """For rows of expected counts."""
        merged = rates.take(self._bins, axis=1)
        if len(self._first) < len(self._bins):
            merged = np.add.reduceat(merged, self._first, axis=1)
        if not self._random.all():
            merged = merged[:, self._random]
        infinite = rates[:, self._infinite_bins].sum(axis=1, keepdims=True)
        return Conditional(
            CompoundPoisson(self._weights, merged, self._origin, self._shift),
            InfiniteWeightEvents(infinite, positive=True),
        )

    def per_bin(self, per_term: Floats) -> Floats:
        """Give each bin the number of the term that it was merged into, or 0 if it is in none."""
        merged, result = np.zeros(len(self._first)), np.zeros(self._size)
        merged[self._random] = per_term
        result[self._bins] = np.repeat(merged, np.diff(self._first, append=len(self._bins)))
        return result


class DrawnStatistic(NamedTuple):
    """X as a function of z, if the signal has the strength `mu`. If `mirrored`, it is -X."""

    nominal: NominalStatistic
    rates: DrawnRates
    mu: float
    mirrored: bool

    def at(self, z: Floats) -> Conditional:
        """For rows of standard normal numbers, one number for each prior."""
        finite, infinite = conditional = self.nominal.at(self.rates.at(self.mu, z))
        return Conditional(finite.mirrored(), infinite.mirrored()) if self.mirrored else conditional

    def rate_gradient(self, centre: Floats, factors: Floats) -> Floats:
        """That of the sum of the finite terms' rates times `factors`, at z = `centre`."""
        return self.rates.gradient(self.mu, centre, self.nominal.per_bin(factors))
