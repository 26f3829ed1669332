"""What every representation of a distribution offers.

The engine holds the distribution of a tilted sum Y (see `tilt`). The density under a hypothesis is
that of Y times exp(r Y), up to a constant, where the *slope* r is the tilt of the hypothesis less
that of Y. So a tail probability at the point y needs the *tail integral*

    I(y) = E[ exp(r (Y - y)) ; Y < y ]  for r >= 0,      E[ exp(r (Y - y)) ; Y > y ]  for r < 0

On that side the exponential is below 1, so that it never magnifies an error.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from fftcls.arrays import Floats

MOST_NUMBERS = 2**23  # in one array; calibrated, to bound the memory


class TailSums(NamedTuple):
    """Four arrays of the shape (rows, slopes, points), or the numbers for one of each."""

    beyond: Any  # I(y)
    tie: Any  # P(Y = y)
    error: Any  # the absolute error of either
    # Most errors move probability only a short way, and so are nearly the same for all slopes.
    # This is what is left of them in the difference between two slopes that are 1 apart.
    unshared_error: Any


class Distribution(Protocol):
    """The distribution of Y for some rows, prepared for slopes of the shape (rows, any)."""

    low: float  # the range that holds all but a negligible part
    high: float
    cost: int  # about how many numbers each point takes
    continuous: bool  # whether no single outcome shows as a step

    def tail(self, points: Floats, shares: Floats) -> TailSums:
        """The sums at `points`.

        `shares` are the factors with which the points count in the final answer, so that little
        effort goes into the unimportant ones.
        """

    def integral(self, points: Floats, shares: Floats) -> Floats:
        """I(y) alone, as quickly as may be, to lead a search. A tie may fall on either side."""
