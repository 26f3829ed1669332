"""What all methods share: checks on the yields, the scale of mu, and the bins of a distribution."""

from __future__ import annotations

import math

import numpy as np

from fftcls.adapter import log_ratios
from fftcls.arrays import Floats, Mask
from fftcls.errors import InputError
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import Likelihood
from fftcls.likelihood.terms import NO_YIELD
from fftcls.model.model import Model
from fftcls.model.parts import MU

DISTRIBUTION_BINS = 200
DISTRIBUTION_SIGMAS = 5.0
FAINT = 1e-9
"""A share of a detectable signal that stands for the limit mu -> 0. Any tiny value does."""


def require_signal(model: Model) -> None:
    for channel in model.channels:
        for sample in channel.samples:
            scales = sample.is_signal or any(f.parameter == MU for f in sample.factors)
            if scales and np.count_nonzero(sample.yields):
                return
    if not any(MU in formula.arguments for formula in model._formulas.values()):
        names = ", ".join(repr(channel.name) for channel in model.channels[:5])
        place = f"{model._sources[0]}: " if model._sources else ""
        raise InputError(
            f"{place}there is no signal in any channel ({names}). "
            "Name a signal sample that has events, or check the mass and the selection."
        )


def signal_scale(likelihood: Likelihood, sigmas: float = 2.0) -> float:
    """The mu at which the nominal yields alone would give a signal of about `sigmas`."""
    background, signal = likelihood.split(1.0, likelihood.initial)
    used = (likelihood.exposure > 0) & (signal != 0)
    if not used.any():
        raise InputError(
            "mu changes no yield at the nominal parameters. Look for a signal factor that is 0."
        )
    exposure = likelihood.exposure[used]
    background, signal = np.abs(background[used]) * exposure, np.abs(signal[used]) * exposure
    mu = sigmas**2 / 2 / float(signal.sum())
    for _ in range(100):
        ratios = np.minimum(mu * signal / (background + 1e-300), 1e100)
        # Twice the mean of -ln Q under background only, to within 10 %.
        q = mu * float(signal @ (ratios / (1 + ratios / 2)))
        if q > 0.9 * sigmas**2:
            break
        mu *= sigmas / math.sqrt(q + 1e-200)
    return mu


def is_linear_in_mu(likelihood: Likelihood) -> bool:
    """False if a formula depends on mu, as for interference between signal and background."""
    return likelihood.layout.is_linear_in_mu


def distribution_edges(low: float, high: float) -> Floats:
    """Even edges over a range with a margin, set off so that no outcome at an end lies on one."""
    # Chosen: any small share does that is no simple fraction of a bin.
    margin = 0.0237 * (high - low) or 1.0
    return np.linspace(low - margin, high + margin, DISTRIBUTION_BINS + 1)


def events_without_background(likelihood: Likelihood, background: Floats, added: Floats) -> Mask:
    """The bins whose observed events only the signal can explain."""
    if likelihood.observed is None or background.min() > 1e-100:
        return np.zeros(len(background), bool)
    return np.asarray((log_ratios(background, added) == np.inf) & (likelihood.observed.counts > 0))


def unexplained_bins(fits: ProfileLikelihood) -> Mask:
    """The bins with observed events in which even the fit finds no background."""
    likelihood = fits.likelihood
    bins = events_without_background(likelihood, *likelihood.split(1.0, likelihood.initial))
    if bins.any():
        bins &= likelihood.yields(0.0, fits.at(0.0).theta) <= NO_YIELD
    return bins


def no_background_warnings(likelihood: Likelihood, bins: Mask) -> list[str]:
    if not bins.any():
        return []
    return [
        f"{_described(likelihood, bins)}, so CLs is its value as that background tends to 0, and "
        "p0 is 0. Give the bin a background estimate, or merge it with a neighbour."
    ]


def require_background(likelihood: Likelihood, bins: Mask) -> None:
    if bins.any():
        raise InputError(
            f"{_described(likelihood, bins)}, so any significance would be infinite. "
            "Give the bin a background estimate, or merge it with a neighbour."
        )


def _described(likelihood: Likelihood, bins: Mask) -> str:
    others = int(bins.sum()) - 1
    place = likelihood.bin_name(int(np.argmax(bins))) + (f" (and {others} more)" if others else "")
    return f"{place} has data and signal but no background"
