"""What guides toys to a threshold of the profile likelihood ratio.

Toys are thrown near an *anchor*: a dataset whose test statistic is about the threshold. For an
observed value that is the data. For a quantile it is the mean dataset with that fluctuation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fftcls.calculators import common
from fftcls.calculators.frequentist.linear_statistic import LinearStatistic, tilt_near_anchor
from fftcls.calculators.pseudo_experiments.hypotheses import Hypothesis
from fftcls.calculators.pseudo_experiments.toy_fits import Side
from fftcls.engine.simple_hypotheses import BAND_SIGMAS
from fftcls.engine.tilt import tilt_to_depth
from fftcls.errors import FitError
from fftcls.fitting.fitter import Fitted
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import Dataset

# All calibrated. They change how many fits it takes, and not the answer.
# Two fits that differ by less than this in -ln L give no direction, so a step in mu gives it.
_SAME_FIT = 0.005
_FAR_APART = 2.0  # standard deviations, between two hypotheses that have the same S
_ANCHOR_STEPS, _NEAR_ENOUGH = 4, 0.3  # to bring an anchor within so many of them of the threshold
# In standard deviations. If more than that passes, the threshold need not be reached.
_WHOLE_BULK = 3.0
_STEP = 0.1  # of mu, or of a detectable signal


class Guide(NamedTuple):
    """For one set of toys, which stands for all its `hypotheses`."""

    anchor: ProfileLikelihood
    statistic: LinearStatistic
    hypotheses: Sequence[Hypothesis]


def guide_for_one(
    anchor: ProfileLikelihood, mu: float, side: Side, hypothesis: Hypothesis
) -> list[Guide]:
    return [Guide(anchor, linear_statistic(anchor, mu, side), [hypothesis])]


def guides_for_exclusion(
    fits: ProfileLikelihood, asimov: ProfileLikelihood, mu: float, outcome: int | None
) -> list[Guide]:
    """For CLs at an edge of the band, where background only comes first, or else for the data."""
    if outcome is None:
        return guides_for_two(fits, fits, mu, Side.BELOW, fits.at(mu), fits.at(0.0))
    anchor = asimov  # that of the median, whose fits are known
    if sigmas := -BAND_SIGMAS[outcome]:
        background = Hypothesis.at(fits.likelihood, 0.0, fits.at(0.0).theta)
        anchor = fluctuated(asimov, background, mu, Side.BELOW, sigmas)
    return guides_for_two(fits, anchor, mu, Side.BELOW, fits.at(0.0), fits.at(mu))


def guides_for_two(
    fits: ProfileLikelihood,
    anchor: ProfileLikelihood,
    mu: float,
    side: Side,
    own: Fitted,
    other: Fitted,
) -> list[Guide]:
    """For the tails of two hypotheses. The anchor is a fluctuation of the first, `own`.

    If the data pulled the two far apart, no toy is typical of both, and one linear statistic
    does not follow q for both. The other then gets an anchor and toys of its own.
    """
    statistic = linear_statistic(anchor, mu, side)
    first, second = (Hypothesis.at(fits.likelihood, fit.mu, fit.theta) for fit in (own, other))
    near_anchor = [
        statistic.tilted(each, tilt_near_anchor(statistic.distribution(each)))
        for each in (first, second)
    ]
    if near_anchor[0].distance(near_anchor[1]) < _FAR_APART:
        return [Guide(anchor, statistic, [first, second])]
    asimov = fits.asimov(other.mu, other.theta)
    target, sigmas, second_anchor = _root_of_ratio(anchor, mu, side), 0.0, asimov
    for _ in range(_ANCHOR_STEPS):
        short = target - _root_of_ratio(second_anchor, mu, side)
        if abs(short) < _NEAR_ENOUGH or sigmas == -_WHOLE_BULK:
            break
        sigmas = max(sigmas + short, -_WHOLE_BULK)
        second_anchor = fluctuated(asimov, second, mu, side, sigmas)
    return [
        Guide(anchor, statistic, [first]),
        Guide(second_anchor, linear_statistic(second_anchor, mu, side), [second]),
    ]


def _root_of_ratio(fits: ProfileLikelihood, mu: float, side: Side) -> float:
    """About how many standard deviations the dataset lies from `mu`, towards `side`."""
    root = math.sqrt(max(2 * (fits.at(mu).nll - fits.best().nll), 0.0))
    return root if side.counts(np.array(fits.best().mu), mu) else -root


def linear_statistic(anchor: ProfileLikelihood, mu: float, side: Side) -> LinearStatistic:
    """The one that follows the profile likelihood ratio of `mu` near the anchor's dataset."""
    likelihood, tested, best = anchor.likelihood, anchor.at(mu), anchor.best()
    if not side.counts(np.array(best.mu), mu) or tested.nll - best.nll < _SAME_FIT:
        if side is Side.BELOW:
            best = anchor.at(mu * (1 - _STEP))
        else:
            best = anchor.at(mu + _STEP * common.signal_scale(likelihood))
    return LinearStatistic.between(likelihood, (best, tested), anchor.data)


def fluctuated(
    asimov: ProfileLikelihood, truth: Hypothesis, mu: float, side: Side, sigmas: float
) -> ProfileLikelihood:
    """An anchor for a quantile: the mean dataset when `truth` fluctuates against `mu` by `sigmas`.

    `asimov` gives the direction of that fluctuation, and stands in if its fits fail.
    """
    likelihood, statistic = asimov.likelihood, linear_statistic(asimov, mu, side)
    tilt, _ = tilt_to_depth(statistic.distribution(truth), sigmas)
    counts, aux = statistic.tilted(truth, tilt).asimov().as_dataset(likelihood)
    anchor = ProfileLikelihood(likelihood, Dataset(counts[0], aux[0]))
    try:
        linear_statistic(anchor, mu, side)
    except FitError:
        return asimov
    return anchor
