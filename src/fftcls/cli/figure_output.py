"""What the flags of figures ask for."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from fftcls.cli.cross_section_files import cross_section
from fftcls.cli.figure_flags import KINDS, KINDS_BY_COMMAND, FigureFile
from fftcls.cli.usage import UsageError, flag_of, given, refuse
from fftcls.errors import InputError, listed, nearest, warn
from fftcls.model.model import Model
from fftcls.readers.paths import as_file_name
from fftcls.results.fit_result import FitResult
from fftcls.results.point_results import PointResult, Result
from fftcls.results.scan_result import ScanResult

if TYPE_CHECKING:
    from fftcls.plot.experiment import Experiment

R = TypeVar("R", bound=Result)
_CROSS_SECTION_FLAGS = ("cross_section", "theory", "unit")
FIGURE_FLAGS = " ".join(
    ("xlabel ylabel most experiment label lumi energy colour", *_CROSS_SECTION_FLAGS)
)
_CHANNEL = "{channel}"
_LONGEST_NAME = 150  # characters, which leaves room in the 255 of a file's name


def figure_paths(options: Namespace) -> list[str]:
    return [figure.path for figure in getattr(options, "plot", None) or ()]


def table_paths(options: Namespace) -> list[str]:
    """The files of cross sections, which are inputs."""
    texts = given(options, "cross_section", "theory").values()
    return [text for text in texts if os.path.isfile(os.path.expanduser(text))]


def check_figures(options: Namespace) -> None:
    """Refuse, before any work, the figures that could not be drawn at its end."""
    if not hasattr(options, "plot"):
        return
    if options.plot is None:
        refuse(options, FIGURE_FLAGS, "is about a figure. Add --plot FILE, or leave it out.")
        return
    from fftcls.plot.save import check_figure_path

    suitable = KINDS_BY_COMMAND.get(options.command, KINDS)
    for kind, path in options.plot:
        check_figure_path(path)
        if kind is not None and kind not in suitable:
            raise UsageError(f"{options.command} draws {listed(suitable, 7)}, but not {kind}.")
        if kind is None and (slip := re.match(r"([a-z_-]{4,})=", path)):
            warn(
                f"{slip[1]} is no kind of figure, so it is taken as part of the name {path}. "
                f"The nearest kind is {nearest(slip[1], suitable, 1)}."
            )
    experiment_of(options)
    keywords = figure_keywords(options)
    if options.command == "scan" and options.mass and "cross_section" in keywords:
        import numpy as np

        from fftcls.results.cross_sections import at_masses

        if options.only is None and options.omit is None:
            for name in keywords.keys() & {"cross_section", "theory"}:
                at_masses(keywords[name], np.array(options.mass), flag_of(name))


def experiment_of(options: Namespace) -> Experiment:
    from fftcls.plot.experiment import Experiment

    for name, value in given(options, "lumi", "energy").items():
        if value <= 0:
            raise UsageError(f"{flag_of(name)} must be positive, not {value:g}.")
    return Experiment(options.experiment or "", options.label or "", options.lumi, options.energy)


def figure_keywords(options: Namespace) -> dict[str, Any]:
    """The keywords of the plots, as far as flags give them."""
    from fftcls.plot.sample_colours import checked_colour

    keywords = given(options, "xlabel", "ylabel", "most") | cross_section_keywords(options)
    if options.colour:
        keywords["colours"] = {name: checked_colour(colour) for name, colour in options.colour}
    return keywords


def cross_section_keywords(options: Namespace) -> dict[str, Any]:
    """Those of "cross_section", "theory" and "unit" that were given, with their files read."""
    keywords = given(options, *_CROSS_SECTION_FLAGS)
    if "cross_section" not in keywords:
        refuse(options, "theory unit", "needs --cross-section too: what mu = 1 stands for.")
    for name in keywords.keys() - {"unit"}:
        keywords[name] = cross_section(keywords[name], flag_of(name))
    return keywords


def chosen_points(result: R, options: Namespace) -> R | ScanResult:
    """A stored scan with the points and axes that the flags choose."""
    if not given(options, "only", "omit", "axes"):
        return result
    if not isinstance(result, ScanResult):
        refuse(options, "only omit axes", "is for a stored scan, and this is a single result.")
        return result
    return result.select(*options.only or (), omit=options.omit, axes=options.axes)


def draw(shown: Result | Model, options: Namespace) -> None:
    if not getattr(options, "plot", None):
        return
    from fftcls.plot.figure_kinds import default_kind, keywords_of
    from fftcls.plot.save import save_figure

    experiment, keywords = experiment_of(options), figure_keywords(options)
    figures = [FigureFile(kind or default_kind(shown), path) for kind, path in options.plot]
    used = {"xlabel", "ylabel"}.union(*(keywords_of(str(figure.kind)) for figure in figures))
    if idle := sorted(keywords.keys() - used):
        flags = listed(flag_of(name.removesuffix("s")) for name in idle)
        warn(f"{flags} had no effect on {listed(str(figure.kind) for figure in figures)}.")
    errors = []
    for kind, path in figures:
        try:
            for name, more in _files(shown, path, "channel" in keywords_of(str(kind))):
                save_figure(shown, os.path.expanduser(name), kind, experiment, **keywords, **more)
        except InputError as error:  # the other figures are still drawn
            errors.append(error)
    if errors:
        raise errors[0] if len(errors) == 1 else InputError(" ".join(map(str, errors)))


def _files(
    shown: Result | Model, path: str, has_channels: bool
) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name of each file, and the keyword that chooses its channel."""
    if _CHANNEL not in path or not has_channels:
        yield path, {}
        return
    if isinstance(shown, Model):
        channels = [channel.name for channel in shown.channels]
    elif isinstance(shown, FitResult):
        channels = list(shown.yields["prefit"])
    else:
        channels = list(shown.rho1) if isinstance(shown, PointResult) else []
    names = [as_file_name(channel)[:_LONGEST_NAME] for channel in channels]
    for number, (channel, name) in enumerate(zip(channels, names, strict=True), 1):
        unique = name if names.count(name) == 1 else f"{name}~{number}"
        yield path.replace(_CHANNEL, unique), {"channel": channel}
    if not channels:
        yield path, {}  # the plot says that it does not draw this result
