"""Fits to one dataset that are begun together, since a small model's time is overhead.

A batch of fits, or of looks for other minima, then costs little more than one of them. A head
start is only the nearest minimum. `fit_cache.py` decides whether it is the lowest.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.fitting.fitter import NOT_NEGATIVE, Fitted, Fitter, Range
from fftcls.likelihood.compiled import Dataset, Likelihood, as_points
from fftcls.likelihood.terms import NO_YIELD


class HeadStart(NamedTuple):
    fit: Fitted
    may_have_others: bool


def head_starts(
    fitter: Fitter, mus: Sequence[float], starts: Sequence[Floats], last_is_free: bool
) -> dict[float | Range, HeadStart]:
    """Those that converge, by their mu, or by its range for the one in which it is free."""
    keys: list[float | Range] = [*mus[:-1], NOT_NEGATIVE if last_is_free else mus[-1]]
    fit = fitter.fit_with_last_free if last_is_free else fitter.fit_many
    fits = fit(np.array(mus), np.array(starts))
    rows = np.flatnonzero(fits.converged).tolist()
    if not rows:
        return {}
    in_doubt = fitter.which_may_have_others(as_points(fits.mu, fits.theta)[fits.converged])
    return {
        keys[row]: HeadStart(fits.row(row), each) for row, each in zip(rows, in_doubt, strict=True)
    }


def rough_best_mu(likelihood: Likelihood, data: Dataset, mu: float) -> float:
    """From the yields b and s at the initial values, for yields that are linear in mu.

    The counts n are weighted with w = s / (b + s), as in the gradient of -ln L at `mu`. The
    estimate is mu sum w (n - b) / sum w s.
    """
    with np.errstate(all="ignore"):
        background, signal = likelihood.split(mu, likelihood.fit_start)
        weights = signal / (background + signal + NO_YIELD)
        exposed = weights * likelihood.exposure
        return float(mu * (weights @ data.counts - exposed @ background) / (exposed @ signal))
