"""`fftcls inspect`: a model, a stored result, or what a file holds."""

from __future__ import annotations

from argparse import Namespace

import fftcls
from fftcls.cli.commands.shared_steps import one_model
from fftcls.cli.console import Console
from fftcls.cli.figure_output import FIGURE_FLAGS, chosen_points, draw
from fftcls.cli.inputs.input_formats import FORMAT_FLAGS, PATCH_SETS
from fftcls.cli.inputs.input_paths import expanded, is_stream
from fftcls.cli.inputs.model_edits import EDIT_FLAGS
from fftcls.cli.outputs import check_outputs, deliver, holds_result, show
from fftcls.cli.usage import UsageError, given, refuse
from fftcls.errors import InputError
from fftcls.readers.file_kinds import kind_of

# Any of these asks for a model. --blind applies to the listing of a file too.
_MODEL_FLAGS = {*FORMAT_FLAGS, *EDIT_FLAGS, "mass", "jobs", "scheduler", "write_datacard"}
_MODEL_FLAGS.remove("blind")


def inspect(options: Namespace, console: Console) -> int:
    if (path := _file_to_list(options)) is None:
        _show_model(options, console)
    elif holds_result(path):
        _show_result(path, options, console)
    elif kind_of(path, wants_model=True) == "histfactory":
        try:
            _show_model(options, console)
        except InputError as error:
            if options.plot is not None:
                raise
            _list_file(path, options, console, [str(error)])  # its objects can still be listed
    else:
        _list_file(path, options, console, [])
    return 0


def _list_file(path: str, options: Namespace, console: Console, notes: list[str]) -> None:
    from fftcls.cli.commands.file_listing import file_listing

    remedy = "Give --signal and --background, or the workspace with --patch and --point."
    reason = f"is for a model or a result, not for what a file lists. {remedy}"
    refuse(options, f"plot {FIGURE_FLAGS} only omit axes", reason)
    listing = file_listing(path, json=bool(options.json), blind=bool(options.blind), notes=notes)
    console.print(listing)


def _file_to_list(options: Namespace) -> str | None:
    """The file whose contents are asked for. None if a model is."""
    paths = expanded(options.files)
    if given(options, *_MODEL_FLAGS) or not paths or is_stream(paths[0]):
        return None
    if "{mass}" in paths[0] or kind_of(paths[0]) not in ("root", "uhi", *PATCH_SETS):
        return None
    if len(paths) > 1:
        raise UsageError(
            "inspect lists one file at a time. For the model that several make, "
            "give --signal and --background."
        )
    return paths[0]


def _show_model(options: Namespace, console: Console) -> None:
    from fftcls.cli.commands.model_listing import model_listing

    refuse(options, "only omit axes", "is for a stored scan, and this is a model.")
    with one_model(options) as (model, _):
        try:
            draw(model, options)
        finally:
            show(model_listing(model, json=bool(options.json)), model._warnings, console)


def _show_result(path: str, options: Namespace, console: Console) -> None:
    refuse(
        options,
        "blind",
        f"cannot hide the data in the stored result {path}, whose expected values may come from "
        "fits to them. Compute the result again with --blind.",
    )
    check_outputs(options, [path])
    result = fftcls.read_result(path)
    check_outputs(options, result.inputs)
    deliver(chosen_points(result, options), options, console)
