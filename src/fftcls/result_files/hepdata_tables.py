"""Limits and contours as the tables of a HEPData record."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.display.words import digits_within, percent
from fftcls.errors import InputError
from fftcls.results.band import BAND_LABELS
from fftcls.results.contours import CONTOURS, spans_a_plane
from fftcls.results.cross_sections import CrossSection, at_masses, cross_section_limits
from fftcls.results.model_independent_result import ModelIndependentResult
from fftcls.results.point_results import LimitResult, Result
from fftcls.results.scan_result import ScanResult

_MISSING = "-"  # HEPData's mark for a cell without a value
_CONTOUR_DIGITS = 5
_UNIT_IN_LABEL = re.compile(r"(.+?)\s*\[(.+)\]")
_NUMERIC_LABEL = re.compile(r"[-+.\deE\s]+")  # HEPData would take it for a number or a range
_METHODS = {
    "frequentist": "the profile likelihood ratio and frequentist pseudo-experiments",
    "asymptotic": "the profile likelihood ratio and asymptotic formulae",
    "profile": "a likelihood ratio with any nuisance parameters at their conditional fits, which "
    "is exact without them and else approximates frequentist pseudo-experiments",
    "hybrid": "a likelihood ratio, averaged over the priors of any nuisance parameters",
    "exact": "the exact distribution of the likelihood ratio, without nuisance parameters",
    "toys": "the likelihood ratio and pseudo-experiments, without nuisance parameters",
}

Variable = dict[str, Any]


class DataTable(NamedTuple):
    name: str
    description: str
    observables: list[str]  # in HEPData's vocabulary
    independent: list[Variable]
    dependent: list[Variable]


class Normalisation(NamedTuple):
    """The cross section that mu = 1 stands for, and the prediction to compare with."""

    cross_section: CrossSection | None
    theory: CrossSection | None
    unit: str


def data_tables(result: Result, normalisation: Normalisation) -> list[DataTable]:
    if isinstance(result, LimitResult):
        return [_of_limit(result, normalisation)]
    if isinstance(result, ScanResult):
        return [_of_scan(result, normalisation), *_contours(result)]
    if isinstance(result, ModelIndependentResult):
        return [_of_regions(result)]
    raise InputError(
        f"a HEPData submission takes limits, scans and model-independent limits, not a "
        f"{type(result).__name__}."
    )


def _of_limit(result: LimitResult, normalisation: Normalisation) -> DataTable:
    mass = result.options.get("mass")
    scale = None
    if (given := normalisation.cross_section) is not None:
        if mass is None and not isinstance(given, int | float):
            raise InputError("this limit has no mass, so its cross section must be one number.")
        scale = at_masses(given, np.array([mass or 0.0]), "the cross section").central
    observed = None if result.observed is None else np.array([result.observed])
    errors = np.array([result.expected_error or [result.rel_error] * len(BAND_LABELS)])
    band = _Band(observed, np.array([result.expected]), np.array([result.rel_error]), errors)
    return DataTable(
        "Upper limit",
        f"Upper limit at {percent(result.cl)} CL, by CLs with {_method(result)}.",
        ["MU"] if scale is None else ["MU", "SIG"],
        [_labels("Signal", ["nominal"]) if mass is None else _axis("Mass", [mass])],
        list(_limits(band, result.cl, scale, normalisation.unit)),
    )


def _of_scan(scan: ScanResult, normalisation: Normalisation) -> DataTable:
    given, unit, scale = normalisation.cross_section, normalisation.unit, None
    coordinates = scan._coordinates()
    if given is not None and scan.expected is not None:
        if not scan.axes and not isinstance(given, int | float):
            raise InputError(
                "these points have no mass, so their cross section must be one number."
            )
        masses = coordinates[0] if scan.axes else np.zeros(len(scan.names))
        scale = at_masses(given, masses, "the cross section").central
    dependent: list[Variable] = []
    contents = {}
    if scan.expected is not None:
        band = _Band(scan.observed, scan.expected, scan.rel_error, scan.expected_error)
        dependent += _limits(band, scan.cl, scale, unit)
        contents["MU"] = f"upper limits at {percent(scan.cl)} CL"
    if scan.cls_expected is not None:
        band = _Band(scan.cls, scan.cls_expected, scan.rel_error, scan.cls_expected_error)
        dependent += band.variables("CLs", None, {"Signal strength": scan.mu})
        contents["CLS"] = "CLs"
    if scan.p0_expected is not None:
        for kind, values in (("Observed", scan.p0), ("Expected with signal", scan.p0_expected)):
            if values is not None and not np.isnan(values).all():
                dependent.append(
                    _variable("Local p0", None, values, scan.rel_error, {"Type": kind})
                )
        contents["PVALUE"] = "the local p0"
    description = f"At each point: {', '.join(contents.values())}, with {_method(scan)}."
    if scale is not None and given is not None and len(scan.axes) == 1:
        theory, remark = _theory(scan, given, normalisation)
        dependent, description = dependent + theory, description + remark
    axes = [_axis(name, x) for name, x in zip(scan.axes, coordinates, strict=True)]
    return DataTable(
        "Upper limits" if "MU" in contents else "CLs" if "CLS" in contents else "Local p0",
        description,
        [*contents, *["SIG"] * (scale is not None)],
        axes or [_labels("Point", scan.names)],
        dependent,
    )


def _theory(
    scan: ScanResult, given: CrossSection, normalisation: Normalisation
) -> tuple[list[Variable], str]:
    """The prediction's column, and a sentence on where it is excluded."""
    limits = cross_section_limits(scan, given, normalisation.theory)
    if limits.theory is None:
        return [], ""
    masses = scan._coordinates()[0]
    prediction = at_masses(normalisation.theory or given, masses, "the theory")
    column = _variable(
        "Cross section", normalisation.unit, prediction.central, 0.0, {"Type": "Theory"}
    )
    for cell, central, low, high in zip(column["values"], *prediction, strict=True):
        if low < high:
            shifts = {"minus": _value(low - central, 4), "plus": _value(high - central, 4)}
            cell["errors"] = [{"asymerror": shifts, "label": "theory"}]
    ranges = ", ".join(f"{low:.4g} to {high:.4g}" for low, high in limits.excluded or ())
    return [column], f" The prediction is excluded for {scan.axes[0]} from {ranges}." * bool(ranges)


def _contours(scan: ScanResult) -> Iterator[DataTable]:
    if len(scan.axes) != 2 or not spans_a_plane(scan):
        return
    if scan.expected is None and scan.cls_expected is None:
        return
    for key, lines in scan.contours.items():
        edge = CONTOURS[key]
        kind = "Observed" if edge is None else _expected_label(edge)
        for index, line in enumerate(lines, start=1):
            x, y = ([_value(v, _CONTOUR_DIGITS) for v in values] for values in line.T)
            qualifiers = _qualifiers({"Limit": kind, "CL": percent(scan.cl)})
            yield DataTable(
                f"Contour, {kind.lower()}" + f", part {index}" * (len(lines) > 1),
                f"{kind} exclusion contour at {percent(scan.cl)} CL, by CLs with {_method(scan)}. "
                "It is interpolated linearly between the points of the grid.",
                ["CLS"],
                [_axis(scan.axes[0], x)],
                [{**_axis(scan.axes[1], y), "qualifiers": qualifiers}],
            )


def _of_regions(result: ModelIndependentResult) -> DataTable:
    errors, level = result.rel_error, {"CL": percent(result.cl)}
    band = _Band(result.observed, result.expected, errors, result.expected_error)
    dependent = list(band.variables("Upper limit on signal events", None, level))
    if not np.isnan(result.observed).all():
        if (visible := result.visible_cross_section) is not None:
            qualifiers = {"Limit": "Observed", **level, "Luminosity [1/fb]": result.luminosity}
            name = "Upper limit on the visible cross section"
            dependent.append(_variable(name, "fb", visible, errors, qualifiers))
        named = {"CLb": result.clb, "p0": result.p0, "Significance": result.significance}
        dependent += (_variable(name, None, values, errors, {}) for name, values in named.items())
    return DataTable(
        "Model-independent limits",
        f"Upper limits at {percent(result.cl)} CL on the number of signal events in each region, "
        f"by CLs with {_method(result)}. No signal is assumed in the control regions, and p0 is "
        "capped at 0.5.",
        ["N"],
        [_labels("Signal region", result.regions)],
        dependent,
    )


class _Band(NamedTuple):
    """Observed values and their expected band, with their relative numerical errors."""

    observed: Floats | None
    expected: Floats
    observed_error: Floats
    expected_error: Floats | None

    def variables(
        self, name: str, unit: str | None, qualifiers: dict[str, Any], scale: Floats | float = 1.0
    ) -> Iterator[Variable]:
        """A column for each edge: as errors, HEPData would add 1 and 2 sigma in quadrature."""
        if self.observed is not None and not np.isnan(self.observed).all():
            labels = {"Type": "Observed", **qualifiers}
            yield _variable(name, unit, scale * self.observed, self.observed_error, labels)
        for edge, values in enumerate(self.expected.T):
            known = self.expected_error
            errors = self.observed_error if known is None else known[:, edge]
            labels = {"Type": _expected_label(edge), **qualifiers}
            yield _variable(name, unit, scale * values, errors, labels)


def _limits(band: _Band, cl: float, scale: Floats | None, unit: str) -> Iterator[Variable]:
    level = {"CL": percent(cl)}
    yield from band.variables("Upper limit on the signal strength", None, level)
    if scale is not None:
        yield from band.variables("Upper limit on the cross section", unit, level, scale)


def _expected_label(edge: int) -> str:
    return f"Expected {BAND_LABELS[edge]}"


def _method(result: Result) -> str:
    if result.method == "profile-toys":  # each toy is fitted in full
        return _METHODS["frequentist"]
    if isinstance(result, LimitResult) and result.method == "profile" and not result.fits:
        return _METHODS["exact"]
    return _METHODS[result.method.removesuffix("-toys")]


def _variable(
    name: str, unit: str | None, values: Floats, errors: Floats | float, qualifiers: dict[str, Any]
) -> Variable:
    pairs = zip(values, np.broadcast_to(errors, values.shape), strict=True)
    return {
        "header": {"name": name, **({"units": unit} if unit else {})},
        "qualifiers": _qualifiers(qualifiers),
        "values": [{"value": _value(value, digits_within(error))} for value, error in pairs],
    }


def _qualifiers(qualifiers: dict[str, Any]) -> list[dict[str, Any]]:
    return [{"name": name, "value": value} for name, value in qualifiers.items()]


def _value(value: float, digits: int) -> float | str:
    return float(f"{value:.{digits}g}") if math.isfinite(value) else _MISSING


def _axis(label: str, values: Iterable[Any]) -> Variable:
    """A label such as "m [GeV]" gives the unit too."""
    match = _UNIT_IN_LABEL.fullmatch(label)
    header = {"name": match[1], "units": match[2]} if match else {"name": label}
    return {"header": header, "values": [{"value": float(value)} for value in values]}


def _labels(title: str, names: Sequence[str]) -> Variable:
    labels = (f"{title} {name}" if _NUMERIC_LABEL.fullmatch(name) else name for name in names)
    return {"header": {"name": title}, "values": [{"value": label} for label in labels]}
