"""Refuse free parameters that no data could determine.

Parameters are identifiable if no change of them leaves all yields as they are: the matrix
J_ik = d ln(nu_i) / d theta_k, over the bins i and the free parameters and mu, has independent
columns. This is tested on the eigenvalues of J'J, at a point without special symmetry.

A factor that is bounded away from zero is exempt, since its range limits what it can do: one in
[0.8, 1.25] on the signal is a flat uncertainty, although mu can make up for it.
"""

from __future__ import annotations

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.errors import InputError
from fftcls.fitting.linear_systems import unit_scale
from fftcls.fitting.objective import Objective
from fftcls.fitting.quadratic import Quadratic
from fftcls.likelihood.compiled import MU_INDEX, Dataset, Likelihood, as_points, split_points

AS_GOOD_AS_ZERO = 1e-3
"""Chosen: a bound up to this share of its parameter's initial value stands for zero."""

_DEGENERATE = 1e-12  # eigenvalue at unit diagonal
_INVOLVED = 1e-3  # component of its eigenvector, from which a parameter is named
_STRENGTHS = (1.0, 1e-3, 1e-6, 1e-12)
_MOST_NAMED = 6
# Chosen. Differences over this share of a value err far too little to give a plain eigenvalue.
_FEW_FREE, _DIFFERENCE, _PLAIN = 16, 1e-6, 1e-4


def require_identifiable(likelihood: Likelihood) -> None:
    """The yields must respond to the free parameters and to mu in independent ways."""
    free = likelihood.constraints.free
    theta, live = _generic_values(likelihood), likelihood.exposure > 0
    if likelihood.observed is not None:
        live |= likelihood.observed.counts > 0
    if len(free) <= _FEW_FREE and _is_plainly_regular(likelihood, theta, live):
        return
    quadratic = _information(likelihood, theta, live)
    if len(idle := free[~(quadratic.curvature[0, free] > 0)]):
        raise InputError(
            f"nothing determines the free parameter {_listed(likelihood, idle)}: "
            "no yield depends on it. Remove it, freeze it or give it a constraint."
        )
    held = np.ones(quadratic.curvature.shape, bool)
    held[0, free] = likelihood.low[free] > AS_GOOD_AS_ZERO * np.abs(likelihood.initial[free])
    held[0, MU_INDEX] = not quadratic.curvature[0, MU_INDEX] > 0
    for part in quadratic.per_bin:
        own = part.without(held).own[0]
        _require_regular(likelihood, own, own, part.slots)
    reduced = quadratic.reduce(quadratic.gradient, held).matrix
    kept = np.flatnonzero(~held[0, quadratic.shared])
    if len(kept):
        pairs = (slice(None), kept[:, None], kept)
        positions = quadratic.shared[None, kept]
        _require_regular(likelihood, reduced[pairs], quadratic.dense[pairs], positions)


def _is_plainly_regular(likelihood: Likelihood, theta: Floats, live: Mask) -> bool:
    """From differences of the yields. They cost less than derivatives, but settle no close call."""
    moved = np.append(likelihood.constraints.free, len(theta))
    points = as_points(_STRENGTHS[0], theta).repeat(len(moved) + 1, axis=0)
    points[np.arange(1, len(points)), moved] *= 1 + _DIFFERENCE
    yields = likelihood.yields(*split_points(points))[:, live]
    if not (yields >= 0).all():
        return False
    yields = yields[:, yields[0] > 0]
    slopes = (yields[1:] / yields[0] - 1) / _DIFFERENCE
    sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
    if not ((sizes > _PLAIN) & (sizes < 1 / _PLAIN)).all():
        return False
    return bool(np.linalg.eigvalsh((slopes / sizes) @ (slopes / sizes).T)[0] > _PLAIN)


def _information(likelihood: Likelihood, theta: Floats, live: Mask) -> Quadratic:
    """J'J, as the Hessian for one count in each bin, each exactly as expected."""
    for mu in _STRENGTHS:  # the first at which no negative signal outweighs a background
        if ((yields := likelihood.yields(mu, theta))[live] >= 0).all():
            break
    live = live & (yields > 0)
    exposure = np.divide(1.0, yields, out=np.zeros(len(yields)), where=live)
    data = Dataset(live[None].astype(float), likelihood.nominal_aux[None])
    objective = Objective(likelihood, data, exposure=exposure)
    return objective.expand(objective.at(as_points(mu, theta), True), True)


def _generic_values(likelihood: Likelihood) -> Floats:
    """A little away from the start, where a factor of zero or a symmetry may hide a response.

    Upwards if there is room, since a factor that starts at zero must not become negative.
    """
    free, theta = likelihood.constraints.free, likelihood.fit_start.copy()
    start = theta[free]
    room = np.where(likelihood.high[free] > start, likelihood.high[free], likelihood.low[free])
    room -= start
    shares = 0.1 + 0.05 * np.sin(np.arange(1.0, len(free) + 1) ** 2)  # in no simple relation
    theta[free] += shares * np.sign(room) * np.minimum(np.abs(room), np.abs(start) + (start == 0))
    return theta


def _require_regular(
    likelihood: Likelihood, matrices: Floats, whole: Floats, positions: Indices
) -> None:
    """`whole` are the matrices before other parameters took their share of the information."""
    scale = unit_scale(whole)
    values, vectors = np.linalg.eigh(matrices * scale * scale.mT)
    for index in np.flatnonzero(values[:, 0] < _DEGENERATE)[:1]:
        involved = np.sort(positions[index, np.abs(vectors[index, :, 0]) > _INVOLVED])
        named = involved[involved < len(likelihood.names)]
        rival = "the signal strength" if len(named) < len(involved) else "the other free parameters"
        if len(involved) == 1:  # it is per-bin parameters that make up for it
            size = len(likelihood.names)
            per_bin = np.setdiff1d(likelihood.constraints.free, positions[positions < size])
            named = np.concatenate([named, per_bin])
        raise InputError(
            f"nothing determines the free parameter {_listed(likelihood, named)}: {rival} can "
            "make up for any change of it. Add a control region, freeze it or give it a constraint."
        )


def _listed(likelihood: Likelihood, positions: Indices) -> str:
    first, *others = (repr(likelihood.names[i]) for i in positions[:_MOST_NAMED])
    more = ", ..." if len(positions) > _MOST_NAMED else ""
    return f"{first} (nor {', '.join(others)}{more})" if others else first
