"""The files that a command writes, and what it prints."""

from __future__ import annotations

import json
import os
from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import Any

from fftcls.cli.console import Console
from fftcls.cli.figure_output import check_figures, draw, figure_paths, table_paths
from fftcls.cli.usage import UsageError, given
from fftcls.display.latex import Tables
from fftcls.errors import InputError
from fftcls.model.model import Model
from fftcls.readers.file_kinds import kind_of
from fftcls.readers.paths import as_file_name, with_mass
from fftcls.result_files.atomic import check_destination, write_atomically
from fftcls.result_files.plain import plain
from fftcls.results.point_results import PointResult, Result


def _result_paths(options: Namespace) -> list[str]:
    return list(getattr(options, "output", None) or ())


def _output_paths(options: Namespace) -> list[str]:
    """The files whose names are known before any model is read."""
    paths = [
        *_result_paths(options),
        *figure_paths(options),
        *given(options, "checkpoint", "latex").values(),
    ]
    if options.write_datacard is not None and "{" not in options.write_datacard:
        paths.append(options.write_datacard)
    return paths


def check_outputs(options: Namespace, inputs: Iterable[str]) -> None:
    """Refuse, before any work, whatever would fail at its end or replace an input."""
    paths = _output_paths(options)
    inputs = [*inputs, *table_paths(options)] if paths else []
    targets = [check_destination(path, inputs) for path in paths]
    for path, target in zip(paths, targets, strict=True):
        if targets.count(target) > 1:
            raise UsageError(f"{path} is named for two outputs. Give each its own file.")
    for path in _result_paths(options):
        from fftcls.result_files.saving import check_result_path

        check_result_path(path)
    check_figures(options)


def _is_root(path: str) -> bool:
    try:
        return os.path.isfile(path) and kind_of(path) == "root"
    except InputError:
        return False


def holds_result(path: str) -> bool:
    if not _is_root(path):
        return False
    from fftcls.readers.root.rootfile import RootFile
    from fftcls.result_files.metadata import has_metadata

    with RootFile(path) as file:
        return has_metadata(file)


def spare_shape_files(options: Namespace) -> None:
    """Where not all files behind a card are known, replace no ROOT file but an earlier result."""
    for path in map(os.path.expanduser, _result_paths(options)):
        if _is_root(path) and not holds_result(path):
            raise InputError(
                f"{path}: this ROOT file is no earlier result, so it may be an input of a card, "
                "which is never overwritten. Choose another name for the output."
            )


def write_datacard(model: Model, options: Namespace, point: str = "") -> None:
    """Do what --write-datacard asks for. `point` is the name of a patch in a scan."""
    if options.write_datacard is None:
        return
    path = with_mass(options.write_datacard, model._mass)
    if point:
        path = path.replace("{point}", as_file_name(point))
    model.to_datacard(path)


def deliver(
    result: Result, options: Namespace, console: Console, tables: Tables | None = None
) -> None:
    """Write and print. A closed pipe loses no file, and a file that fails loses no number.

    `tables` stand in for those that the result shows of itself.
    """
    from fftcls.display.reports import result_text
    from fftcls.result_files.saving import save_result
    from fftcls.result_files.text_output import json_text

    if options.json:
        text = json_text(result)
    else:
        text = result_text(result, full=True) if tables is None else repr(tables)
    try:
        for key in result._KEYS:  # the table forgives a value on demand that fails
            getattr(result, key)
        for path in _result_paths(options):
            save_result(result, path)
        if tables is not None and options.latex is not None:
            write_atomically(options.latex, tables.latex().encode(), result.inputs)
        draw(result, options)
    finally:
        if isinstance(result, PointResult) and not result.converged:
            console.warn("a fit did not converge, so do not trust these numbers.")
        show(text, result.warnings, console)


def as_json(record: Mapping[str, Any]) -> str:
    return json.dumps(plain(record), allow_nan=False)


def show(text: str, warnings: Iterable[str], console: Console) -> None:
    """Print a table or JSON. The warnings that end a table go to stderr instead."""
    for warning in warnings:
        console.warn(warning)
    console.print("\n".join(x for x in text.split("\n") if not x.startswith("warning: ")))
