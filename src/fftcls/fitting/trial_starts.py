"""Where else to start a fit that has found one minimum, in case there is a lower one.

-ln L is a sum of Poisson terms, which are convex in the yields nu, and of the constraints c. So,
with r_i = 1 - n_i / nu_i the derivative of bin i's term at a minimum theta', everywhere

    -ln L(theta) + ln L(theta')  >=  B(theta) = c(theta) - c(theta') + r.(nu(theta) - nu(theta')).

As far as the parameters' effects on the yields add up, B is a sum of one curve B_k(t) for each
parameter k. If the yields are linear in k, that is its constraint's parabola about the minimum,
(t - t')^2 / (2 sigma^2). If no B_k is negative anywhere, there is no lower minimum. Evaluating
B_k takes yields alone, and no fit. Effects that multiply add up only roughly, so a start is
proposed wherever B_k falls below a share of its parabola, and not only below zero.
That makes it a guide and not a proof.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.fitting.bounds import Box
from fftcls.fitting.local_fit import SAME_NLL
from fftcls.fitting.objective import Objective
from fftcls.fitting.rows import taken
from fftcls.likelihood.compiled import Likelihood, split_points

# These decide which starts are tried. benchmarks/minima.py measures what they miss.
_SIDE = (0.15, 0.4, 0.7, 1.0, 1.5, 2.2, 3.2, 4.5)
_GRID = np.array([*(-t for t in reversed(_SIDE)), *_SIDE])  # in widths from the nominal value
_LEAST_JUMP = 0.75  # in widths, to a start on the same side of the nominal value
_LEAST_MIRROR = 1.0  # in widths, from the nominal value to the preferred start on its other side
_PROBE = 1.5  # in widths: a first look at the yields, on either side of the nominal value
_PROBES = np.array([-_PROBE, 0.0, _PROBE])
_LEAST_CONCAVITY = 0.2  # of r.nu over that range; B_k is concave from about 0.8 on
# The smooth |t| of an interpolation bends backwards near |t| = 0.8. So a parameter that is this
# convex over the whole range has a concave *shoulder* there, with room for a minimum on each side.
_SHOULDER_CONCAVITY = -2.4  # derived: 2 _PROBE over the least second derivative of |t|, -1.25
_SHOULDER, _NEAR_SHOULDER, _BEYOND_SHOULDER = 0.8, 0.6, 0.3  # in widths
_WORTH_KEEPING = 2.0  # in -ln L, above the minimum that a jump starts from
_SHARE_IN_DOUBT = 0.1  # of its parabola, by which B_k may be too high since effects multiply
_CHUNK_VALUES = 2_000_000  # in an array of points or yields


class Shares(NamedTuple):
    """Of its parabola, below which B_k earns a trial."""

    to_begin: float  # for the first trial from a minimum
    to_join: float  # for further ones, which cost little in the same batch
    to_start_at: float  # for the values at which a trial may start, once it is earned


class Jumps(NamedTuple):
    """Proposals to move one parameter away from a minimum."""

    row: Indices  # which minimum
    parameter: Indices
    start: Floats  # the parameter's new value
    wall: Floats  # a value on the way there, which keeps the fit from falling straight back

    def take(self, chosen: Mask) -> Jumps:
        return taken(self, chosen)


_NO_JUMPS = Jumps(*np.empty((2, 0), np.intp), *np.empty((2, 0)))


class _Curves(NamedTuple):
    """B_k on a grid, with a row for each minimum and parameter in which it may be concave."""

    row: Indices  # which minimum
    parameter: Indices
    here: Floats  # its value at that minimum. This and the next two are columns
    centre: Floats
    width: Floats
    grid: Floats
    crossing: Mask  # the values across the nominal one, or across a shoulder
    bounds: Floats  # B_k; NaN where no trial should start
    parabola: Floats


def propose_jumps(
    objective: Objective,
    points: Floats,
    box: Box,
    shares: Shares,
    heights: Floats | None = None,
    are_alike: bool = True,
) -> Jumps:
    """The jumps from the minima `points` along which B_k falls below a share of its parabola.

    From a minimum with a height in -ln L above the lowest, B_k has to fall by that much instead.
    Minima that `are_alike` share the first look at the yields. They may share one dataset too.
    """
    if (curves := _curves(objective, points, box, are_alike)) is None:
        return _NO_JUMPS
    rows, parameters, here, centre, width, grid, crossing, bounds, parabola = curves
    if heights is not None:
        bounds, parabola = bounds + heights[rows, None], parabola * (heights[rows, None] == 0)
    far = ~crossing & (bounds < -SAME_NLL) & (np.abs(grid - here) > _LEAST_JUMP * width)

    def earned(share: float) -> Mask:
        return np.asarray(far | crossing & (bounds < share * parabola - SAME_NLL))

    if not np.count_nonzero(begins := earned(shares.to_begin)):
        return _NO_JUMPS
    joins, can_start = earned(shares.to_join), earned(shares.to_start_at)
    joins &= np.isin(rows, rows[begins.any(axis=1)])[:, None]
    sides = np.stack([grid < here, grid > here])
    promising = sides & can_start & (sides & joins).any(axis=-1, keepdims=True)

    # One start below the minimum and one above it: the nearest to its mirror image, or to itself.
    mirror = np.maximum(np.abs(here - centre), _LEAST_MIRROR * width)
    distance = np.abs(np.abs(grid - centre) - mirror)
    by_side = np.where(promising, distance, np.inf)
    side, pair = np.nonzero(np.isfinite(by_side.min(axis=-1)))
    best = by_side[side, pair].argmin(axis=-1)
    start, here, centre = grid[pair, best], here[pair, 0], centre[pair, 0]
    halfway = (start + here) / 2
    centre_first = ((start - centre) * (here - centre) <= 0) & (
        np.abs(centre - here) < np.abs(halfway - here)
    )
    return Jumps(rows[pair], parameters[pair], start, np.where(centre_first, centre, halfway))


def largest_fall(objective: Objective, point: Floats, box: Box) -> float:
    """How far below the one minimum `point` another may lie, if all parameters did their best."""
    if (curves := _curves(objective, point, box)) is None:
        return 0.0
    falls = _SHARE_IN_DOUBT * curves.parabola - curves.bounds
    return float(np.fmax.reduce(falls, axis=1, initial=0.0).sum())


def _curves(
    objective: Objective, points: Floats, box: Box, are_alike: bool = True
) -> _Curves | None:
    likelihood = objective.likelihood
    nonlinear = likelihood.nonlinear
    yields = likelihood.yields(*split_points(points))
    residuals = objective.residuals_of(yields)
    typical = likelihood.typical(points) if are_alike and len(points) > 1 else points
    concavity = _concavity(likelihood, typical, residuals)
    pulls = np.abs(points[:, nonlinear.positions] - nonlinear.centre) / nonlinear.width
    has_shoulder = (concavity < _SHOULDER_CONCAVITY) & (np.abs(pulls - _SHOULDER) < _NEAR_SHOULDER)
    suspect = (concavity > _LEAST_CONCAVITY) | has_shoulder
    suspect |= np.isinf(nonlinear.sigma)
    suspect &= (box.low < box.high)[:, nonlinear.positions]
    rows, which = np.nonzero(suspect)
    if not len(rows):
        return None
    parameters = nonlinear.positions[which]
    here, centre = points[rows, parameters, None], nonlinear.centre[which, None]
    width, sigma = nonlinear.width[which, None], nonlinear.sigma[which, None]
    ranges = rows if len(box.low) > 1 else 0, parameters, None
    grid = np.minimum(np.maximum(centre + width * _GRID, box.low[ranges]), box.high[ranges])
    bounds = _lower_bounds(objective, points, yields, residuals, rows, parameters, grid)
    parabola = 0.5 * ((grid - here) / sigma) ** 2
    shoulder = centre + np.sign(here - centre) * _SHOULDER * width
    is_beyond = (grid - shoulder) * np.sign(shoulder - here) > _BEYOND_SHOULDER * width
    crossing = ((grid - centre) * (here - centre) <= 0) | is_beyond & has_shoulder[
        rows, which, None
    ]
    return _Curves(rows, parameters, here, centre, width, grid, crossing, bounds, parabola)


def _concavity(likelihood: Likelihood, typical: Floats, residuals: Floats) -> Floats:
    """Per minimum and nonlinear parameter, minus the second difference of r.nu.

    The yields are taken near `typical` points, so that many toys share the work.
    """
    nonlinear, count = likelihood.nonlinear, len(typical)
    values = nonlinear.centre[:, None] + nonlinear.width[:, None] * _PROBES
    concavity = np.empty((len(residuals), len(values)))
    by_typical = residuals.reshape(count, -1, residuals.shape[1])
    for some in _chunks(likelihood, len(values), count * len(_PROBES)):
        size = len(own := np.arange(len(values))[some])
        own = own[np.arange(count * size) % size]  # for each typical point in turn
        moved = _moved(typical.repeat(size, axis=0), nonlinear.positions[own], values[own])
        below, centre, above = _yields(likelihood, moved).swapaxes(0, 1)
        differences = (2 * centre - below - above).reshape(count, size, -1)
        concavity[:, some] = (by_typical @ differences.mT).reshape(-1, size)
    return np.where(np.isnan(concavity), np.inf, concavity)


def _lower_bounds(
    objective: Objective,
    points: Floats,
    yields: Floats,
    residuals: Floats,
    rows: Indices,
    parameters: Indices,
    grid: Floats,
) -> Floats:
    """B_k on a `grid` for each pair of a row and a parameter; NaN where no trial should start."""
    likelihood = objective.likelihood
    bounds, has_rows = np.empty(grid.shape), len(objective.data.counts) > 1
    # No term of a binned -ln L is negative, so a constraint alone can rule a value out.
    is_binned = likelihood.exposure.all()
    ceiling = objective.value_of(points, yields) + (_WORTH_KEEPING if is_binned else np.inf)
    for some in _chunks(likelihood, *grid.shape):
        own = rows[some]
        moved = _moved(points[own], parameters[some], grid[some])
        there = _yields(likelihood, moved)
        constraints = (objective.take(own) if has_rows else objective).measurements
        rise = (constraints.value(moved.swapaxes(0, 1)) - constraints.value(points[own])).T
        possible = ((there >= 0) | (likelihood.exposure == 0)).all(axis=-1)
        possible &= rise < ceiling[own, None]
        change = np.vecdot(there - yields[own, None], residuals[own, None])
        bounds[some] = np.where(possible, rise + change, np.nan)
    return bounds


def _moved(points: Floats, parameters: Indices, values: Floats) -> Floats:
    """Each point with one parameter at each of its `values`: (point, value, parameter)."""
    moved = points[:, None].repeat(values.shape[1], axis=1)
    moved[np.arange(len(points)), :, parameters] = values
    return moved


def _yields(likelihood: Likelihood, moved: Floats) -> Floats:
    flat = moved.reshape(-1, moved.shape[-1])
    return likelihood.yields(*split_points(flat)).reshape(*moved.shape[:2], -1)


def _chunks(likelihood: Likelihood, rows: int, points_in_row: int) -> list[slice]:
    per_row = points_in_row * (len(likelihood.names) + len(likelihood.exposure))
    size = max(_CHUNK_VALUES // per_row, 1)
    return [slice(first, first + size) for first in range(0, rows, size)]
