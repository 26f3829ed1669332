"""Find the values of the nuisance parameters that most likely produce a tail.

At fixed z (see `draws`), let the point x lie r(z) Poisson standard deviations above the mean of the
statistic. The tail beyond x then comes mostly from the z that minimises z.z + r(z)^2. Near a guess
m, r(z) = r(m) - g.(z - m), with the gradient g, and the minimum is at

    z = g (r(m) + g.m) / (1 + g.g)

This is iterated. r is the signed root of twice the depth c x - K(c) at the saddle point c (see
`engine.tilt`), so it holds at few events too. A poor result costs draws, but gives no bias.
"""

from __future__ import annotations

import math

import numpy as np

from fftcls.arrays import Floats
from fftcls.calculators.hybrid.draws import PriorShift
from fftcls.calculators.hybrid.nominal_statistic import DrawnStatistic
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.floating_point import LARGEST_SUMMED_EXPONENT, TINY
from fftcls.engine.tilt import cumulant, saddle_point, tilt_to_depth

_MOST_STEPS = 12  # calibrated, as are these, which are in standard deviations
_LONGEST_STEP = 2.5  # since the rates are far from linear
_SETTLED_STEP = 0.1
_FARTHEST = 30.0
_NEAR_THE_MEAN = 0.1  # where the gradient of the depth, divided by r, tends to 0 / 0


def shift_for_point(statistic: DrawnStatistic, point: float) -> PriorShift:
    """The shift for the smaller of the two tails at `point`."""
    centre = np.zeros(statistic.rates.size)
    for _ in range(_MOST_STEPS):
        total = statistic.at(centre[None]).finite
        tilts = saddle_point(total, point)
        tilt = float(tilts[0])
        depth = tilt * point - float(cumulant(total, tilts[:, None])[0, 0])
        sigmas = math.copysign(math.sqrt(max(2 * depth, 0.0)), tilt)
        gradient = _gradient(statistic, centre, total, tilt, sigmas)
        minimum = gradient * ((sigmas + gradient @ centre) / (1 + gradient @ gradient))
        centre, settled = _step_towards(centre, minimum)
        if settled:
            break
    return PriorShift(centre, gradient, point)


def shift_for_quantile(statistic: DrawnStatistic, sigmas: float) -> PriorShift:
    """The shift for the point about `sigmas` from the middle of the averaged distribution."""
    centre, poisson_sigmas = np.zeros(statistic.rates.size), sigmas
    for step in range(_MOST_STEPS):
        total = statistic.at(centre[None]).finite
        tilt = tilt_to_depth(total, poisson_sigmas).tilt
        gradient = _gradient(statistic, centre, total, tilt, poisson_sigmas)
        poisson_sigmas = sigmas / math.sqrt(1 + gradient @ gradient)
        centre, settled = _step_towards(centre, gradient * poisson_sigmas)
        if settled and (step > 0 or sigmas == 0):
            break
    point = tilt_to_depth(statistic.at(centre[None]).finite, poisson_sigmas).mean
    return PriorShift(centre, gradient, point)


def _gradient(
    statistic: DrawnStatistic, centre: Floats, total: CompoundPoisson, tilt: float, sigmas: float
) -> Floats:
    """g = (dK / dz) / r, which near the mean is the gradient of the mean over the width."""
    weights = total.weights[0]
    if abs(sigmas) < _NEAR_THE_MEAN or not tilt:
        factors = weights / math.sqrt(total.moments().variance + TINY)
    else:
        factors = np.expm1(np.minimum(tilt * weights, LARGEST_SUMMED_EXPONENT)) / sigmas
    return statistic.rate_gradient(centre, factors)


def _step_towards(centre: Floats, target: Floats) -> tuple[Floats, bool]:
    """The new centre, and whether it has settled."""
    distance = float(np.linalg.norm(target - centre))
    moved = centre + (target - centre) * min(1.0, _LONGEST_STEP / (distance + TINY))
    return np.clip(moved, -_FARTHEST, _FARTHEST), distance < _SETTLED_STEP
