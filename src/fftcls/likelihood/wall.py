"""The derivatives of -ln L for a block whose background is shifted by a covariance matrix.

With u = B + D the shifted background of a bin, h its floor and P the wall of `correlated.py`, the
bin's term is f(signal + h(u)) + P(u). `derivatives.py` gives those of f with the slope of h held.
What is left depends on u alone, and has the derivatives P' and P'' + f' h'' by it. So it is found
in the same way, from a state whose yields are u.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fftcls.likelihood.block import Block, State
from fftcls.likelihood.derivatives import BinTerms, Derivatives, derivatives


def derivatives_with_wall(block: Block, at: State, terms: BinTerms, free_mu: bool) -> Derivatives:
    """As `derivatives`, for any block."""
    block = block.of_points(at.all_values)
    correlated, background = block.correlated, at.background
    if correlated is None or background is None or (background.first == 1).all():
        return derivatives(block, at, terms, free_mu)
    with_slope_held = replace(at, background=background._replace(second=None))
    total = derivatives(block, with_slope_held, terms, free_mu)

    first, second = correlated.steepness * (background.first - 1.0), np.zeros(at.yields.shape)
    if background.second is not None:
        residuals = terms.first if at.floor_first is None else terms.first * at.floor_first
        second = (correlated.steepness + residuals) * background.second
    is_background = correlated.is_background
    background_alone = replace(
        at,
        norms=at.norms * is_background,
        cells=at.cells * is_background,
        shifts=None if at.shifts is None else at.shifts * is_background,
        error=None,
        background=background._replace(first=np.ones(first.shape), second=None),
        floor_first=None,
        floor_second=None,
    )
    more = derivatives(block, background_alone, BinTerms(first, first, second), free_mu)
    total.gradient[...] += more.gradient
    total.hessian[...] += more.hessian
    for own, other in zip(total.slots or (), more.slots or (), strict=True):
        own += other
    return total
