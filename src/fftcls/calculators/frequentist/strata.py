"""Intervals (strata) of the linear statistic S: their exact probabilities, and toys within them.

The strata are quantiles of the distribution that the toys are thrown from (`proposal`), so that
each fills at the same pace.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices
from fftcls.calculators.frequentist.linear_statistic import LinearStatistic, tilt_near_anchor
from fftcls.calculators.frequentist.proposal import Proposal
from fftcls.calculators.pseudo_experiments.hypotheses import Hypothesis, Toys
from fftcls.engine.tails import Tilted

# These choices change how many fits it takes, and not the answer.
_THROWS_FOR_EDGES = 25  # for each stratum
_CHUNK_VALUES = 500_000  # counts and measurements that are thrown at a time
_CENTRE = 1.0  # the range of S about 0 in which the transform must meet its tolerance
_LARGEST_EXPONENT = 200.0


class Thrown(NamedTuple):
    """Toys, and where they lie."""

    toys: Toys
    values: Floats  # S
    strata: Indices
    log_proposal: Floats  # ln of the proposal's density over that of the first hypothesis


class StratumProbabilities(NamedTuple):
    """The probability of each stratum is `values * exp(log_unit)`, so that none underflows."""

    values: Floats
    log_unit: float
    edge_errors: Floats  # of the tail probability at each edge, in the same unit


class Strata(ABC):
    """`count` quantiles of a proposal. Densities are relative to the hypothesis `reference`."""

    def __init__(self, reference: Hypothesis, count: int, rng: np.random.Generator) -> None:
        self.reference, self.count, self._rng = reference, count, rng
        self.numbers = len(reference.rates) + len(reference.means)  # in one toy
        self._chunk = max(_CHUNK_VALUES // self.numbers, 1)
        values = np.empty(0)
        while (missing := _THROWS_FOR_EDGES * count - len(values)) > 0:
            values = np.append(values, self._throw(min(missing, self._chunk))[1])
        self.edges = np.sort(values)[_THROWS_FOR_EDGES::_THROWS_FOR_EDGES]

    @abstractmethod
    def _throw(self, count: int) -> tuple[Toys, Floats]:
        """Toys from the proposal, and the values that sort them into strata."""

    @abstractmethod
    def _log_proposal(self, toys: Toys, values: Floats) -> Floats:
        """ln of the proposal's density over that of the reference."""

    @abstractmethod
    def probabilities(self, hypothesis: Hypothesis, rtol: float) -> StratumProbabilities: ...

    def throw(self, wanted: Indices) -> Thrown:
        """So many toys in each stratum. Those that fall into a full one are thrown away."""
        missing = wanted.copy()
        kept_toys, kept_values = [], []
        while missing.any():
            toys, values = self._throw(min((int(missing.max()) + 3) * self.count, self._chunk))
            strata = np.searchsorted(self.edges, values)
            shuffled = self._rng.permutation(len(values))  # they come sorted by component
            order = shuffled[np.argsort(strata[shuffled], kind="stable")]
            ordered = strata[order]
            place_in_stratum = np.arange(len(order)) - np.searchsorted(ordered, ordered)
            rows = order[place_in_stratum < missing[ordered]]
            missing -= np.bincount(strata[rows], minlength=self.count)
            kept_toys.append(toys.take(rows))
            kept_values.append(values[rows])
        toys, values = Toys.joined(kept_toys), np.concatenate(kept_values)
        strata = np.searchsorted(self.edges, values)
        return Thrown(toys, values, strata, self._log_proposal(toys, values))

    def log_weights(self, hypothesis: Hypothesis, thrown: Thrown) -> Floats:
        """ln(p_h / proposal) of each toy."""
        return hypothesis.log_ratio(self.reference, thrown.toys) - thrown.log_proposal


class LinearStrata(Strata):
    """Strata of `statistic`, for toys that stand for any of the `hypotheses`."""

    def __init__(
        self,
        statistic: LinearStatistic,
        hypotheses: Sequence[Hypothesis],
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self.statistic, self._proposal = statistic, Proposal(statistic, hypotheses)
        super().__init__(hypotheses[0], count, rng)

    def probabilities(self, hypothesis: Hypothesis, rtol: float) -> StratumProbabilities:
        """From one transform, tilted so that it is precise near S = 0."""
        distribution = self.statistic.distribution(hypothesis)
        tilt = tilt_near_anchor(distribution)
        tilted = Tilted(distribution, np.array([tilt]), np.zeros(1), rtol)
        nearest = int(np.argmin(np.abs(self.edges)))
        central = np.abs(self.edges - self.edges[nearest]) <= _CENTRE

        def measure() -> tuple[tuple[Floats, Floats, float], float]:
            # The tail on the anchor's side of the bulk is the one that may be very small.
            tails = tilted.at(self.edges)
            log_tails = (tails.upper if tilt > 0 else tails.lower)[0, 0]
            log_unit = float(np.median(log_tails[central]))
            values, errors = (
                np.exp(np.minimum(logs - log_unit, _LARGEST_EXPONENT))
                for logs in (log_tails, tails.error[0, 0])
            )
            return (values, errors, log_unit), float(np.median(errors[central]))

        (tails, errors, log_unit), _ = tilted.refined(measure)
        from_the_end = slice(None, None, -1 if tilt > 0 else 1)
        everything = math.exp(min(-log_unit, _LARGEST_EXPONENT))
        cumulative = np.maximum.accumulate(np.minimum(tails[from_the_end], everything))
        values = np.diff(cumulative, prepend=0.0, append=everything)[from_the_end]
        return StratumProbabilities(values, log_unit, errors)

    def _throw(self, count: int) -> tuple[Toys, Floats]:
        return self._proposal.throw(count, self._rng)

    def _log_proposal(self, toys: Toys, values: Floats) -> Floats:
        return self._proposal.log_density(toys, values)
