"""The profile likelihood of mu: its interval, its scan, and the breakdown of its uncertainty.

    q(mu) = -2 ln [L(mu, theta fitted at mu) / L(best)]

The interval of z standard deviations is where q <= z^2. For the breakdown, a group of nuisance
parameters is held at the best fit, and the interval is found again. What the group adds is, on
each side, sqrt(sigma^2 - sigma_held^2). Holding all constrained parameters leaves the statistical
uncertainty, which so includes that of the free normalisations.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fftcls.arrays import Floats, Mask
from fftcls.inference.maximum_likelihood import refits
from fftcls.inference.maximum_likelihood.best_fit import BestFit
from fftcls.inference.maximum_likelihood.crossings import Ends, Searches, find_ends
from fftcls.inference.maximum_likelihood.refits import Refits
from fftcls.likelihood.compiled import MU_INDEX, as_points
from fftcls.results.fit_result import Breakdown, LikelihoodScan, Shifts

RTOL = 1e-6
"""Of an end's distance from the best fit. It is small, as the breakdown subtracts squares."""

_SCAN_SIGMAS = 3.2
_SCAN_POINTS = 25  # on each side of the best fit
_OPEN_SCAN = 10.0  # errors of mu, that a scan covers on a side where q stays low
_JUST_BEYOND = 1e-3  # errors of mu
_DOWN_AND_UP = np.array([-1.0, 1.0])


def mu_ends(best: BestFit, sigmas: float, rtol: float = RTOL, frozen: Mask | None = None) -> Ends:
    """The low and the high end, for each row of nuisance parameters that are `frozen`.

    If other minima reach below the level, they lie between the ends.
    """
    if frozen is None:
        frozen = np.zeros((1, len(best.likelihood.names)), bool)
    searches = _searches(best, frozen, sigmas)
    direction, held = searches.x_of(searches.first_step), searches.held.copy()
    held[:, MU_INDEX] = False
    origins = Refits(np.tile(best.point, (len(held), 1)), np.full(len(held), best.nll))
    for other in best.other_minima:
        starts = np.where(held, best.point, as_points(other.mu, other.theta))
        points, nll = refits.nearest(best, starts, held, starts)
        is_further = direction * (points[:, MU_INDEX] - origins.points[:, MU_INDEX]) > 0
        chosen = is_further & (2 * (nll - best.nll) < sigmas**2)
        origins.points[chosen], origins.nll[chosen] = points[chosen], nll[chosen]
    return find_ends(best, searches, sigmas, rtol, origins)


def interval_warnings(best: BestFit, ends: Ends, sigmas: float) -> list[str]:
    likelihood, messages = best.likelihood, []
    if (emptied := best.emptied_bins(best.point)).any():
        messages.append(
            f"at the best fit, the negative signal cancels the whole background in "
            f"{'; '.join(likelihood.bin_names(emptied)[:3])}. The likelihood is no parabola there, "
            "so errors, correlations and the interval's coverage do not hold. "
            "For an interval that does, use the frequentist method."
        )
    for side, point, x, is_cut_short in zip(
        ("low", "high"), ends.points, ends.x, ends.is_cut_short, strict=True
    ):
        if math.isinf(x):
            messages.append(
                f"the interval of mu has no {side} end: -2 ln L never rises by {sigmas**2:.3g}. "
                "Look for a free or very uncertain factor that can absorb the signal."
            )
        elif is_cut_short and (likelihood.names or not emptied.any()):
            messages.append(
                f"the interval of mu stops at its {side} end, {x:.3g}, before -2 ln L has risen by "
                f"{sigmas**2:.3g}: beyond it {_obstacle(best, point, side)}. "
                "For an interval with the right coverage, use the frequentist method."
            )
    if (gap := _gap(best, sigmas)) is not None:
        messages.append(
            f"the likelihood has several minima in mu, and the interval spans them, although "
            f"values near {gap:.3g} lie outside it. Look at the likelihood scan."
        )
    return messages


def _gap(best: BestFit, sigmas: float) -> float | None:
    """A mu between two minima of the interval at which q is above the level."""
    inside = [fit for fit in best.other_minima if 2 * (fit.nll - best.nll) < sigmas**2]
    if not inside:
        return None
    others = np.vstack([as_points(fit.mu, fit.theta) for fit in inside])
    starts = np.tile(best.point, (len(inside), 1))
    starts[:, MU_INDEX] = (others[:, MU_INDEX] + best.mu) / 2
    q = _profile(best, starts, others, np.zeros(len(best.likelihood.names), bool))
    return next(iter(starts[q > sigmas**2, MU_INDEX].tolist()), None)


def _obstacle(best: BestFit, point: Floats, side: str) -> str:
    """Why mu can go no further than at `point`."""
    likelihood = best.likelihood
    mu = point[MU_INDEX] + (-1 if side == "low" else 1) * _JUST_BEYOND * best.mu_scale
    with np.errstate(all="ignore"):
        is_negative = ~(likelihood.yields(float(mu), point[:MU_INDEX]) >= 0)
    if places := likelihood.bin_names(is_negative & (likelihood.exposure > 0)):
        return f"the yield is negative or undefined in {'; '.join(places[:3])}"
    return "the fit fails, or all yields with signal lie on their floors"


def likelihood_scan(best: BestFit, sigmas: float) -> LikelihoodScan:
    """`sigmas` are those of the interval, which the scan must show."""
    ends = mu_ends(best, max(_SCAN_SIGMAS, 1.1 * sigmas), rtol=0.02)
    steps = ends.points - best.point
    for step, x, sign in zip(steps, ends.x, _DOWN_AND_UP, strict=True):
        if math.isinf(x):
            step[:] = 0.0
            step[MU_INDEX] = sign * _OPEN_SCAN * best.mu_scale
    shares = np.linspace(0.0, 1.0, _SCAN_POINTS + 1)[:, None]
    starts = best.point + np.vstack([shares * step for step in steps])
    starts = starts[np.unique(starts[:, MU_INDEX], return_index=True)[1]]
    # The fit at the low end leaves room for any less negative signal.
    known = np.where(starts[:, [MU_INDEX]] < best.mu, ends.points[0], best.point)
    nothing = np.zeros(len(best.likelihood.names), bool)
    return LikelihoodScan(
        mu=starts[:, MU_INDEX],
        q=_profile(best, starts, known, nothing),
        q_stat_only=_profile(best, starts, known, constrained(best)),
    )


def _profile(best: BestFit, starts: Floats, known: Floats, frozen: Mask) -> Floats:
    held = np.tile(np.append(frozen, True), (len(starts), 1))
    starts = np.where(np.append(frozen, False), best.point, starts)
    found = refits.lowest(best, refits.nearest(best, starts, held, known), held)
    return np.where(np.isinf(found.nll), np.nan, np.maximum(2 * (found.nll - best.nll), 0.0))


def breakdown(best: BestFit, groups: Mapping[str, Sequence[int]]) -> Breakdown:
    """`groups` has the positions of each group's parameters."""
    frozen = np.zeros((1 + len(groups), len(best.likelihood.names)), bool)
    frozen[0] = constrained(best)
    for row, positions in zip(frozen[1:], groups.values(), strict=True):
        row[list(positions)] = True
    total = np.abs(mu_ends(best, 1.0).x - best.mu)
    ends = mu_ends(best, 1.0, frozen=frozen)
    left = np.abs(ends.x - best.mu).reshape(-1, 2)
    left[~frozen.any(axis=1)] = total
    with np.errstate(invalid="ignore"):  # holding never widens an interval, but for rounding
        added = np.sqrt(np.maximum(total**2 - left**2, 0.0))
    by_size = sorted(zip(groups, added[1:], strict=True), key=lambda pair: -pair[1].sum())
    return Breakdown(
        total=_signed(total),
        statistical=_signed(left[0]),
        systematic=_signed(added[0]),
        groups={name: _signed(sizes) for name, sizes in by_size},
    )


def constrained(best: BestFit) -> Mask:
    """What `Model.stat_only` holds."""
    return np.array([p.constraint is not None for p in best.likelihood.parameters], bool)


def _signed(sizes: Floats) -> Shifts:
    return Shifts(0.0 - float(sizes[0]), float(sizes[1]))


def _searches(best: BestFit, frozen: Mask, sigmas: float) -> Searches:
    """A search downwards and one upwards, for each row of `frozen` nuisance parameters."""
    column = best.variations.covariance_with_mu()
    step = column / column[MU_INDEX] if column[MU_INDEX] > 0 else np.zeros(len(column))
    step[MU_INDEX] = 1.0
    frozen = np.repeat(frozen, 2, axis=0)
    held = np.column_stack([frozen, np.ones(len(frozen), bool)])
    steps = np.resize(_DOWN_AND_UP, len(held))[:, None] * sigmas * best.mu_scale * step
    steps[:, :MU_INDEX][frozen] = 0.0
    return Searches(np.full(len(held), len(step) - 1), steps, held)
