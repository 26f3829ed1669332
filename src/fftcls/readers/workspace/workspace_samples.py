"""One sample of a workspace: all that can be read of it without looking at the others."""

from __future__ import annotations

import reprlib
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.errors import InputError
from fftcls.model.findings import report
from fftcls.model.parts import Linear, LogNormal, Morphing, Sample, Variation
from fftcls.readers.combining import looks_like_a_slip
from fftcls.readers.workspace.measurement import MODIFIER_TYPES
from fftcls.readers.workspace.schema import is_number, items, numbers, record, table, text

OF_OWN_BINS = ("shapesys", "staterror")
_MODIFIER_KEYS = frozenset({"name", "type", "data"})
_NORMSYS_KEYS = frozenset({"lo", "hi"})
_HISTOSYS_KEYS = frozenset({"lo_data", "hi_data"})
_SMALL_HISTOSYS = 0.25  # of the nominal sum: templates below it are more likely changes than yields


class ReadSample(NamedTuple):
    sample: Sample  # still without its per-bin factors, whose names depend on the other samples
    # By type and name, the modifiers that need parameters; for `OF_OWN_BINS` with their errors.
    modifiers: dict[tuple[str, str], Floats | None]
    warnings: list[str]


def read_sample(spec: dict[str, Any], place: str, size: int, poi: str) -> ReadSample:
    warnings: list[str] = []
    yields = numbers(spec["data"], place, size)
    given = _modifiers(spec["modifiers"], place, warnings)
    is_signal = any((kind, poi) in given for kind in ("normfactor", "shapefactor", "lumi"))
    modifiers: dict[tuple[str, str], Floats | None] = dict.fromkeys(given)
    factors: list[LogNormal | Linear] = []
    shapes: dict[str, Any] = {}
    variances = None
    for (kind, name), data in given.items():
        if kind == "histosys":
            shapes[name] = data
        elif kind == "normsys":
            down, up = _normsys(data, place, name, warnings)
            if down != 1 or up != 1:
                factors.append(LogNormal(name, down, up, "pyhf"))
        elif kind in OF_OWN_BINS:
            modifiers[kind, name] = errors = numbers(data, f"{place}, {kind} {name!r}", size)
            if variances is None or kind == "staterror":
                variances = errors**2
        elif data is not None or (kind == "lumi" and name != "lumi"):
            rule = "the name 'lumi' and " if kind == "lumi" else ""
            raise InputError(f'{place}, {kind} {name!r}: it must have {rule}"data": null.')
        elif name == poi and (kind == "normfactor" or size == 1):
            del modifiers[kind, name]
        elif kind != "shapefactor":
            factors.append(Linear(name))
    morphing = _morphing(shapes, yields, place, warnings) if shapes else None
    sample = Sample(spec["name"], is_signal, yields, variances, tuple(factors), morphing)
    return ReadSample(sample, modifiers, warnings)


def _modifiers(specs: Any, place: str, warnings: list[str]) -> dict[tuple[str, str], Any]:
    found: dict[tuple[str, str], Any] = {}
    for index, spec in enumerate(items(specs, f"{place}, modifiers", may_be_empty=True)):
        if type(spec) is not dict or spec.keys() != _MODIFIER_KEYS:
            record(spec, f"{place}, modifier {index}", _MODIFIER_KEYS)
        key = kind, name = spec["type"], spec["name"]
        if type(name) is not str or kind not in MODIFIER_TYPES:
            raise InputError(
                f"{place}, modifier {text(name, f'{place}, modifier {index}')!r}: its type "
                f"{reprlib.repr(kind)} is not one of {', '.join(MODIFIER_TYPES)}."
            )
        if key in found and found[key] != spec["data"]:
            message = "it occurs twice. As in pyhf, the last one counts."
            where = f"{place}, {kind} {name!r}"
            warnings.append(report("workspace: modifier twice", where, message))
        found[key] = spec["data"]
    return found


def _normsys(data: Any, place: str, name: str, warnings: list[str]) -> tuple[float, float]:
    where = f"{place}, normsys {name!r}"
    record(data, where, _NORMSYS_KEYS)
    down, up = data["lo"], data["hi"]
    if not (is_number(down) and is_number(up) and down > 0 and up > 0):
        raise InputError(
            f"{where}: 'lo' and 'hi' are factors on the yield, so they must be "
            f"positive numbers, not {reprlib.repr(down)} and {reprlib.repr(up)}."
        )
    if looks_like_a_slip(down, up):
        message = (
            f"'lo' is {down:g} and 'hi' is {up:g}. This looks like a slip, and is used "
            "as it is. They are factors on the yield: for 6 %, write 0.94 and 1.06."
        )
        warnings.append(report("workspace: normsys", where, message))
    return float(down), float(up)


def _morphing(
    shapes: dict[str, Any], yields: Floats, place: str, warnings: list[str]
) -> Morphing | None:
    rows: list[Any] = []
    for name, data in shapes.items():
        if type(data) is not dict or data.keys() != _HISTOSYS_KEYS:
            record(data, f"{place}, histosys {name!r}", _HISTOSYS_KEYS)
        rows += data["lo_data"], data["hi_data"]
    places = (
        f"{place}, histosys {name!r}, {side}_data" for name in shapes for side in ("lo", "hi")
    )
    templates = table(rows, places, len(yields)).reshape(len(shapes), 2, -1)
    # Changes have opposite signs, whereas a poorly filled template is merely small.
    low, high = np.sort(templates.sum(axis=2)).T
    are_slips = (low < 0) & (abs(high) < _SMALL_HISTOSYS * yields.sum())
    for name in compress(shapes, are_slips.tolist()):
        message = (
            "both templates lie far below the nominal one. This looks like a slip, and is used "
            "as it is. 'lo_data' and 'hi_data' are whole yields, not their changes."
        )
        warnings.append(report("workspace: histosys", f"{place}, histosys {name!r}", message))
    changes = templates - yields
    if not (has_effect := np.ravel(changes.any(axis=(1, 2)))).any():
        return None
    down, up = changes[has_effect].swapaxes(0, 1)
    return Morphing(tuple(map(Variation, compress(shapes, has_effect.tolist()), down, up)))
