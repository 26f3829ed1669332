"""The profile likelihood ratio of toys, from the approximate fits of `scoring`.

That is over ten times as fast as full fits, and good enough to tell whether `profile` is off. No
reported number comes from it.
"""

from __future__ import annotations

import numpy as np

from fftcls.arrays import Floats
from fftcls.calculators.pseudo_experiments.hypotheses import Toys
from fftcls.calculators.pseudo_experiments.scoring import Reached, Scoring
from fftcls.calculators.pseudo_experiments.toy_fits import Side
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import MU_INDEX


class QuickFits:
    """Serves as `FittedToys` does, for q-tilde."""

    def __init__(self, similar: ProfileLikelihood) -> None:
        self._similar, self._likelihood = similar, similar.likelihood
        self._free = Scoring(similar.likelihood, similar.best(), is_mu_free=True)
        self._held: dict[float, Scoring] = {}
        self._batches: list[tuple[Toys, Reached]] = []
        self._statistics: dict[tuple[int, float], Floats] = {}

    def add(self, toys: Toys) -> None:
        best = self._free.minimise(toys, self._free.linear_fits(toys), is_final=True)
        self._batches.append((toys, best))

    def statistic(self, mu: float, side: Side) -> Floats:
        if mu not in self._held:
            self._held[mu] = Scoring(self._likelihood, self._similar.at(mu), is_mu_free=False)
        held = self._held[mu]
        for index, (toys, best) in enumerate(self._batches):
            if (index, mu) not in self._statistics:
                starts = best.points + (held.point - self._free.point)
                starts[:, MU_INDEX] = mu
                tested = held.minimise(toys, starts, is_final=True)
                with np.errstate(invalid="ignore"):
                    ratio = np.maximum(2 * (tested.nll - best.nll), 0.0)
                counts = side.counts(best.points[:, MU_INDEX], mu)
                self._statistics[index, mu] = np.where(counts, ratio, 0.0)
        return np.concatenate([self._statistics[i, mu] for i in range(len(self._batches))])

    @property
    def unsettled_share(self) -> float:
        """Of the fits so far, those that stopped well short of a minimum."""
        scorings = [self._free, *self._held.values()]
        return max(each.unsettled / max(each.fitted, 1) for each in scorings)
