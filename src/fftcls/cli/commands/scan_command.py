"""`fftcls scan`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import fftcls
from fftcls.cli.commands.shared_steps import calculation_keywords, workers
from fftcls.cli.console import Console
from fftcls.cli.inputs.input_formats import PATCH_SETS
from fftcls.cli.inputs.input_paths import at_mass, expanded, is_stream
from fftcls.cli.inputs.source import Source
from fftcls.cli.outputs import check_outputs, deliver, spare_shape_files, write_datacard
from fftcls.cli.usage import UsageError, given, refuse
from fftcls.errors import listed
from fftcls.model.model import Model
from fftcls.readers.file_kinds import kind_of
from fftcls.readers.tables.table_paths import is_table
from fftcls.recorded_warnings import recorded_warnings
from fftcls.results.scan_result import ScanResult
from fftcls.scans.scan_task import CHOICES
from fftcls.scans.scanning import how_to_resume

if TYPE_CHECKING:
    from fftcls.readers.workspace.patchsets import PatchPoint

_POINTS_FAILED = 3


@dataclass(frozen=True)
class _AtMass:
    """Gives the model at a mass, in any process."""

    source: Source

    def __call__(self, mass: float, /) -> Model:
        model = self.source.model(mass)
        write_datacard(model, self.source.options)
        return model

    def files(self, mass: float, /) -> Sequence[str]:
        return expanded(at_mass(self.source.options, mass).files)


@dataclass(frozen=True)
class _WithPatch:
    """Gives the model for one patch of a set, in any process."""

    source: Source
    position: int  # of the set among the values of --patch

    def __call__(self, patch: PatchPoint, /) -> Model:
        patches = list(self.source.options.patch)
        patches[self.position] = patch
        model = self.source.model(None, patches)
        write_datacard(model, self.source.options, point=patch.name)
        return model


def _with_signal_column(source: Source) -> Model:
    model = source.model(None)
    write_datacard(model, source.options, point=source.options.point)
    return model


def scan(options: Namespace, console: Console) -> int:
    try:
        result = _calculated(options)
        deliver(result, options, console)
    except KeyboardInterrupt as interruption:
        if not interruption.args:  # it came before or after the points
            interruption.args = (f"interrupted. {how_to_resume(options.checkpoint)}",)
        raise
    if result.failures:
        failed = "; ".join(result.failures)
        console.error(f"{len(result.failures)} of {len(result.points)} points failed: {failed}")
    return _POINTS_FAILED if result.failures else 0


def _calculated(options: Namespace) -> ScanResult:
    keywords = calculation_keywords(options)
    keywords |= given(options, "compute", "only", "omit", "axes", "checkpoint")
    _check_flags(options)
    source = Source.recognised(options, options.mass or [None])
    if any(map(is_stream, source.paths())):
        raise UsageError("a scan reads its files at each point, so it cannot take a pipe.")
    loader: Any
    if options.mass is None and "table" in source.kinds:
        refuse(options, "point", "takes one signal. To choose among those of a scan, use --only.")
        sources = source.of_signal_columns().items()
        loader = {point: partial(_with_signal_column, each) for point, each in sources}
    elif options.mass is None:
        loader = _WithPatch(source, _position_of_patchset(options))
        keywords["patches"] = options.patch[loader.position]
    else:
        source.require_dependence_on_mass()
        loader, keywords["masses"] = _AtMass(source), options.mass
    check_outputs(options, source.paths())
    if "datacard" in source.kinds:
        spare_shape_files(options)  # they are known only at the points that load
    with workers(options) as executor:
        source.read_shared_events(executor)
        # Expected values can add points to a warning, so the result's own list is the one shown.
        with recorded_warnings():
            result = fftcls.scan(loader, executor=executor, **keywords)
            result.to_dict()
    if options.asimov is not None:
        return replace(result, options={**result.options, "asimov": True})
    return result


def _check_flags(options: Namespace) -> None:
    if options.mass is None and options.patch is None and not is_table(expanded(options.files)):
        raise UsageError(
            "a scan needs points: give --mass 110:145:5, a patchset with --patch, or a table with "
            "many signal columns."
        )
    quantities = set(options.compute or ["limit"])
    if unknown := quantities - set(CHOICES):
        raise UsageError(f"--compute takes {listed(CHOICES)}, not {min(unknown)!r}.")
    if not quantities & {"limit", "cls"}:
        refuse(options, "cl", "has no effect on p0. Leave it out, or add to --compute.")
    placeholder = "{point}" if options.mass is None else "{mass}"
    if placeholder not in (options.write_datacard or placeholder):
        refuse(options, "write_datacard", f"writes a card for each point. Put {placeholder} in it.")


def _position_of_patchset(options: Namespace) -> int:
    refuse(options, "point", "takes one patch. To choose among the points of a scan, use --only.")
    sets = [index for index, path in enumerate(options.patch) if kind_of(path) in PATCH_SETS]
    if len(sets) != 1:
        raise UsageError(
            f"a scan is over one patchset, or one folder or archive of patches, but --patch gives "
            f"{len(sets)}. Single patches are applied at every point."
        )
    return sets[0]
