"""What `scan` returns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from fftcls.arrays import Floats
from fftcls.lazy import Lazy
from fftcls.results.band import MEDIAN
from fftcls.results.point_results import Result

Point: TypeAlias = float | tuple[float, float] | str
Ranges: TypeAlias = tuple[tuple[float, float], ...]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScanResult(Result):
    """Limits, CLs or local p0 at each point of a scan.

    Every array has one row per point, in the order of `points`. It holds NaN where the point
    failed, and the observed ones also where it has no data. What was not asked for is None.

    >>> import fftcls
    >>> scan = fftcls.read_result("fixtures/format-1/scan.root")
    >>> scan.expected.shape, [(low, round(high, 1)) for low, high in scan.excluded]
    ((7, 5), [(80.0, 107.7)])
    """

    points: tuple[Point, ...]  # all numbers, all pairs of numbers, or all names
    names: tuple[str, ...]  # one per point, as in `failures`
    axes: tuple[str, ...]  # what the numbers of a point are: one name, two, or none for names
    # The relative numerical error of the observed values, or without data of the expected ones.
    rel_error: Floats
    cl: float = 0.95  # the confidence level
    mu: float = 1.0  # the signal strength that `cls` tests, and that the exclusions are about
    failures: Mapping[str, str] = field(default_factory=dict)  # the reason, by name of the point
    observed: Floats | None = None  # upper limits on mu
    cls: Floats | None = None  # CLs at `mu`
    p0: Floats | None = None  # local
    significance: Floats | None = None  # `p0` in sigmas
    # The chance that background only gives the largest local significance, or more, at any point.
    global_p0: float | None = None
    global_significance: float | None = None  # `global_p0` in sigmas
    global_rel_error: float | None = None  # the relative numerical error of `global_p0`
    _has_nuisance_parameters: bool = False  # at any point; without them, no method approximates
    _omitted: frozenset[str] = frozenset()  # the names of the points that `select` left out
    _expected: Lazy[Floats] | None = None
    _expected_error: Lazy[Floats] | None = None
    _cls_expected: Lazy[Floats] | None = None
    _cls_expected_error: Lazy[Floats] | None = None
    _significance_expected: Lazy[Floats] | None = None

    _KIND = "scan"
    _KEYS = (
        *("axes", "points", "names", "cl", "mu", "observed", "expected", "cls", "cls_expected"),
        *("p0", "significance", "excluded", "excluded_expected", "excluded_points", "failures"),
        *("expected_error", "cls_expected_error", "p0_expected", "significance_expected"),
        *("global_p0", "global_significance", "global_rel_error"),
    )

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning about these points, and about the numbers computed so far."""
        if not self._omitted:
            return super().warnings
        from fftcls.results.point_selection import without_omitted_points

        return without_omitted_points(super().warnings, self)

    @property
    def expected(self) -> Floats | None:
        """The expected limits for background only, from -2 to +2 sigma; shape (points, 5).

        An edge of the band that has no limit is infinite.
        """
        return _value(self._expected)

    @property
    def expected_error(self) -> Floats | None:
        """The relative numerical error of each value of `expected`."""
        return _value(self._expected_error)

    @property
    def cls_expected(self) -> Floats | None:
        """The expected CLs for background only, from -2 to +2 sigma; shape (points, 5)."""
        return _value(self._cls_expected)

    @property
    def cls_expected_error(self) -> Floats | None:
        """The relative numerical error of each value of `cls_expected`."""
        return _value(self._cls_expected_error)

    @property
    def significance_expected(self) -> Floats | None:
        """The median local significance if the signal of each point is there, at strength `mu`."""
        return _value(self._significance_expected)

    @property
    def p0_expected(self) -> Floats | None:
        """The median local p0, which corresponds to `significance_expected`."""
        if (significances := self.significance_expected) is None:
            return None
        return np.array([math.erfc(z / math.sqrt(2)) / 2 for z in significances.tolist()])

    @property
    def excluded(self) -> Ranges | None:
        """The ranges (low, high) of a one-dimensional scan in which the data exclude `mu`.

        Their ends are interpolated between neighbouring points: linearly in the logarithm of the
        limit or, without limits, in CLs as a number of sigmas. A range never reaches beyond the
        scan, nor across a point that failed. None if the scan cannot tell.
        """
        return self._ranges(self._margin(None))

    @property
    def excluded_expected(self) -> Ranges | None:
        """Like `excluded`, for the median expected under background only."""
        return self._ranges(self._margin(MEDIAN))

    @property
    def excluded_points(self) -> tuple[Point, ...] | None:
        """The points at which the data exclude `mu`, in a scan of any dimension."""
        margin = self._margin(None)
        if margin is None:
            return None
        return tuple(point for point, m in zip(self.points, margin, strict=True) if m < 0)

    @property
    def contours(self) -> dict[str, tuple[Floats, ...]]:
        """The exclusion contours of a two-dimensional scan, each as lines of shape (n, 2).

        The keys are "observed", "expected", and "expected_minus2" to "expected_plus2" for the
        edges of the band, as far as the scan has them.
        """
        from fftcls.results.contours import exclusion_contours

        return exclusion_contours(self)

    def select(
        self,
        *only: str,
        omit: str | Sequence[str] | None = None,
        axes: str | Sequence[str] | None = None,
    ) -> ScanResult:
        """The points that match these names or globs, or all, without those that match `omit`.

        `axes` chooses one or two of their coordinates, each as "x1" or as "x1=title". The numbers
        in the names of the points are the coordinates x1, x2 and so on.
        """
        from fftcls.results.point_selection import selected

        return selected(self, only or None, omit, axes)

    def _coordinates(self) -> Floats:
        """The numbers of the points, with one row per axis."""
        numbers = np.array(self.points if self.axes else (), dtype=float)
        return numbers.reshape(len(self.points), len(self.axes)).T

    def _margin(self, band: int | None) -> Floats | None:
        """Per point, a smooth measure that is negative where `mu` is excluded.

        `band` is an index of the expected band, or None for the data.
        """
        from scipy.special import ndtri

        def pick(observed: Floats | None, expected: Lazy[Floats] | None) -> Floats | None:
            if band is None:
                return observed
            return None if expected is None else expected.get()[:, band]

        tiny, huge = np.finfo(float).tiny, np.finfo(float).max  # so that the margin stays finite
        margin: Floats
        if (limits := pick(self.observed, self._expected)) is not None:
            margin = np.log(np.clip(limits, tiny, huge)) - np.log(max(self.mu, tiny))
        elif (cls := pick(self.cls, self._cls_expected)) is not None:
            margin = ndtri(np.clip(cls, tiny, np.nextafter(1, 0))) - ndtri(1 - self.cl)
        else:
            return None
        return None if np.isnan(margin).all() else margin

    def _ranges(self, margin: Floats | None) -> Ranges | None:
        if margin is None or len(self.axes) != 1:
            return None
        (x,) = self._coordinates()
        order = np.argsort(x)
        x, margin = x[order], margin[order]

        def end(inside: int, outside: int) -> float:
            if not 0 <= outside < len(x) or np.isnan(margin[outside]):
                return float(x[inside])
            share = margin[inside] / (margin[inside] - margin[outside])
            return float(x[inside] + share * (x[outside] - x[inside]))

        steps = np.flatnonzero(np.diff(margin < 0, prepend=False, append=False))
        return tuple((end(i, i - 1), end(j - 1, j)) for i, j in steps.reshape(-1, 2))


def _value(lazy: Lazy[Floats] | None) -> Floats | None:
    return None if lazy is None else lazy.get()
