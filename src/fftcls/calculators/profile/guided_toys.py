"""A tail of the profile likelihood ratio q, as a correction to that of a linear statistic S.

    P(q >= threshold) = P(S >= s) + sum_i W_i [ (q_i >= threshold) - (S_i >= s) ]

The transform gives the first term. s is where q passes its threshold, so that the sum has only the
few toys on which q and S disagree. A pool of M toys is thrown, which costs little, and toy i is
fitted with a probability pi_i that is high near s. Its weight is

    W_i = p(x_i) / (M pi_i proposal(x_i))

as in the estimator of Horvitz and Thompson. The variance is the sum of W_i^2 over the toys that
disagree, or over those that are expected to from the scatter of q about S, if that is more.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fftcls.arrays import Floats, Indices
from fftcls.calculators.frequentist.guides import Guide
from fftcls.calculators.frequentist.linear_statistic import BLUR, tilt_near_anchor
from fftcls.calculators.frequentist.proposal import Proposal
from fftcls.calculators.frequentist.stratified_toys import ToyStatistics
from fftcls.calculators.pseudo_experiments.hypotheses import Hypothesis
from fftcls.calculators.pseudo_experiments.toy_fits import TIE, Side
from fftcls.engine.floating_point import LOWEST_LOG
from fftcls.engine.tails import Tilted

# All chosen. They change how many fits it takes and the error, and not what is estimated.
_POOL, _LEAST_POOL, _POOL_VALUES = 1500, 64, 20_000_000  # toys; and their counts and measurements
# The range of S that is fitted most: at first, and then in scatters, within these ends.
_FIRST_WIDTH, _WIDTH_PER_SCATTER, _WIDTHS = 0.25, 2.0, (0.1, 0.7)
_FALL_OFF = 1.25  # pi goes as the weight times (1 + (S - s)^2 / width^2) to minus this power
_NEAR, _LEAST_FOR_A_LINE, _LEAST_SLOPE = 0.5, 8, 0.2  # for the scatter
_TRANSFORM_RTOL = 0.005
_LARGEST_LOG_WEIGHT = 100.0
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread the fitted toys evenly along S
_LOGISTIC_SPREAD = math.pi / math.sqrt(3)


class Tail(NamedTuple):
    """Weights are relative to the tail probability."""

    log_value: float
    weights: Floats  # W of each fitted toy
    disagrees: Floats  # 1 or 0
    expected: Floats  # the chance of that
    unresolved: float  # the weight of the pool between the two fitted toys around s

    def less(self, other: Tail, power: float) -> Tail:
        """With the weights that give the error of `self / other**power`, for the same toys."""
        unresolved = self.unresolved - power * other.unresolved
        return self._replace(weights=self.weights - power * other.weights, unresolved=unresolved)

    @property
    def variance(self) -> float:
        squares = self.weights**2
        return float(
            max(squares @ self.disagrees, squares @ self.expected) + self.unresolved**2 / 6
        )


class GuidedToys:
    """The toys of one guide, in the order of S."""

    def __init__(self, guide: Guide, rng: np.random.Generator) -> None:
        self.guide, self._proposal = guide, Proposal(guide.statistic, guide.hypotheses)
        numbers = len(guide.hypotheses[0].rates) + len(guide.hypotheses[0].means)
        count = min(max(_POOL_VALUES // numbers, _LEAST_POOL), _POOL)
        toys, values = self._proposal.throw(count, rng)
        self._pool, self._order = toys, np.argsort(values)  # the toys stay as they were thrown
        self._values = values[self._order]
        self._log_proposal = self._proposal.log_density(toys, values)
        self._draws = (rng.random() + _GOLDEN * np.arange(count)) % 1.0
        self._unfitted: dict[int, _WithoutFits] = {}  # by the identity of the hypothesis
        self._centre, self._width = 0.0, _FIRST_WIDTH  # s, and the range around it

    def start(self, fitted: ToyStatistics, count: int) -> None:
        """Fit about `count` toys, and forget any earlier fits."""
        self._fitted = fitted
        self._rows: Indices = np.empty(0, np.intp)
        self._chances = np.zeros(len(self._values))  # pi
        self.grow(count)

    @property
    def size(self) -> int:
        return len(self._rows)

    def grow(self, count: int) -> None:
        """Fit up to about `count` more."""
        weights = sum(self._under(each).weights(self._centre) for each in self.guide.hypotheses)
        shares = weights * (1 + ((self._values - self._centre) / self._width) ** 2) ** -_FALL_OFF
        before = self._chances
        self._chances = np.minimum(before + count * shares / shares.sum(), 1.0)
        if len(new := np.flatnonzero((before <= self._draws) & (self._draws < self._chances))):
            self._fitted.add(self._pool.take(self._order[new]))
            self._rows = np.append(self._rows, new)

    def statistic(self, mu: float) -> Floats:
        """q of the fitted toys. One whose fit failed is NaN, and is left to S."""
        return self._fitted.statistic(mu, Side.BELOW)

    def centre_on_quantile(self, hypothesis: Hypothesis, level: float) -> None:
        """Put s where S has the tail `level`, as far as the pool tells."""
        log_weights = self._under(hypothesis).log_weights
        below = np.cumsum(np.exp(log_weights - log_weights.max()))
        self._centre = float(np.interp(1 - level, below / below[-1], self._values))

    def centre_on(self, q: Floats, threshold: float) -> None:
        """Move s, as little as it takes, to where the fewest toys disagree."""
        order = np.argsort(self._rows)
        rows, sides = self._rows[order], np.nan_to_num(np.sign(q[order] - threshold + TIE))
        failing = int(np.argmin(np.append(0.0, np.cumsum(sides / self._chances[rows]))))
        edges = np.concatenate([[-np.inf], self._values[rows], [np.inf]])
        below, above = edges[failing : failing + 2]
        self._centre = float(min(max(self._centre, np.nextafter(below, np.inf)), above))

    def quantile(self, hypothesis: Hypothesis, q: Floats, level: float) -> float:
        """The threshold at which the tail is `level`."""
        unfitted, known = self._under(hypothesis), np.flatnonzero(~np.isnan(q))
        known = known[np.argsort(-q[known])]
        rows = self._rows[known]
        weights = unfitted.weights(self._centre)[rows] / self._chances[rows]
        factors = 1 + np.cumsum(weights) - weights @ (self._values[rows] >= self._centre)
        place = int(np.searchsorted(factors * math.exp(unfitted.log_tail(self._centre)), level))
        return float(q[known[min(place, len(known) - 1)]])

    def tail(self, hypothesis: Hypothesis, q: Floats, threshold: float) -> Tail:
        unfitted, rows = self._under(hypothesis), self._rows
        of_pool, offsets = unfitted.weights(self._centre), self._values[rows] - self._centre
        weights = of_pool[rows] / self._chances[rows]
        differences = (1.0 * (q >= threshold - TIE) - (offsets >= 0)) * ~np.isnan(q)
        # Toys of a large weight can overshoot. The error then shows that the value means little.
        factor = max(1 + float(weights @ differences), 0.1)

        scatter = _scatter(offsets, q)
        self._width = min(max(_WIDTH_PER_SCATTER * scatter, _WIDTHS[0]), _WIDTHS[1])
        below = rows.max(where=offsets < 0, initial=0)
        above = rows.min(where=offsets >= 0, initial=len(of_pool))
        return Tail(
            log_value=unfitted.log_tail(self._centre) + math.log(factor),
            weights=weights / factor,
            disagrees=np.abs(differences),
            expected=expit(-_LOGISTIC_SPREAD * np.abs(offsets) / scatter),
            unresolved=float(of_pool[below : above + 1].sum()) / factor,
        )

    def _under(self, hypothesis: Hypothesis) -> _WithoutFits:
        if id(hypothesis) not in self._unfitted:
            log_ratio = hypothesis.log_ratio(self._proposal.reference, self._pool)
            log_weights = (log_ratio - self._log_proposal)[self._order] - math.log(len(log_ratio))
            self._unfitted[id(hypothesis)] = _WithoutFits(self.guide, hypothesis, log_weights)
        return self._unfitted[id(hypothesis)]


class _WithoutFits:
    """What is known without fits under one hypothesis: the pool's weights, and the tail of S."""

    def __init__(self, guide: Guide, hypothesis: Hypothesis, log_weights: Floats) -> None:
        self.hypothesis, self.log_weights = hypothesis, log_weights
        distribution = guide.statistic.distribution(hypothesis)
        tilt = np.array([tilt_near_anchor(distribution)])
        self._tilted = Tilted(distribution, tilt, np.zeros(1), _TRANSFORM_RTOL)
        self._log_tails: dict[float, float] = {}

    def log_tail(self, point: float) -> float:
        def measure() -> tuple[float, float]:
            [tails] = self._tilted.at_point(point)
            return max(float(tails.upper), LOWEST_LOG), float(tails.upper_rel_error)

        if point not in self._log_tails:
            self._log_tails[point] = self._tilted.refined(measure)[0]
        return self._log_tails[point]

    def weights(self, point: float) -> Floats:
        """Over the tail at `point`."""
        return np.exp(np.minimum(self.log_weights - self.log_tail(point), _LARGEST_LOG_WEIGHT))


def _scatter(offsets: Floats, q: Floats) -> float:
    """That of the root of q about a line in S, near s and in units of S."""
    near = (np.abs(offsets) < _NEAR) & np.isfinite(q)
    if np.count_nonzero(near) < _LEAST_FOR_A_LINE:
        return BLUR
    x, y = offsets[near] - offsets[near].mean(), np.sqrt(q[near])
    slope = max(float(x @ y) / float(x @ x), _LEAST_SLOPE)
    return max(float(np.std(y - slope * x)) / slope, BLUR)
