"""The kinds of input, each with its own flags and its reader.

To add one, let `kind_of` recognise it and give it a row in `FORMATS`. If `load` reads it, the
reader is `_load`. Every command, and every flag that changes a model, then works with it.
"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import fftcls
from fftcls.cli.inputs.input_paths import at_mass, expanded, is_stream
from fftcls.cli.inputs.model_edits import unique
from fftcls.cli.usage import UsageError, flag_of, given, refuse
from fftcls.errors import InputError
from fftcls.model.model import Model
from fftcls.readers.file_kinds import kind_of
from fftcls.readers.loading import load_without_signal
from fftcls.readers.tables.table_paths import is_table

if TYPE_CHECKING:
    from fftcls.cli.inputs.event_inputs import Templates
    from fftcls.readers.tables.table_model import TableSignals
    from fftcls.readers.workspace.patchsets import PatchPoint


class Reading(NamedTuple):
    """All that a reader gets for one point."""

    options: Namespace  # with the mass filled in
    kinds: frozenset[str]
    mass: float | None
    patches: Sequence[str | PatchPoint]
    event_folder: str  # where relative paths of events start, for workers that stand elsewhere
    event_templates: Templates  # those that are already filled
    tables: dict[float | None, TableSignals]  # those that are already read, by mass


class InputFormat(NamedTuple):
    title: str  # for messages
    flags: tuple[str, ...]  # that apply to it, and not to every input
    read: Callable[[Reading], Model]  # formats with the same reader can be given together
    needs_names: bool = False  # of its signal and background


def _load(reading: Reading) -> Model:
    options, patches = reading.options, []
    for patch in reading.patches:
        matches: Sequence[Any] = expanded([patch]) if isinstance(patch, str) else [patch]
        if len(matches) > 1:
            raise UsageError(f"--patch {patch!r} matches several files. Give their folder.")
        patches.append(matches[0])
    load = fftcls.load if _needs_signal(options) else load_without_signal
    return load(
        *expanded(options.files),
        mass=reading.mass if "datacard" in reading.kinds else None,
        patch=patches or None,
        keywords=unique(options.keyword, "--keyword"),
        **given(options, "point", "measurement"),
    )


def _needs_signal(options: Namespace) -> bool:
    return options.command not in ("inspect", "model-independent")


def tables_of(reading: Reading) -> TableSignals:
    """The background and the signal columns, which are read once for all points of a scan."""
    from fftcls.readers.tables.table_model import table_signals

    options = reading.options
    if reading.mass not in reading.tables:
        reading.tables[reading.mass] = table_signals(
            expanded(options.files),
            regions=options.channel,
            **given(options, "signal", "background", "data", "covariance"),
        )
    return reading.tables[reading.mass]


def _read_tables(reading: Reading) -> Model:
    options = reading.options
    return tables_of(reading).model(options.point, needs_signal=_needs_signal(options))


def _read_root(reading: Reading) -> Model:
    from fftcls.histograms.root_histogram import HISTOGRAM_CLASSES
    from fftcls.readers.root.rootfile import RootFile

    options, paths = reading.options, expanded(reading.options.files)
    try:
        return fftcls.read_root(paths, **_samples(options), **given(options, "channel", "shapes"))
    except InputError as error:
        with RootFile(paths[0]) as file:
            if not HISTOGRAM_CLASSES.isdisjoint(file.classnames().values()):
                raise
        raise InputError(
            f"{error} {paths[0]} holds no histograms; to bin the events of a tree, see --edges "
            f"in 'fftcls {options.command} --help'."
        ) from None


def _read_uhi(reading: Reading) -> Model:
    options, paths = reading.options, expanded(reading.options.files)
    if len(paths) > 1:
        raise UsageError("UHI histograms are read from one file. Save them together, by key.")
    select: dict[str, list[str]] = {}
    for axis, labels in options.select or ():
        select.setdefault(axis, []).extend(label.strip() for label in labels.split(","))
    if options.channel:
        select.setdefault(options.region or "region", []).extend(options.channel)
    return fftcls.from_hist(paths[0], select=select, **_samples(options), **given(options, *_AXES))


def _samples(options: Namespace) -> dict[str, Any]:
    return {"signal": options.signal, **given(options, "background", "data", "flow", "clip")}


def _read_events(reading: Reading) -> Model:
    from fftcls.cli.inputs.event_inputs import model_of

    return model_of(reading.options, reading.event_folder, reading.event_templates)


_SAMPLES = ("signal", "background", "data", "channel", "flow", "clip")
_AXES = ("process", "region", "variation", "nominal", "keys")
_EVENTS = ("edges", "tree", "cut", "weight", "scale")
FORMATS = {
    "root": InputFormat("ROOT histograms", (*_SAMPLES, "shapes"), _read_root, True),
    "uhi": InputFormat("UHI histograms", (*_SAMPLES, *_AXES, "select"), _read_uhi, True),
    "events": InputFormat("events (with --edges)", (*_SAMPLES, *_EVENTS), _read_events, True),
    "datacard": InputFormat("datacards", ("keyword",), _load),
    "workspace": InputFormat("workspaces", ("patch", "point", "measurement"), _load),
    "histfactory": InputFormat("HistFactory models", ("measurement",), _load),
    "table": InputFormat(
        "tables", ("signal", "background", "data", "channel", "point"), _read_tables
    ),
}
FORMAT_FLAGS = tuple(dict.fromkeys(flag for each in FORMATS.values() for flag in each.flags))
PATCH_SETS = ("patchset", "folder", "archive")
# For a flag of some formats, the one that does the like for any model.
_FOR_ANY_MODEL = {
    "channel": "keep_channels",
    "select": "keep_channels",
    "scale": "scale_signal",
    "data": "set_data",
}


def read(reading: Reading) -> Model:
    return FORMATS[min(reading.kinds)].read(reading)


def recognised_kinds(options: Namespace, masses: Sequence[float | None]) -> frozenset[str]:
    """Judge the files by their content, and refuse the flags that do not apply to them."""
    if options.edges and options.files:
        raise UsageError(
            f"--edges reads events, from files that are given as samples. Write "
            f"--background '{options.files[0]}' or '{options.files[0]}:TREE', and quote "
            "any glob. For other inputs, leave --edges out."
        )
    kinds = frozenset({"events"}) if options.edges else _kinds_at_some_mass(options, masses)
    _check_flags(options, [FORMATS[kind] for kind in sorted(kinds)])
    return kinds


def _kinds_at_some_mass(options: Namespace, masses: Sequence[float | None]) -> frozenset[str]:
    """A file that is missing or damaged at one mass is a failure of that point alone."""
    if not options.files:
        hint = " To read events from trees, give --edges." if options.signal else ""
        raise UsageError(f"no file is given.{hint} See 'fftcls {options.command} --help'.")
    errors, wants_model = [], not (options.signal or options.background)
    for mass in masses:
        try:
            return _kinds(expanded(at_mass(options, mass).files), wants_model)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _kinds(paths: Sequence[str], wants_model: bool) -> frozenset[str]:
    if any(is_stream(path) for path in paths):
        return frozenset(kind for kind, each in FORMATS.items() if each.read is _load)
    if is_table(paths):  # its reader judges the rest, such as "file.root:matrix"
        return frozenset({"table"})
    example = {kind_of(path, wants_model=wants_model): path for path in paths}
    for kind, path in example.items():
        if kind not in FORMATS:
            fftcls.load(path)  # refuses it, with the remedy
    if len({FORMATS[kind].read for kind in example}) > 1:
        found = " and ".join(f"{FORMATS[kind].title} ({path})" for kind, path in example.items())
        raise UsageError(f"{found} cannot be read together. Give one kind of input.")
    return frozenset(example)


def _check_flags(options: Namespace, formats: Sequence[InputFormat]) -> None:
    taken = {flag for each in formats for flag in each.flags}
    what = " or ".join(each.title for each in formats)
    for flag in given(options, *FORMAT_FLAGS):
        if flag not in taken:
            owners = ", ".join(each.title for each in FORMATS.values() if flag in each.flags)
            instead = f", or use {flag_of(_FOR_ANY_MODEL[flag])}" if flag in _FOR_ANY_MODEL else ""
            reason = f"does not apply to {what}, only to {owners}. Leave it out{instead}."
            refuse(options, flag, reason)
    if options.nominal is not None and not (options.variation or options.keys):
        raise UsageError("--nominal is a label on the axis of variations. Give --variation too.")
    roles = ("signal", "background") if _needs_signal(options) else ("background",)
    missing = [f"--{role}" for role in roles if not getattr(options, role)]
    if missing and any(each.needs_names for each in formats):
        hint = f" 'fftcls inspect {options.files[0]}' lists the names." if options.files else ""
        raise UsageError(f"{what} need {' and '.join(missing)}.{hint}")
