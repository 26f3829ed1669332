"""What all numbers of one calculation share: the fits to the data, the effort and the seed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fftcls.calculators.frequentist.guides import Guide
from fftcls.calculators.frequentist.strata import LinearStrata
from fftcls.calculators.frequentist.stratified_toys import Effort, StratifiedToys, ToySet
from fftcls.calculators.pseudo_experiments.hypotheses import Hypothesis
from fftcls.calculators.pseudo_experiments.toy_fits import FittedToys
from fftcls.calculators.pseudo_experiments.workers import Workers
from fftcls.fitting.profile_likelihood import ProfileLikelihood


@dataclass
class Design:
    """`fits` are those to the data, from which all toys are thrown."""

    fits: ProfileLikelihood
    effort: Effort
    seed: int
    workers: Workers
    _hypotheses: dict[float, Hypothesis] = field(default_factory=dict)

    @cached_property
    def asimov(self) -> ProfileLikelihood:
        """The fits to the post-fit Asimov data of background only."""
        return self.fits.background_asimov()

    def hypothesis(self, mu: float) -> Hypothesis:
        """The signal strength `mu`, with the nuisance parameters fitted to the data at it."""
        if mu not in self._hypotheses:
            self._hypotheses[mu] = Hypothesis.at(self.fits.likelihood, mu, self.fits.at(mu).theta)
        return self._hypotheses[mu]

    def toys(self, guides: Sequence[Guide], stream: Sequence[int]) -> StratifiedToys:
        """A set of toys for each guide. `stream` seeds them."""
        sets = []
        for index, (anchor, statistic, hypotheses) in enumerate(guides):
            rng = np.random.default_rng([self.seed, *stream, *range(1, index + 1)])
            strata = LinearStrata(statistic, hypotheses, self.effort.strata, rng)
            sets.append(ToySet(strata, FittedToys(anchor, self.workers), self.effort))
        return StratifiedToys(sets, self.effort)
