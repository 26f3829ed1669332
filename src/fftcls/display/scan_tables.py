"""What is shown of a scan."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.display.methods import ASIMOV_DATA, PROFILE_APPROXIMATES, method_remark
from fftcls.display.tables import Report, Table, abridged, first_few
from fftcls.display.words import counted, digits_within, number, percent
from fftcls.results.band import BAND_LABELS
from fftcls.results.scan_result import Ranges, ScanResult

_MOST_POINTS = 20
_MOST_MESSAGES = 10


class _Column(NamedTuple):
    header: str
    values: Floats
    rel_error: Floats  # of each value, which sets its number of digits


def scan_report(result: ScanResult, full: bool) -> Report:
    """The table of a scan. Unless `full`, long lists of points and warnings are cut."""
    columns = [c for c in _columns(result) if not np.isnan(c.values).all()]
    headers = [column.header for column in columns]

    def row(index: int) -> list[str]:
        cells = (number(c.values[index], digits_within(c.rel_error[index])) for c in columns)
        return [result.names[index], *cells]

    shown = abridged(range(len(result.points)), None if full else _MOST_POINTS)
    first_header = result.axes[0] if len(result.axes) == 1 else "point"
    table = Table([first_header, *headers], [None if i is None else row(i) for i in shown])
    title = f"Scan of {counted(len(result.points), 'point')}: {_subject(result)}"
    if BAND_LABELS[0] in headers:
        title += ", with the expected band"
    remarks = [ASIMOV_DATA] * result._is_asimov
    remarks += [*_exclusions(result), *_significances(result), *_method(result)]
    most = None if full else _MOST_MESSAGES
    failures = [f"point {name} failed: {why}" for name, why in result.failures.items()]
    warnings = first_few(failures, most, ".failures")
    warnings += first_few(result.warnings, most, ".warnings")
    return Report(title, [table], remarks, warnings)


def _columns(result: ScanResult) -> list[_Column]:
    """Every column that the table could have. It has room for one band: limits, or else CLs."""
    error = result.rel_error
    # An expected significance has no error of its own, and toys meet the tolerance only just.
    aim = result.options.get("rtol", 0.0) if result.method == "frequentist" else 0.0

    def column(header: str, values: Floats | None, error: Floats = error) -> list[_Column]:
        return [] if values is None else [_Column(header, values, error)]

    columns = column("observed", result.observed)
    if result.expected is not None:
        columns += _band(result.expected, result.expected_error, error)
    columns += column("CLs", result.cls)
    if result.expected is None and result.cls_expected is not None:
        columns += _band(result.cls_expected, result.cls_expected_error, error)
    columns += column("local p0", result.p0) + column("significance", result.significance)
    columns += column("expected p0", result.p0_expected, np.fmax(error, aim))
    return columns + column(
        "expected significance", result.significance_expected, np.fmax(error, aim)
    )


def _band(band: Floats, errors: Floats | None, observed_error: Floats) -> list[_Column]:
    """A file from an early version has no errors for its band."""
    return [
        _Column(label, band[:, edge], observed_error if errors is None else errors[:, edge])
        for edge, label in enumerate(BAND_LABELS)
    ]


def _subject(result: ScanResult) -> str:
    if result.observed is not None or result.expected is not None:
        return f"upper limits on mu at {percent(result.cl)} CL"
    if result.cls is not None or result.cls_expected is not None:
        return f"CLs of mu = {result.mu:g}"
    return "tests of background only"


def _exclusions(result: ScanResult) -> list[str]:
    lines = []
    lead = f"Excluded at {percent(result.cl)} CL for mu = {result.mu:g}"
    if result.excluded is not None:
        lines.append(f"{lead}: {_ranges(result.excluded)}.")
    elif (points := result.excluded_points) is not None:
        lines.append(f"{lead}: {counted(len(points), 'point')}.")
    if result.excluded_expected is not None:
        lines.append(f"Expected to be excluded: {_ranges(result.excluded_expected)}.")
    return lines


def _ranges(ranges: Ranges) -> str:
    spans = (f"{low:.5g}" if low == high else f"{low:.5g} to {high:.5g}" for low, high in ranges)
    return ", ".join(spans) or "nothing"


def _significances(result: ScanResult) -> list[str]:
    lines = []
    if result.significance_expected is not None:
        lines.append(f"The expected p0 and significance are the medians if mu = {result.mu:g}.")
    if result.global_p0 is not None and result.global_rel_error is not None:
        digits = digits_within(result.global_rel_error)
        lines.append(
            f"Global p0 of the largest excess: {number(result.global_p0, digits)}, with a relative "
            f"error of {number(result.global_rel_error, 1)}. "
            f"Global significance: {number(result.global_significance, digits)}."
        )
    return lines


def _method(result: ScanResult) -> list[str]:
    worst = float(np.fmax.reduce(result.rel_error, initial=np.nan))
    lines = [method_remark(result.method, result.options, worst)]
    if result.method == "profile" and result._has_nuisance_parameters:
        lines.append(PROFILE_APPROXIMATES)
    return lines
