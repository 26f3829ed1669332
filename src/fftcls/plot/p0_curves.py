"""The local p0 against the mass."""

from __future__ import annotations

from typing import Any

import numpy as np

from fftcls.plot import canvas
from fftcls.plot.bands import (
    drawable,
    is_along_an_axis,
    scan_bands,
)
from fftcls.plot.canvas import BLUE, RED, Artists, Target, scaled
from fftcls.results.scan_result import ScanResult

_LEAST_P0 = 1e-280  # a logarithmic axis needs room below its smallest value
_DEEPEST_EXPECTED = 8  # sigmas


def p0(scan: ScanResult, ax: Target = None) -> Artists:
    """Draw the local p0 against the mass, with lines at whole numbers of sigmas.

    The dashed curve is the median that is expected if the signal of each mass is there. The
    legend gives the global significance, if the scan has it.

    >>> import fftcls
    >>> sorted(fftcls.plot.p0(fftcls.read_result("fixtures/format-1/scan.root")))
    ['legend', 'observed', 'sigma_labels', 'sigma_lines']
    """
    from scipy.special import ndtr, ndtri

    canvas.require(scan, ScanResult, "p0", "a scan")
    observed, expected = (
        None if values is None else np.maximum(values, _LEAST_P0)
        for values in (scan.p0, scan.p0_expected)
    )
    smallest = drawable(observed, expected, "p0").min()
    if observed is not None and np.isfinite(observed).any():
        # An expected curve that plunges must not flatten the observed one.
        smallest = max(smallest, min(np.nanmin(observed) ** 2, ndtr(-_DEEPEST_EXPECTED)))
    ax = canvas.axes(ax)
    artists = scan_bands(ax, scan, observed, None)
    if expected is not None and np.isfinite(expected).any():
        if is_along_an_axis(scan):
            order = np.argsort(x := scan._coordinates()[0])
            (artists["median"],) = ax.plot(
                x[order], expected[order], "--", color=BLUE, lw=scaled(1.5)
            )
        else:
            (artists["median"],) = ax.plot(expected, "_", color=BLUE, ms=scaled(10), mew=scaled(2))
    deepest = max(3, int(np.ceil(-ndtri(min(smallest, 0.5)))))
    step = -(-deepest // 7)
    sigmas = range(step if deepest <= 6 else max(2, step), deepest + 1, step)
    ax.set(yscale="log", ylabel="Local $p_0$")
    beside: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "va": "center", "color": RED}
    artists["sigma_lines"] = [
        ax.axhline(ndtr(-z), color=RED, linestyle=":", linewidth=scaled(0.8), zorder=1)
        for z in sigmas
    ]
    artists["sigma_labels"] = [ax.text(1.015, ndtr(-z), rf"${z}\sigma$", **beside) for z in sigmas]
    labels = {"observed": "Observed", "median": rf"Expected for $\mu$ = {scan.mu:g}"}
    low = max(ndtr(-deepest) ** 1.05 / 2, _LEAST_P0 / 1e10)
    artists["legend"] = canvas.legend_on_top(
        ax,
        canvas.entries_of(artists, labels, is_asimov=scan._is_asimov),
        low,
        1.0,
        title=_significances(scan),
    )
    canvas.hide_ticks_above(ax, 1.0)
    return artists


def _significances(scan: ScanResult) -> str | None:
    if scan.global_significance is None or scan.significance is None:
        return None
    local, overall = np.nanmax(scan.significance), scan.global_significance
    if not local > 0:
        return "No excess"
    in_words = rf"{overall:.1f}$\sigma$" if overall > 0 else f"$p_0$ = {scan.global_p0:.2f}"
    return rf"Largest excess: local {local:.1f}$\sigma$, global {in_words}"
