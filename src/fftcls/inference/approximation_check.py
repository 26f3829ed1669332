"""Which limits of `profile` are checked against toys, and the warning that comes of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from fftcls.errors import listed
from fftcls.results.band import BAND_LABELS, MEDIAN

if TYPE_CHECKING:
    from fftcls.calculators.profile.profile_calculator import ProfileCalculator

POOR_APPROXIMATION = "the method profile is a poor approximation"

_NOT_CHECKED = (
    "this model is too large for a quick check with toys, so profile's limits are not checked "
    "and may be off."
)
_REMEDY = "For the exact result, use --method frequentist."


class _Check(NamedTuple):
    """The differences between toys and `profile` that are harmless, and that must not be missed."""

    harmless: float
    serious: float
    least_q0: float  # of an excess that calls for this check


# Calibrated. Without an excess the data resemble the median, so their check stands for it. Up to an
# excess of 2 sigma, that of the median stands for the edge below it.
_CHECKS = {
    None: _Check(0.02, 0.05, 0.0),
    MEDIAN: _Check(0.02, 0.05, 1.0),
    MEDIAN - 1: _Check(0.06, 0.15, 4.0),
}
_WHOLE_BAND = 0.3  # chosen: a median that may be so far off leaves nothing to say about an edge


def approximation_warning(
    calculator: ProfileCalculator,
    limits: Mapping[int | None, tuple[float, float]],
    log_level: float,
    seed: int,
) -> str | None:
    """`limits` has for each outcome its mu, and the slope of ln(-ln CLs) against ln mu there."""
    from fftcls.calculators.profile.accuracy import Tolerance, deviation_beyond
    from fftcls.calculators.profile.quick_cls import TooCostlyError

    found = []
    for outcome, check in _CHECKS.items():
        if outcome in limits and _needs_check(calculator, outcome):
            tolerance, (mu, slope) = Tolerance(check.harmless, check.serious), limits[outcome]
            try:
                off = deviation_beyond(tolerance, calculator, outcome, mu, slope, log_level, seed)
            except TooCostlyError:
                return f"{_NOT_CHECKED} {_REMEDY}"
            if off is not None:
                found.append(f"{limits_in_words([outcome])} {off.in_words()}")
                if outcome == MEDIAN and abs(off.log_ratio) + off.error > _WHOLE_BAND:
                    break
    if not found:
        return None
    return (
        f"{POOR_APPROXIMATION} for this model: a quick check with toys puts {listed(found)}. "
        + _REMEDY
    )


def _needs_check(calculator: ProfileCalculator, outcome: int | None) -> bool:
    if outcome is None:
        return True
    is_blind = calculator.fits.likelihood.observed is None
    return (outcome == MEDIAN and is_blind) or calculator.fits.q0() > _CHECKS[outcome].least_q0


def limits_in_words(outcomes: Sequence[int | None]) -> str:
    if list(outcomes) == [None]:
        return "the observed limit"
    if list(outcomes) == [MEDIAN]:
        return "the median expected limit"
    edges = (BAND_LABELS[index] for index in outcomes if index is not None)
    return f"the expected limit at {listed(edges)}"
