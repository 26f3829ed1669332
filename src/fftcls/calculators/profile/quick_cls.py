"""CLs of LHC-style toys at one mu, to a few per cent, from about a hundred `guided_toys`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fftcls.arrays import Floats
from fftcls.calculators.frequentist.estimates import STANDARD_ERRORS
from fftcls.calculators.frequentist.guides import guides_for_exclusion
from fftcls.calculators.profile.guided_toys import GuidedToys
from fftcls.calculators.profile.profile_calculator import ProfileCalculator
from fftcls.calculators.profile.quick_fits import QuickFits
from fftcls.calculators.pseudo_experiments.hypotheses import Hypothesis
from fftcls.calculators.pseudo_experiments.scoring import can_score
from fftcls.calculators.pseudo_experiments.toy_fits import FittedToys
from fftcls.calculators.pseudo_experiments.workers import Workers
from fftcls.engine.simple_hypotheses import BAND_SIGMAS


class _Toys(NamedTuple):
    first: int
    most: int
    most_in_doubt: int  # where stopping would warn of a deviation that may well be harmless


# All calibrated. They decide a warning, and never a number.
_QUICK_TOYS, _FULL_TOYS = _Toys(112, 400, 1000), _Toys(24, 72, 72)
_MOST_GROWTH = 2.5  # times the toys so far, in one round
_MOST_UNSETTLED = 0.1  # the share of quick fits beyond which full ones are made
_MOST_MINIMA = 2  # of the anchor's fit at mu, beyond which quick fits are compared with full ones
_NEAR_ROOTS, _MOST_APART = 0.2, 0.05  # a difference in the root of q, and a share of toys beyond it
_FOR_THE_BULK = 4  # times fewer toys at first, for a CLb that needs a set of its own
# Chosen. Beyond so many values in the derivatives of one fit, full fits take many seconds.
_MOST_FOR_FULL_FITS = 250_000
_STREAM = 6  # of random numbers


class TooCostlyError(Exception):
    """Quick fits do not serve, and full ones would take far longer than the limit."""


class QuickCLs:
    """For an edge of the band, or None for the data.

    The two hypotheses share a set of toys, or have one each if the data pulled them far apart.
    """

    def __init__(
        self, calculator: ProfileCalculator, outcome: int | None, mu: float, seed: int
    ) -> None:
        self._fits, self._mu = calculator.fits, mu
        if not can_score(self._fits.likelihood):
            self._require_full_fits()  # before any work is spent
        guides = guides_for_exclusion(self._fits, calculator.asimov, mu, outcome)
        rng = np.random.default_rng([seed, _STREAM])
        self._sets = [GuidedToys(guide, rng) for guide in guides]
        first, last = self._sets[0], self._sets[-1]
        own, other = guides[0].hypotheses[0], guides[-1].hypotheses[-1]
        self._level: float | None = None
        if outcome is None:
            self._of_signal, self._signal = first, own
            self._of_background, self._background = last, other
        else:
            self._of_signal, self._signal = last, other
            self._of_background, self._background = first, own
            self._level = float(ndtr(BAND_SIGMAS[outcome]))
            first.centre_on_quantile(own, self._level)

        self._caps = {each: self._started(each) for each in self._sets}
        self._variances: dict[GuidedToys, float] = {}

    def _started(self, toys: GuidedToys) -> _Toys:
        """With quick fits, unless they are lost, as in the curved valleys of very full bins.

        They settle in the nearest minimum. Where there are many, they must agree with full fits.
        """
        anchor = toys.guide.anchor
        fewer = _FOR_THE_BULK if self._level is None and toys is not self._of_signal else 1
        quick = None  # the statistic of the toys that full fits begin with
        if can_score(anchor.likelihood) and self._settles(toys, _QUICK_TOYS.first // fewer):
            if len(anchor.minima_at(self._mu)) <= _MOST_MINIMA:
                return _QUICK_TOYS
            toys.start(QuickFits(anchor), _FULL_TOYS.first // fewer)
            quick = toys.statistic(self._mu)
        self._require_full_fits()
        toys.start(FittedToys(anchor, Workers()), _FULL_TOYS.first // fewer)
        if quick is None or not _agree(quick, toys.statistic(self._mu)):
            return _FULL_TOYS
        toys.start(QuickFits(anchor), _QUICK_TOYS.first // fewer)
        return _QUICK_TOYS

    def _settles(self, toys: GuidedToys, count: int) -> bool:
        """Start with quick fits: those with mu free, and if they settle the conditional ones."""
        toys.start(fitted := QuickFits(toys.guide.anchor), count)
        if fitted.unsettled_share <= _MOST_UNSETTLED:
            toys.statistic(self._mu)
        return fitted.unsettled_share <= _MOST_UNSETTLED

    def _require_full_fits(self) -> None:
        if self._fits.likelihood.layout.footprint > _MOST_FOR_FULL_FITS:
            raise TooCostlyError

    def grow(self, factor: float, is_in_doubt: bool) -> bool:
        """Fit more toys, to divide the latest variance by `factor`. False if none are allowed."""
        allowed, has_grown = sum(self._variances.values()) / factor / len(self._variances), False
        for toys, variance in self._variances.items():
            size, caps = toys.size, self._caps[toys]
            most = caps.most_in_doubt if is_in_doubt else caps.most
            wanted = size * min(max(variance / allowed - 1, 1.0), _MOST_GROWTH)
            added = int(min(wanted, most - size))
            if variance > allowed and added > size / 2:
                toys.grow(added)
                has_grown |= toys.size > size
        return has_grown

    def log_cls(self, mu: float) -> tuple[float, float]:
        """With two standard errors. The same toys serve a neighbouring mu."""
        fits, of_signal, of_background = self._fits, self._of_signal, self._of_background
        signal = self._signal
        if mu != self._mu:
            signal = Hypothesis.at(fits.likelihood, mu, fits.at(mu).theta)
        q_signal, q_background = of_signal.statistic(mu), of_background.statistic(mu)
        if self._level is None:
            threshold = fits.q_tilde(mu)
            of_background.centre_on(q_background, threshold)
        else:
            threshold = of_background.quantile(self._background, q_background, self._level)
        if of_signal is not of_background:
            of_signal.centre_on(q_signal, threshold)
        clsb = of_signal.tail(signal, q_signal, threshold)
        clb = of_background.tail(self._background, q_background, threshold)

        self._variances = {of_signal: clsb.variance, of_background: clb.variance}
        if of_signal is of_background:
            # At a quantile, an error in CLb moves the threshold, and CLs+b with it.
            is_quantile = self._level is not None and clb.unresolved > 0
            power = clsb.unresolved / clb.unresolved if is_quantile else 1.0
            self._variances = {of_signal: clsb.less(clb, power).variance}
        error = STANDARD_ERRORS * math.sqrt(sum(self._variances.values()))
        return clsb.log_value - clb.log_value, error


def _agree(quick: Floats, full: Floats) -> bool:
    """On the statistics of the same toys."""
    is_near = np.abs(np.sqrt(quick) - np.sqrt(full)) < _NEAR_ROOTS
    return bool(np.count_nonzero(~is_near) <= _MOST_APART * len(full))
