"""What makes a converged fit doubtful. Each check gives at most one warning, and fits nothing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fftcls.arrays import Floats, Mask
from fftcls.errors import listed
from fftcls.fitting.fitter import Fitted
from fftcls.fitting.identifiability import AS_GOOD_AS_ZERO
from fftcls.fitting.local_fit import NO_EVENTS
from fftcls.likelihood.block import Block
from fftcls.likelihood.compiled import Dataset, Likelihood, as_points
from fftcls.likelihood.terms import NO_YIELD

# These thresholds are chosen. They decide a warning, and never a number.
_CLOSE_NLL = 0.5  # a second minimum within it lies inside the first one's 1 sigma interval
_APART = 1.0  # in widths of a constraint: minima that are nearer are one broad valley
_ON_BOUND = 1e-6  # relative to the bound
# Combine's floors leave an empty bin 1e-9 events, or that share of its channel, for each sample.
_NO_PREDICTION_EVENTS, _NO_PREDICTION_SHARE = 1e-7, 1e-8
_EMPTIED = 1e-5  # the share of its unvaried yield that is left of a sample on its floor
_LEADING_SHARE = 0.5  # of a bin's unvaried yield, that the samples on their floors must make up
_MOST_BINS_NAMED = 3


def second_minimum(likelihood: Likelihood, fits: Sequence[Sequence[Fitted]]) -> list[str]:
    """`fits` has, for each fit, all its minima from the lowest up."""
    nonlinear = likelihood.nonlinear
    found = set()
    for lowest, *others in fits:
        for other in others:
            distances = np.abs(other.theta - lowest.theta)[nonlinear.positions] / nonlinear.width
            if other.nll < lowest.nll + _CLOSE_NLL and distances.max() > _APART:
                found.add(int(nonlinear.positions[distances.argmax()]))
    if not found:
        return []
    names = listed(repr(likelihood.names[index]) for index in sorted(found))
    return [
        f"the likelihood has a second minimum in {names}, less than {2 * _CLOSE_NLL:g} above the "
        "lowest in -2 ln L. The lowest is used, but pulls and errors describe only that one, and "
        "other programs may end in either. Symmetrise or smooth one-sided and noisy variations."
    ]


def on_a_bound(likelihood: Likelihood, fits: Sequence[Fitted]) -> list[str]:
    """A bound of zero is natural for a normalisation. Any other one decides the result."""
    free = likelihood.constraints.free
    if not len(free):
        return []
    values = np.array([fit.theta[free] for fit in fits])
    sizes = np.abs(likelihood.initial[free])
    places = []
    for side, bounds in (("lower", likelihood.low[free]), ("upper", likelihood.high[free])):
        reached = (np.abs(values - bounds) <= _ON_BOUND * np.abs(bounds)).any(axis=0)
        reached &= np.isfinite(bounds) & (np.abs(bounds) > AS_GOOD_AS_ZERO * sizes)
        places += [
            f"{likelihood.names[index]!r} ({side} bound {bound:g})"
            for index, bound in zip(free[reached], bounds[reached], strict=True)
        ]
    if not places:
        return []
    return [
        f"a free parameter is fitted at its bound: {listed(places)}. The result then depends on "
        "that bound, and can be far too strong. Widen the range, unless it is meant."
    ]


def unpredicted_data(
    likelihood: Likelihood, data: Dataset, mu: float, fits: Sequence[Fitted]
) -> list[str]:
    """Events in bins that neither background nor signal fills, before or after any fit."""
    if not likelihood.names:  # the usual small model needs only a glance
        background = likelihood.split(0.0, likelihood.nominal)[0]
        total = float(background @ likelihood.exposure)
        if background.min() > max(_NO_PREDICTION_EVENTS, _NO_PREDICTION_SHARE * total):
            return []
    unexplained = data.counts > NO_EVENTS
    for strength, theta in [(max(mu, 1.0), likelihood.nominal), *((f.mu, f.theta) for f in fits)]:
        with np.errstate(all="ignore"):
            background, added = likelihood.split(strength, theta)
        yields = np.abs(background) + np.abs(added)
        unexplained &= yields <= _least_prediction(likelihood, yields)
        if not unexplained.any():
            return []
    return [
        f"there are data where nothing is predicted, neither signal nor background: "
        f"{_bins(likelihood, unexplained)}. The model cannot describe these events, and they do "
        "not count in the result. Look for a missing sample, or merge or drop such bins."
    ]


def emptied_bins(likelihood: Likelihood, points: Floats) -> Mask:
    """Per point and bin, whether a variation has removed its yield or its leading samples'."""
    layout = likelihood.layout
    values = layout.all_values(points)
    emptied = np.zeros((len(points), len(likelihood.exposure)), bool)
    for block, span in zip(layout.blocks, layout.spans, strict=True):
        if not _can_empty_bins(block):
            continue
        state = block.at(values)
        unvaried = np.maximum(block.unvaried_cells(state), 0.0)
        total = unvaried.sum(axis=1)
        lost = (unvaried * (state.shifted_cells <= _EMPTIED * unvaried)).sum(axis=1)
        is_lost = (lost > _LEADING_SHARE * total) | (state.yields <= _EMPTIED * total)
        if state.background is not None:
            is_lost |= state.background.is_emptied
        emptied[:, span] = is_lost & (total > NO_EVENTS)
    return emptied & (likelihood.exposure > 0)


def _can_empty_bins(block: Block) -> bool:
    return not (block.morphs is None and block.per_bin is None and block.correlated is None)


def on_a_floor(likelihood: Likelihood, fits: Sequence[Fitted]) -> list[str]:
    if not any(map(_can_empty_bins, likelihood.layout.blocks)):
        return []
    points = as_points(np.array([fit.mu for fit in fits]), np.array([fit.theta for fit in fits]))
    emptied = np.asarray(emptied_bins(likelihood, points).any(axis=0))
    if not emptied.any():
        return []
    return [
        f"in the fit, a variation drives a yield down to its floor at zero: "
        f"{_bins(likelihood, emptied)}. The result then depends on how templates are cut off, and "
        "asymptotic formulae may fail. Merge such bins with their neighbours."
    ]


def _least_prediction(likelihood: Likelihood, yields: Floats) -> Floats:
    """Per bin, the yield up to which it is no more than a floor."""
    slices = likelihood.slices.values()
    totals = np.add.reduceat(yields * likelihood.exposure, [span.start for span in slices])
    totals = totals.repeat([span.stop - span.start for span in slices])
    least = np.maximum(_NO_PREDICTION_EVENTS, _NO_PREDICTION_SHARE * totals)
    # The "yield" at an event of an unbinned channel is a density, and has no floor.
    return np.where(likelihood.exposure > 0, least, NO_YIELD)


def _bins(likelihood: Likelihood, chosen: Mask) -> str:
    places = likelihood.bin_names(chosen)
    more = len(places) - _MOST_BINS_NAMED
    shown = "; ".join(places[:_MOST_BINS_NAMED])
    return f"{shown}; and {more} more of the channels" if more > 0 else shown
