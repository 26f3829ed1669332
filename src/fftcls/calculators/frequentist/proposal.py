"""The distribution that guided toys are thrown from: the hypotheses h, each under several tilts c.

    proposal(x) = sum_h sum_c share_c * p_h(x) * exp(c S(x) - K_h(c))

Most of it lies near S = 0, where the profile likelihood ratio passes its threshold, however far
out in a tail that is. The rest reaches back to the bulk of each hypothesis. The weight
p_h(x) / proposal(x) makes a toy stand for any hypothesis h exactly.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.calculators.frequentist.linear_statistic import LinearStatistic, tilt_near_anchor
from fftcls.calculators.pseudo_experiments.hypotheses import Hypothesis, Toys
from fftcls.engine.tilt import cumulant

# These choices change how many fits it takes, and not the answer.
_TILT_FRACTIONS = np.array([1.0, 2 / 3, 1 / 3, 0.0])  # of the way from the bulk to the anchor
_TILT_SHARES = np.array([0.7, 0.1, 0.1, 0.1])


class _Component(NamedTuple):
    hypothesis: Hypothesis
    tilt: float
    share: float
    cumulant: float  # K(c)
    tilted: Hypothesis


class Proposal:
    """Densities are relative to that of the first hypothesis, the `reference`."""

    def __init__(self, statistic: LinearStatistic, hypotheses: Sequence[Hypothesis]) -> None:
        self.statistic, self.reference = statistic, hypotheses[0]
        self._components: list[_Component] = []
        for hypothesis in hypotheses:
            distribution = statistic.distribution(hypothesis)
            tilts = tilt_near_anchor(distribution) * _TILT_FRACTIONS
            cumulants = cumulant(distribution, tilts[None])[0]
            for row in zip(tilts, _TILT_SHARES / len(hypotheses), cumulants, strict=True):
                tilt, share, log_norm = map(float, row)
                tilted = statistic.tilted(hypothesis, tilt)
                self._components.append(_Component(hypothesis, tilt, share, log_norm, tilted))

    def throw(self, count: int, rng: np.random.Generator) -> tuple[Toys, Floats]:
        """Toys, sorted by their component, and their values of S."""
        components, blur = self._components, self.statistic.blur
        counts = rng.multinomial(count, [each.share for each in components]).tolist()
        parts = zip(components, counts, strict=True)
        toys = Toys.joined([each.tilted.throw(number, rng) for each, number in parts])
        tilts = np.repeat([each.tilt for each in components], counts)
        return toys, self.statistic.unblurred(toys) + blur * rng.normal(tilts * blur)

    def log_density(self, toys: Toys, values: Floats) -> Floats:
        terms, latest = [], None
        for hypothesis, tilt, share, log_norm, _ in self._components:
            if hypothesis is not latest:
                latest, log_ratio = hypothesis, hypothesis.log_ratio(self.reference, toys)
            terms.append(log_ratio + tilt * values + (math.log(share) - log_norm))
        stacked = np.array(terms)
        largest = stacked.max(axis=0)
        return np.asarray(largest + np.log(np.exp(stacked - largest).sum(axis=0)))
