"""Limits on mu as limits on a cross section, and the masses at which they exclude a theory.

    limit on sigma(m) = limit on mu(m) * sigma_1(m)

sigma_1 is the cross section to which the signal templates are normalised. Tables are interpolated
linearly in ln(sigma), and never extrapolated. An excluded range ends where ln(limit / theory),
interpolated linearly between the masses of the scan, is zero.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from fftcls.arrays import Floats
from fftcls.errors import InputError, listed
from fftcls.results.band import MEDIAN

if TYPE_CHECKING:
    from fftcls.results.scan_result import Ranges, ScanResult

# One value for all masses, or by mass: a value, (value, error) or (value, error down, error up).
CrossSection: TypeAlias = float | Mapping[float, float | Sequence[float]]


@dataclass(frozen=True, kw_only=True, eq=False)
class CrossSectionLimits:
    """One row for each mass, in ascending order. What is not known is None."""

    masses: Floats
    observed: Floats | None
    expected: Floats | None  # shape (masses, 5)
    theory: Floats | None
    theory_low: Floats | None
    theory_high: Floats | None
    excluded: Ranges | None  # the masses at which the observed limit is below the theory
    excluded_expected: Ranges | None


class Prediction(NamedTuple):
    central: Floats
    low: Floats
    high: Floats


def cross_section_limits(
    scan: ScanResult, cross_section: CrossSection, theory: CrossSection | None = None
) -> CrossSectionLimits:
    """`cross_section` is what mu = 1 stands for. If it is a table, it is the default `theory`."""
    if len(scan.axes) != 1 or (scan.observed is None and scan.expected is None):
        raise InputError(
            "cross sections need a scan of limits along one axis, such as the mass. "
            "Compute limits, and choose one coordinate with --axes."
        )
    (masses,) = scan._coordinates()
    order = np.argsort(masses)
    scale = at_masses(cross_section, masses, "the cross section").central
    observed = None if scan.observed is None else scan.observed * scale
    expected = None if scan.expected is None else scan.expected * scale[:, None]
    if theory is None and isinstance(cross_section, Mapping):
        theory = cross_section
    prediction = None if theory is None else at_masses(theory, masses, "the theory")
    has_band = prediction is not None and bool((prediction.low < prediction.high).any())

    def excluded(limits: Floats | None) -> Ranges | None:
        if limits is None or prediction is None or np.isnan(limits).all():
            return None
        finite = np.clip(limits, np.finfo(float).tiny, np.finfo(float).max)
        return scan._ranges(np.log(finite) - np.log(prediction.central))

    return CrossSectionLimits(
        masses=masses[order],
        observed=None if observed is None else observed[order],
        expected=None if expected is None else expected[order],
        theory=None if prediction is None else prediction.central[order],
        theory_low=prediction.low[order] if prediction and has_band else None,
        theory_high=prediction.high[order] if prediction and has_band else None,
        excluded=excluded(observed),
        excluded_expected=excluded(None if expected is None else expected[:, MEDIAN]),
    )


def at_masses(given: CrossSection, masses: Floats, what: str) -> Prediction:
    """A number or a table, at each of the masses."""
    if not isinstance(given, Mapping):
        return Prediction(*(np.full(len(masses), value) for value in _checked(given, what)))
    try:
        known = np.array(list(given), dtype=float).reshape(len(given))
    except (TypeError, ValueError):
        known = np.array([np.nan])
    if len(known) == 0 or not np.isfinite(known).all():
        raise InputError(f"{what} needs masses as its keys, such as {{500: 0.6, 600: 0.2}}.")
    order = np.argsort(known)
    table = np.array([_checked(row, f"{what} at {mass}") for mass, row in given.items()])[order]
    if len(outside := masses[(masses < known.min()) | (masses > known.max())]):
        raise InputError(
            f"{what} is given from {known.min():g} to {known.max():g}, but the scan also has "
            f"{listed(f'{mass:g}' for mass in outside)}. Extend the table, or omit those points."
        )
    return Prediction(*(np.exp(np.interp(masses, known[order], np.log(y))) for y in table.T))


def _checked(row: object, place: str) -> tuple[float, float, float]:
    """The central value, and the lower and upper edges of its band."""
    try:
        value, *errors = np.array(row, dtype=float).reshape(-1).tolist()
    except (TypeError, ValueError):
        value, errors = np.nan, []
    low, high = (value - abs(errors[0]), value + abs(errors[-1])) if errors else (value, value)
    if len(errors) > 2 or not 0 < low <= high < np.inf:
        raise InputError(
            f"{place} is {row!r:.60}. Give a positive number, (value, error) or "
            "(value, error down, error up), with the error down below the value."
        )
    return value, low, high
