"""Dividing the range of an unbinned channel into cells too small to matter.

The densities are integrated over many small panels, which are then joined into cells of equal
"importance". A cell's yields are integrals, so totals are kept however the cells fall.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fftcls.arrays import Floats, Indices, Mask

CELLS = 2500
_FIRST_PANELS = 2**14
_MAX_PANELS = 2**19
_PANEL_IMPORTANCE = 2.0**-15
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_NEGLIGIBLE = 1e-12

Densities = Callable[[Floats], Floats]  # points to one row per sample


def integrated_panels(
    densities: Densities, mixture: Floats, hints: Floats, steps: Floats
) -> tuple[Floats, Floats]:
    """The edges of the panels, and the integral of each density over each.

    `mixture` is each sample's share of the background. `hints` are the ends of the range and
    points near which something happens, and `steps` those at which a density is known to jump.
    """
    grid = np.linspace(hints.min(), hints.max(), _FIRST_PANELS + 1)
    edges = np.unique(np.concatenate([grid, hints, steps]))
    integrals = _integrals(densities, edges[:-1], edges[1:])
    for _ in range(20):
        shares, changes = _importance(edges, _normalised(integrals), mixture, steps)
        coarse = shares + np.append(changes, 0.0) + np.append(0.0, changes) > _PANEL_IMPORTANCE
        coarse &= np.diff(edges) > 1e-13 * np.abs(edges[1:])
        if not coarse.any() or len(edges) > _MAX_PANELS:
            break
        low, high = edges[:-1][coarse], edges[1:][coarse]
        inner = low[:, np.newaxis] + np.outer(high - low, [0.25, 0.5, 0.75])
        edges = np.insert(edges, np.repeat(np.flatnonzero(coarse) + 1, 3), inner.ravel())
        pieces = np.where(coarse, 4, 1)
        integrals, new = np.repeat(integrals, pieces, axis=1), np.repeat(coarse, pieces)
        integrals[:, new] = _integrals(densities, edges[:-1][new], edges[1:][new])
    return edges, integrals


def cell_starts(
    edges: Floats, fractions: Floats, mixture: Floats, steps: Floats, forced: Mask
) -> Indices:
    """The first panel of each cell. `forced` marks further boundaries between panels."""
    shares, changes = _importance(edges, fractions, mixture, steps)
    progress = np.cumsum(shares + np.append(0.0, changes)) - shares / 2
    cell = np.floor(progress * (CELLS / progress[-1]))
    boundaries = (np.diff(cell) > 0) | forced | np.isin(edges[1:-1], steps)
    starts = np.append(0, np.flatnonzero(boundaries) + 1)

    # Slivers at a jump join a neighbour, and so do cells of one composition, at no loss.
    keep = np.add.reduceat(fractions, starts, axis=1).max(axis=0) > _NEGLIGIBLE
    keep[np.argmax(keep)], keep[0] = False, True
    starts = starts[keep]
    cells = np.add.reduceat(fractions, starts, axis=1)
    composition = cells / cells.sum(axis=0)
    slack = 1e-9 * composition[:, 1:] + _NEGLIGIBLE * (mixture == 0)[:, np.newaxis]
    differs = (np.abs(np.diff(composition)) > slack).any(axis=0)
    return np.asarray(starts[np.append(True, differs)])


def _integrals(densities: Densities, low: Floats, high: Floats) -> Floats:
    half = (high - low) / 2
    points = (low + half)[:, np.newaxis] + np.outer(half, _NODES)
    values = densities(points.ravel()).reshape(-1, *points.shape)
    return np.asarray(values @ _WEIGHTS * half)


def _normalised(rows: Floats, least: float = 1e-300) -> Floats:
    return np.asarray(rows / np.maximum(rows.sum(axis=-1, keepdims=True), least))


def _importance(
    edges: Floats, fractions: Floats, mixture: Floats, steps: Floats
) -> tuple[Floats, Floats]:
    """What calls for small cells: events in each panel, and changes of s/b between panels.

    Only shapes enter, so that the cells suit every signal strength and every rate.
    """
    background = mixture @ fractions
    signal = _normalised(fractions[mixture == 0].sum(axis=0))
    # The background that lies under the signal decides the result, however small a part it is.
    under_signal = _normalised(np.minimum(background, signal))
    shares = 0.3 * signal + 0.3 * under_signal + 0.2 * fractions.mean(axis=0)
    least = _NEGLIGIBLE * np.diff(edges) / (edges[-1] - edges[0])
    changes = np.abs(np.diff(np.log1p(fractions / (background + least + 1e-300)))).sum(axis=0)
    changes[np.isin(edges[1:-1], steps)] = 0.0
    return shares, 0.2 * _normalised(changes, least=1e-3)
