"""What is shown of a result."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import starmap
from typing import NamedTuple

from fftcls.display.methods import ASIMOV_DATA, PROFILE_APPROXIMATES, method_remark
from fftcls.display.scan_tables import scan_report
from fftcls.display.tables import Report, Table, first_few
from fftcls.display.words import digits_within, number, percent
from fftcls.errors import FftclsError
from fftcls.results.band import BAND_LABELS
from fftcls.results.point_results import (
    Band,
    DiscoveryResult,
    HypotestResult,
    LimitResult,
    PointResult,
    Result,
)
from fftcls.results.scan_result import ScanResult

_MOST_MESSAGES = 10
_LEAST_SHOWN = 1e-3  # a smaller relative error is that of the transform alone


class _Value(NamedTuple):
    label: str
    value: float | None
    rel_error: float | None = None


def result_text(result: Result, *, full: bool = False) -> str:
    """The result as a table. Unless `full`, long lists of points and warnings are cut."""
    return result_report(result, full).text(full=full)


def result_html(result: Result) -> str:
    return result_report(result, full=False).html()


def result_report(result: Result, full: bool) -> Report:
    if isinstance(result, ScanResult):
        return scan_report(result, full)
    assert isinstance(result, PointResult)
    title, observed, expected = _contents(result)
    values = [each for each in observed if each.value is not None]
    remarks = [] if values else ["No data: these are the expected values only."]
    remarks += [ASIMOV_DATA] * result._is_asimov
    problems = []
    try:
        values += expected()
        if not result.converged:
            problems.append("a fit did not converge, so do not trust these numbers.")
    except FftclsError as error:  # showing a result must not hide the numbers that it has
        problems.append(f"the expected values could not be computed: {error}")
    if (mass := result.options.get("mass")) is not None:
        title += f", mass {mass:g}"
    rows = [(each.label, _shown(each, result)) for each in values]
    remarks.append(method_remark(result.method, result.options, result.rel_error))
    if result.method == "profile" and not problems and result.fits:
        remarks.append(PROFILE_APPROXIMATES)
    warnings = first_few(result.warnings, None if full else _MOST_MESSAGES, ".warnings")
    return Report(title, [Table((), rows, align="ll")], remarks, problems + warnings)


def _shown(entry: _Value, result: PointResult) -> str:
    """With no more digits than it has. A number from toys shows its own error, where it has one."""
    own, is_from_toys = entry.rel_error, "toys" in result.method or result.method == "frequentist"
    error = max(own or 0.0, result.rel_error)
    if result.method == "frequentist" and own is None:
        error = max(error, result.options["rtol"])
    text = number(entry.value, digits_within(error))
    if is_from_toys and own and entry.value and math.isfinite(entry.value) and own > _LEAST_SHOWN:
        text += f" +- {number(100 * own, 1 if own < 0.01 else 2)} %" if own < 1 else " (unreliable)"
    return text


def _contents(result: PointResult) -> tuple[str, list[_Value], Callable[[], list[_Value]]]:
    """The title, the observed values, and how to get the expected ones."""
    if isinstance(result, HypotestResult):
        tails = {"CLs+b": result.clsb, "CLb": result.clb, "p0": result.p0}
        return (
            f"CLs test of mu = {result.mu:g}",
            [_Value("CLs", result.cls, result.rel_error), *starmap(_Value, tails.items())],
            lambda: _band("expected CLs", result.cls_expected, result.cls_expected_error),
        )
    if isinstance(result, LimitResult):
        return (
            f"Upper limit on mu at {percent(result.cl)} CL",
            [_Value("observed", result.observed, result.rel_error)],
            lambda: _band("expected", result.expected, result.expected_error),
        )
    assert isinstance(result, DiscoveryResult)
    return (
        "Test of background only",
        [
            _Value("local p0", result.p0, result.rel_error),
            _Value("significance", result.significance),
            _Value("best-fit mu", result.mu_hat),
        ],
        lambda: [
            _Value(f"median significance if mu = {result.mu:g}", result.median_significance),
            _Value("chance of 3 sigma", result.p_3sigma),
            _Value("chance of 5 sigma", result.p_5sigma),
        ],
    )


def _band(what: str, band: Band, errors: Band | None) -> list[_Value]:
    return [
        _Value(f"{what}, {label}", band[index], None if errors is None else errors[index])
        for index, label in enumerate(BAND_LABELS)
    ]
