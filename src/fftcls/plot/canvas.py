"""What all plots share: the axes, colours, legends and users' names as labels."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from fftcls.display.words import printable, shorten
from fftcls.errors import FftclsError, InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

Artists: TypeAlias = dict[str, Any]

# From M. Petroff's sequences for colour-blind readers (arXiv:2107.02270).
BLUE, RED = "#3f90da", "#bd1f01"
SAMPLE_COLOURS = (BLUE, "#ffa90e", "#94a4a2", "#832db6", "#a96b59", "#92dadd", "#b9ac70")
GREEN, YELLOW = "#2dbb4e", "#ffdd33"
GREY = "0.45"
HYPOTHESES = {"b": ("Background only", BLUE), "sb": ("Signal + background", RED)}
_MOST_NAMES = 25


class MissingExtraError(FftclsError, ImportError):
    """Plots were asked for, and their libraries are not installed."""


def library(name: str) -> Any:
    """Import matplotlib or mplhep, which only the extra `plot` brings."""
    try:
        return import_module(name)
    except ImportError as error:
        raise MissingExtraError(
            "plots need matplotlib and mplhep. Install them with: pip install matplotlib mplhep"
        ) from error


def require(thing: object, kinds: type | tuple[type, ...], plot: str, wanted: str) -> None:
    if not isinstance(thing, kinds):
        raise InputError(f"plot.{plot} draws {wanted}, not a {type(thing).__name__}.")


def axes(ax: Axes | None, *, width: float = 1.0, height: float = 1.0) -> Axes:
    """The user's axes as they are, or those of a new pyplot figure."""
    return ax or new_axes(library("matplotlib.pyplot").figure(), width, height)


def new_axes(figure: Any, width: float = 1.0, height: float = 1.0) -> Axes:
    """Size the figure by the font, so that its text can be read on a slide in any style."""
    font = library("matplotlib").rcParams["font.size"]
    figure.set_size_inches(0.54 * font * width, 0.41 * font * height)
    figure.set_layout_engine("constrained")
    ax: Axes = figure.add_subplot()
    ax.tick_params(which="both", direction="in", top=True, right=True)
    ax.minorticks_on()
    ax.set_axisbelow(False)
    return ax


def literal(name: str, width: int = 32) -> str:
    """A user's name, so that it is drawn as it is spelt and never typeset."""
    text = shorten(printable(name), width)
    if library("matplotlib").rcParams["text.usetex"]:
        return re.sub(r"[\\{}$&#^_%~<>|]", lambda c: rf"\symbol{{{ord(c[0])}}}", text)
    return text.replace("$", r"\$")


def name_ticks(ax: Axes, places: Any, names: Sequence[str]) -> None:
    """Put names on the x axis: slanted if they would touch, and thinned out if they still would."""
    every = -(-len(names) // _MOST_NAMES)
    places, labels = places[::every], [literal(name, 24) for name in names[::every]]
    closest = np.diff(places).min() / (np.ptp(places) + np.diff(places).mean()) if labels[1:] else 1
    letter = 0.6 * library("matplotlib").rcParams["font.size"] * ax.figure.dpi / 72
    style: dict[str, Any] = {}
    if max(map(len, labels)) * letter > closest * ax.bbox.width:
        style = {"rotation": 40, "ha": "right", "rotation_mode": "anchor", "fontsize": "small"}
    ax.set_xticks(places, labels, **style)
    ax.set_xticks([], minor=True)


def legend(
    ax: Axes, entries: Sequence[tuple[Any, str]], *, columns: int = 2, **style: Any
) -> Legend:
    compact = {"columnspacing": 1.2, "handlelength": 1.7, "handletextpad": 0.5}
    style = {"loc": "upper left", "frameon": False, **compact, **style}
    # The labels are set afterwards, or matplotlib would skip those that begin with "_".
    box = ax.legend([handle for handle, _ in entries], ["-"] * len(entries), ncols=columns, **style)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set_text(label)
    box.set_alignment("left")
    return box


def legend_on_top(
    ax: Axes, entries: Sequence[tuple[Any, str]], low: float, high: float, **style: Any
) -> Legend:
    """Show the values from `low` to `high`, with a legend in free room above them."""
    box = legend(ax, entries, **style)
    while box.get_window_extent().width > ax.bbox.width and style.get("columns", 2) > 1:
        style["columns"] = style.get("columns", 2) - 1
        box = legend(ax, entries, **style)
    share = min(0.6, box.get_window_extent().height / ax.bbox.height + 0.06)
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(np.array([low, high]))
    top = scale.inverted().transform(np.array([bottom + (top - bottom) / (1 - share)]))[0]
    ax.set_ylim(low, top)
    return box


def hide_ticks_above(ax: Axes, highest: float) -> None:
    """The room made for a legend is no part of a scale that ends, as probabilities do."""
    low, high = ax.get_ylim()
    for minor in (False, True):
        ax.set_yticks([t for t in ax.get_yticks(minor=minor) if low <= t <= highest], minor=minor)
    ax.set_ylim(low, high)


def entries_of(artists: Artists, labels: Mapping[str, str]) -> list[tuple[Any, str]]:
    """Legend entries for those of the named artists that were drawn."""
    return [(artists[key], label) for key, label in labels.items() if key in artists]
