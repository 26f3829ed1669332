"""Find where a distribution function passes given levels, also when it does so in a jump."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Mask
from fftcls.engine.atoms import Atoms
from fftcls.engine.law import Law

_SAME_OUTCOME = 1e-11  # of the range


class Brackets(NamedTuple):
    """For each level, two points between which the distribution function passes it."""

    below: Floats
    above: Floats
    jump: Mask  # whether they enclose a single outcome


def bracket_levels(
    cdf: Callable[[Floats], Floats],
    law: Law,
    shift: float,
    levels: Floats,
    width: float,
    mass: Floats,
    near: float | None = None,
) -> Brackets:
    """Narrow each bracket to `width`, and if `law` has atoms, to a probability of `mass`.

    If `cdf` can be trusted only around `near`, the crossing closest to that is taken.
    """
    resolution = _SAME_OUTCOME * max(law.high - law.low, abs(law.low), abs(law.high), 1e-290)
    sections = int(np.clip(40_000 // (law.cost * len(levels)), 3, 32))
    if isinstance(law, Atoms):
        grid = np.sort(np.concatenate([law.values - resolution, law.values + resolution]))
    else:
        grid = np.linspace(law.low - resolution, law.high + resolution, 3 * sections)
    grid = grid + shift
    values = cdf(grid)
    values[0], values[-1] = 0.0, 1.0  # what lies outside the range is part of the error
    passes = (values[:-1] < levels[:, None]) & (values[1:] >= levels[:, None])
    distance = np.arange(len(grid) - 1) if near is None else np.abs(grid[1:] - near)
    first = np.argmin(np.where(passes, distance, np.inf), axis=1)
    below, above, least, most = grid[first], grid[first + 1], values[first], values[first + 1]
    fractions = np.linspace(0, 1, sections + 1)
    for _ in range(60):
        jump = above - below <= 2.5 * resolution
        narrow = (above - below <= width) & (law.continuous | (most - least <= mass))
        if not len(wide := np.flatnonzero(~jump & ~narrow)):
            break
        points = below[wide, None] + (above - below)[wide, None] * fractions
        values = np.empty_like(points)
        values[:, 0], values[:, -1] = least[wide], most[wide]
        values[:, 1:-1] = cdf(points[:, 1:-1].ravel()).reshape(len(wide), -1)
        rows, end = np.arange(len(wide)), np.argmax(values >= levels[wide, None], axis=1)
        below[wide], least[wide] = points[rows, end - 1], values[rows, end - 1]
        above[wide], most[wide] = points[rows, end], values[rows, end]
    if isinstance(law, Atoms):
        return Brackets(below, above, jump)
    # An end may have come to rest on the outcome itself.
    return Brackets(
        below - jump * resolution, above + jump * resolution, jump & (not law.continuous)
    )
