"""Which limits of `profile` are checked against toys, and the warning that comes of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from fftcls.errors import listed
from fftcls.results.band import BAND_LABELS, MEDIAN

if TYPE_CHECKING:
    from fftcls.calculators.profile.profile_calculator import ProfileCalculator

POOR_APPROXIMATION = "the method profile is a poor approximation"

# The differences between toys and `profile` that are harmless, and that must not be missed.
_TOLERANCES = {None: (0.02, 0.05), MEDIAN: (0.02, 0.05), MEDIAN - 1: (0.06, 0.15)}
_EXCESS = 1.0  # q0, below which the band needs no check of its own
_MOST_TO_CHECK = 2000  # parameters that act on several bins. Beyond, the check takes minutes


def approximation_warning(
    calculator: ProfileCalculator,
    limits: Mapping[int | None, tuple[float, float]],
    log_level: float,
    seed: int,
) -> str | None:
    """`limits` has for each outcome its mu, and the slope of ln(-ln CLs) against ln mu there."""
    from fftcls.calculators.profile.accuracy import Tolerance, deviation_beyond
    from fftcls.calculators.profile.quick_cls import TooCostlyError

    if len(calculator.fits.likelihood.layout.shared) > _MOST_TO_CHECK:
        return (
            f"with over {_MOST_TO_CHECK:,} nuisance parameters, profile's limits are not "
            "checked against toys. For the exact result, use --method frequentist."
        )
    found = []
    for outcome, (mu, slope) in limits.items():
        if _needs_check(calculator, outcome):
            tolerance = Tolerance(*_TOLERANCES[outcome])
            try:
                off = deviation_beyond(tolerance, calculator, outcome, mu, slope, log_level, seed)
            except TooCostlyError:
                return (
                    "this model is too large and too far from linear for a quick check with "
                    "toys, so profile's limits may be off. For the exact result, use "
                    "--method frequentist."
                )
            if off is not None:
                found.append(f"{limits_in_words([outcome])} {off.in_words()}")
    if not found:
        return None
    return (
        f"{POOR_APPROXIMATION} for this model: a quick check with toys puts {listed(found)}. "
        "For the exact result, use --method frequentist."
    )


def _needs_check(calculator: ProfileCalculator, outcome: int | None) -> bool:
    """Without an excess the data resemble the median, so their check stands for it."""
    if outcome is None or outcome not in _TOLERANCES:
        return outcome is None
    is_blind = calculator.fits.likelihood.observed is None
    return (outcome == MEDIAN and is_blind) or calculator.fits.q0() > _EXCESS


def limits_in_words(outcomes: Sequence[int | None]) -> str:
    if list(outcomes) == [None]:
        return "the observed limit"
    if list(outcomes) == [MEDIAN]:
        return "the median expected limit"
    edges = (BAND_LABELS[index] for index in outcomes if index is not None)
    return f"the expected limit at {listed(edges)}"
