"""Fully specified hypotheses, and the pseudo-experiments (toys) that are thrown from them.

With mu and all nuisance parameters fixed, an experiment consists of independent numbers:

    n_i ~ Poisson(lambda_i)         the bins, followed by the Poisson constraints
    a_k ~ Normal(theta_k, sigma_k)  the auxiliary measurements of the normal constraints

The log-likelihood ratio of two such hypotheses, 1 and 0, is linear in those numbers:

    T = sum_i n_i ln(lambda_1i / lambda_0i) + sum_k a_k (theta_1k - theta_0k) / sigma_k^2 + const.

The one exception is a constraint with different widths on its two sides.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.fitting.rows import joined, taken
from fftcls.likelihood.compiled import Dataset, Likelihood
from fftcls.likelihood.terms import NO_YIELD

# Calibrated, for speed alone: with so many bins and so few events in each, events are thrown.
_MANY_BINS, _SPARSE_RATE = 256, 0.2


class Toys(NamedTuple):
    """One row for each toy."""

    counts: Floats  # n
    measurements: Floats  # a

    @property
    def size(self) -> int:
        return len(self.counts)

    def take(self, rows: Indices | Mask | slice) -> Toys:
        return taken(self, rows)

    @staticmethod
    def joined(parts: Sequence[Toys]) -> Toys:
        return joined(parts)

    @staticmethod
    def of(likelihood: Likelihood, data: Dataset) -> Toys:
        """One dataset, or rows of them, in this form."""
        counts, aux = np.atleast_2d(data.counts), np.atleast_2d(data.aux)
        return Toys(np.hstack([counts, aux[:, likelihood.poisson]]), aux[:, likelihood.normal])

    def as_dataset(self, likelihood: Likelihood) -> Dataset:
        """The form that fits take."""
        bins = len(likelihood.exposure)
        aux = np.full((self.size, len(likelihood.names)), np.nan)
        aux[:, likelihood.normal] = self.measurements
        aux[:, likelihood.poisson] = self.counts[:, bins:]
        return Dataset(self.counts[:, :bins], aux)


class Hypothesis(NamedTuple):
    """What is expected of an experiment."""

    rates: Floats  # lambda
    means: Floats  # theta, of the normally constrained parameters
    # The constraints' widths where the parameter lies below its measurement, and above it.
    sigma_down: Floats
    sigma_up: Floats

    @staticmethod
    def at(likelihood: Likelihood, mu: float, theta: Floats) -> Hypothesis:
        expected = Toys.of(likelihood, likelihood.asimov(mu, theta))
        constraints = likelihood.constraints
        rates = np.maximum(expected.counts[0], 0.0)  # a fit ends at a yield of 0 up to rounding
        return Hypothesis(
            rates, expected.measurements[0], constraints.sigma_down, constraints.sigma_up
        )

    def asimov(self) -> Toys:
        """The experiment in which everything comes out as expected."""
        return Toys(self.rates[None], self.means[None])

    def throw(self, count: int, rng: np.random.Generator) -> Toys:
        counts = _poisson_counts(self.rates, count, rng)
        deviates = rng.standard_normal((count, len(self.means)))
        down, up = self.sigma_down, self.sigma_up
        if np.array_equal(down, up):
            deviates *= up
            deviates += self.means
            return Toys(counts, deviates)
        # The density is continuous at its mode, so each side's share goes as its width.
        parameter_is_above = rng.random(deviates.shape) * (down + up) < up
        return Toys(counts, self.means + np.abs(deviates) * np.where(parameter_is_above, -up, down))

    def log_ratio(self, other: Hypothesis, toys: Toys) -> Floats:
        """T: the logarithm of each toy's probability here over that under `other`."""
        if other is self:
            return np.zeros(toys.size)
        weights = np.log((self.rates + NO_YIELD) / (other.rates + NO_YIELD))
        of_counts = toys.counts @ weights - float((self.rates - other.rates).sum())
        if np.array_equal(self.sigma_down, self.sigma_up):  # then the squares cancel
            slopes = (self.means - other.means) / self.sigma_up**2
            midway = (self.means + other.means) / 2
            return np.asarray(of_counts + (toys.measurements @ slopes - midway @ slopes))
        return np.asarray(of_counts + other._penalty(toys) - self._penalty(toys))

    def distance(self, other: Hypothesis) -> float:
        """In standard deviations: the root of the difference between their means of T."""
        here, there = (float(self.log_ratio(other, each.asimov())[0]) for each in (self, other))
        return math.sqrt(abs(here - there))

    def _penalty(self, toys: Toys) -> Floats:
        offsets = self.means - toys.measurements
        pulls = offsets / np.where(offsets > 0, self.sigma_up, self.sigma_down)
        return np.asarray(0.5 * np.vecdot(pulls, pulls))


def _poisson_counts(rates: Floats, toys: int, rng: np.random.Generator) -> Floats:
    """Where most stay 0, each bin's events of all toys are thrown at once, and dealt at random."""
    bins = len(rates)
    if bins < _MANY_BINS or not rates.mean() < _SPARSE_RATE:
        return rng.poisson(rates, (toys, bins)).astype(float)
    counts = np.zeros((toys, bins))
    of_events = np.repeat(np.arange(bins), rng.poisson(toys * rates))
    rows = rng.integers(max(toys, 1), size=len(of_events))
    np.add.at(counts.ravel(), rows * bins + of_events, 1.0)
    return counts
