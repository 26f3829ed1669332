"""How much work an attempt may do, and what to try when its error is too large.

All numbers here are calibrated, for speed and memory. An attempt that is too small shows in its
error estimate, so they decide only how soon the tolerance is met, and when the engine gives up.
"""

from __future__ import annotations

from typing import NamedTuple


class Effort(NamedTuple):
    """The limits of one attempt."""

    frequencies: int  # the terms of a Fourier series
    searched: int  # the frequency up to which recurrences are looked for
    enumerated: int  # the outcomes in each half of a complete enumeration
    heavy: int  # the likeliest outcomes, which are taken out of the series


SHORT_SERIES = 2**9  # the most frequencies that cost little more than the overhead of a call

FIRST_EFFORT = Effort(frequencies=2**7, searched=2**11, enumerated=2**10, heavy=0)
SECOND_EFFORT = Effort(frequencies=SHORT_SERIES, searched=2**13, enumerated=2**12, heavy=0)
_LONG_SERIES = Effort(frequencies=2**13, searched=2**16, enumerated=2**14, heavy=0)
LAYERED_EFFORTS = (
    Effort(frequencies=2**10, searched=2**15, enumerated=2**12, heavy=2**8),
    Effort(frequencies=2**12, searched=2**15, enumerated=2**12, heavy=2**10),
    Effort(frequencies=2**13, searched=2**17, enumerated=2**14, heavy=2**11),
    Effort(frequencies=2**15, searched=2**18, enumerated=2**14, heavy=2**13),
    Effort(frequencies=2**16, searched=2**19, enumerated=2**20, heavy=2**14),
    Effort(frequencies=2**19, searched=2**21, enumerated=2**21, heavy=2**17),
)

# The error from many light outcomes falls as the root of the number of frequencies. So the long
# series, which is cheap for one row, can make up a shortfall of about this factor.
_SHORTFALL_FOR_LONG_SERIES = 6
_MOST_COEFFICIENTS = 2**20  # of all rows together
# The longest series would take minutes for a band, and gigabytes for a whole distribution.
_MOST_FREQUENCIES_FOR_MANY_POINTS = 2**16


class Experience:
    """What the tests of one search have needed so far. Those at another mu mostly need the same."""

    def __init__(self) -> None:
        self.effort = FIRST_EFFORT  # at which a precise test begins

    @property
    def is_discrete(self) -> bool:
        """Whether a short series is too rough, so that working out its error would be wasted."""
        return self.effort.frequencies > SHORT_SERIES

    def note(self, effort: Effort, shortfall: float) -> None:
        """A test ended at `effort`, with `shortfall` times the error allowed."""
        if shortfall > 1 and effort == SECOND_EFFORT:
            effort = _after_short_series(shortfall)
        if effort.frequencies > SHORT_SERIES:  # a hard test must not make all others dear
            self.effort = LAYERED_EFFORTS[1] if effort.heavy else effort


def _after_short_series(shortfall: float) -> Effort:
    """For one row, where the smallest layered attempt is mostly overhead, and seldom enough."""
    return _LONG_SERIES if shortfall < _SHORTFALL_FOR_LONG_SERIES else LAYERED_EFFORTS[1]


def next_effort(effort: Effort, shortfall: float, rows: int, points: int) -> Effort | None:
    """What to try after `effort` gave `shortfall` times the error allowed. None to give up."""
    if effort == FIRST_EFFORT:
        return SECOND_EFFORT
    if effort == SECOND_EFFORT:
        return LAYERED_EFFORTS[0] if rows > 1 else _after_short_series(shortfall)
    if effort == _LONG_SERIES:
        return LAYERED_EFFORTS[1]
    most_frequencies = _MOST_COEFFICIENTS // rows
    if points != 1:
        most_frequencies = min(most_frequencies, _MOST_FREQUENCIES_FOR_MANY_POINTS)
    for later in LAYERED_EFFORTS:
        if (later.frequencies, later.searched) > (effort.frequencies, effort.searched):
            return later if later.frequencies <= most_frequencies else None
    return None
