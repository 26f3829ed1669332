"""Upper limits against the mass: on mu, or on a cross section beside its prediction."""

from __future__ import annotations

import numpy as np

from fftcls.arrays import Floats
from fftcls.display.words import percent
from fftcls.errors import InputError
from fftcls.plot import canvas
from fftcls.plot.bands import (
    ABOVE_THE_REST,
    BAND_ENTRIES,
    along_an_axis,
    drawable,
    scan_bands,
)
from fftcls.plot.canvas import GREY, RED, Artists, Target, scaled
from fftcls.plot.labels import axis_title
from fftcls.results.cross_sections import CrossSection, CrossSectionLimits, cross_section_limits
from fftcls.results.scan_result import Ranges, ScanResult


def limits(
    scan: ScanResult,
    ax: Target = None,
    *,
    cross_section: CrossSection | None = None,
    theory: CrossSection | None = None,
    unit: str = "pb",
) -> Artists:
    """Draw the limit against the mass, with its bands. Failed points leave gaps.

    It is a limit on mu, unless `cross_section` says what mu = 1 stands for, in `unit`: a number,
    or a dict by mass. `theory` is the curve to compare with, by default that same dict. Its
    values may be (value, error) or (value, error down, error up). The masses at which the limits
    cross it are marked.

    >>> import fftcls
    >>> sorted(fftcls.plot.limits(fftcls.read_result("fixtures/format-1/scan.root")))
    ['legend', 'level', 'median', 'observed', 'one_sigma', 'two_sigma']
    """
    canvas.require(scan, ScanResult, "limits", "a scan")
    values = drawable(scan.observed, scan.expected, "limits")
    if cross_section is not None:
        return _cross_sections(scan, ax, cross_section_limits(scan, cross_section, theory), unit)
    if theory is not None:
        raise InputError(
            "a theory curve needs cross_section too: the cross section that mu = 1 stands for."
        )
    ax = canvas.axes(ax)
    artists = scan_bands(ax, scan, scan.observed, scan.expected)
    if values.min() / 30 < scan.mu < 30 * values.max():  # a line far away would squeeze the limits
        artists["level"] = ax.axhline(scan.mu, color=RED, linewidth=scaled(1.2))
        values = np.append(values, scan.mu)
    low, high = values.min(), values.max() * (ABOVE_THE_REST if "unlimited" in artists else 1)
    logarithmic = low > 0 and high > 20 * low
    ax.set_yscale("log" if logarithmic else "linear")
    ax.set_ylabel(rf"{percent(scan.cl)} CL upper limit on $\mu$")
    entries = canvas.entries_of(artists, BAND_ENTRIES, is_asimov=scan._is_asimov)
    artists["legend"] = canvas.legend_on_top(ax, entries, low / 1.5 if logarithmic else 0.0, high)
    return artists


def _cross_sections(
    scan: ScanResult, target: Target, found: CrossSectionLimits, unit: str
) -> Artists:
    ax, masses = canvas.axes(target), found.masses
    if len(masses) > 1:
        artists = along_an_axis(ax, scan.axes[0], masses, found.observed, found.expected)
    else:
        artists = scan_bands(ax, scan, found.observed, found.expected)
        masses = np.zeros(1)
    values = drawable(found.observed, found.expected, "limits")
    low, high = values[values > 0].min() / 2, values.max()
    labels = dict(BAND_ENTRIES)
    lines = []
    if found.theory is not None:
        marker = "" if len(masses) > 1 else "_"
        (artists["theory"],) = ax.plot(
            masses, found.theory, color=RED, lw=scaled(1.5), marker=marker
        )
        labels["theory"] = "Theory"
        if found.theory_low is not None and found.theory_high is not None:
            edges = found.theory_low, found.theory_high
            artists["theory_band"] = ax.fill_between(masses, *edges, color=RED, alpha=0.25, lw=0)
        low, high = min(low, found.theory.min() / 1.5), max(high, found.theory.max())
        for key, word, ranges, style in (
            ("crossings", "Observed exclusion", found.excluded, "-"),
            ("crossings_expected", "Expected exclusion", found.excluded_expected, "--"),
        ):
            if ranges is not None and len(masses) > 1:
                x = _crossings(ranges, masses)
                y = np.exp(np.interp(x, masses, np.log(found.theory)))
                artists[key] = ax.vlines(x, low, y, GREY, lw=scaled(1), ls=style)
                spans = ", ".join(f"{start:.4g} to {end:.4g}" for start, end in ranges[:3])
                lines.append(f"{word}: {spans or 'nothing'}{', ...' * (len(ranges) > 3)}")
    ax.set_yscale("log")
    ax.set_ylabel(axis_title(rf"{percent(scan.cl)} CL upper limit on $\sigma$ [{unit}]"))
    entries = canvas.entries_of(artists, labels, is_asimov=scan._is_asimov)
    artists["legend"] = canvas.legend_on_top(ax, entries, low, high, title="\n".join(lines))
    return artists


def _crossings(ranges: Ranges, masses: Floats) -> list[float]:
    """A range that ends at a point of the scan ends there for lack of further points."""
    return [end for span in ranges for end in span if end not in masses]
