"""The parameters that a workspace's modifiers ask for, and what its measurement changes."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.capacity import MAX_START_SIGMAS
from fftcls.errors import InputError
from fftcls.model.parts import Constraint, Normal, Parameter, Poisson
from fftcls.readers.workspace.schema import items, numbers

SETTINGS = frozenset({"inits", "bounds", "auxdata", "sigmas", "factors", "fixed"})
_PER_BIN = ("shapefactor", "shapesys", "staterror")


class _Defaults(NamedTuple):
    start: float
    low: float
    high: float
    settings: tuple[str, ...]  # those of its constraint


# Copied from pyhf, which has none for lumi.
_DEFAULTS = {
    "histosys": _Defaults(0.0, -5.0, 5.0, ("auxdata",)),
    "lumi": _Defaults(1.0, 0.0, 10.0, ("auxdata", "sigmas")),
    "normfactor": _Defaults(1.0, 0.0, 10.0, ()),
    "normsys": _Defaults(0.0, -5.0, 5.0, ("auxdata",)),
    "shapefactor": _Defaults(1.0, 0.0, 10.0, ()),
    "shapesys": _Defaults(1.0, 1e-10, 10.0, ("auxdata", "factors")),
    "staterror": _Defaults(1.0, 1e-10, 10.0, ("auxdata", "sigmas")),
}
MODIFIER_TYPES = tuple(_DEFAULTS)


@dataclass
class Request:
    """What the modifiers of one name need: a parameter, or one for each bin."""

    kind: str
    place: str  # of its first use
    names: list[str]
    # For shapesys and staterror: per name, the error over the yield; 0 where there is none.
    relative_errors: list[float] = field(default_factory=list)


@lru_cache(maxsize=4096)  # each point of a scan asks for the same ones
def _unit_normal(name: str, start: float, low: float, high: float) -> Parameter:
    return Parameter(name, Normal(), start, low, high)


def parameters_for(
    name: str, request: Request, settings: dict[str, Any] | None, measurement: str
) -> list[Parameter]:
    kind, size = request.kind, len(request.names)
    start, low, high, allowed = _DEFAULTS[kind]
    if settings is None and kind in ("normsys", "histosys"):  # most are
        return [_unit_normal(name, start, low, high)]

    settings = settings or {}
    place = f"{measurement}, parameter {name!r}"
    if unused := sorted(settings.keys() - {"name", "inits", "bounds", "fixed", *allowed}):
        raise InputError(f"{place}: a {kind} has no {unused[0]!r}. Remove that key.")
    if kind == "lumi" and (missing := [key for key in allowed if key not in settings]):
        raise InputError(f"{place}: a lumi modifier needs {missing[0]!r} in the measurement.")

    def setting(key: str, default: Floats | float, *, positive: bool = False) -> list[float]:
        values = np.full(size, default)
        if key in settings:
            values = numbers(settings[key], f"{place}, {key!r}", size, "component")
        if positive and not np.all((values > 0) & np.isfinite(values)):
            raise InputError(f"{place}: its {key!r} must be positive and finite, not {values}.")
        result: list[float] = values.tolist()
        return result

    errors = np.array(request.relative_errors or [1.0] * size)
    widths = np.where(errors > 0, errors, 1.0)
    constraints: list[Constraint | None] = [None] * size
    if kind == "shapesys":
        with np.errstate(all="ignore"):
            counts = 1 / widths**2
        scales, measured = setting("factors", counts, positive=True), setting("auxdata", counts)
        if min(measured) < 0:
            raise InputError(f"{place}: the 'auxdata' of a shapesys are counts, so not negative.")
        constraints = list(map(Poisson, measured, scales))
    elif allowed:
        sigmas = setting("sigmas", widths, positive=True)
        constraints = list(map(Normal, setting("auxdata", start), sigmas))

    if not isinstance(settings.get("fixed", False), bool):
        raise InputError(f"{place}: 'fixed' must be true or false, for all components at once.")
    fixed = [settings.get("fixed", error == 0) for error in errors.tolist()]
    starts, bounds = setting("inits", start), [[low, high]] * size
    if kind in ("normsys", "histosys") and abs(starts[0]) > MAX_START_SIGMAS:
        raise InputError(
            f"{place}: it starts at {starts[0]:g} sigma, but the limit is {MAX_START_SIGMAS}. "
            "Correct 'inits'."
        )
    if "bounds" in settings:
        pairs = items(settings["bounds"], f"{place}, 'bounds'")
        if len(pairs) != size:
            raise InputError(f"{place}: {len(pairs)} 'bounds', but {size} [low, high] are needed.")
        bounds = [numbers(pair, f"{place}, 'bounds'", 2, "end").tolist() for pair in pairs]

    groups = frozenset({name} if kind in _PER_BIN else ())  # to freeze all bins by one name
    parameters = []
    for each, constraint, start, (low, high), held in zip(
        request.names, constraints, starts, bounds, fixed, strict=True
    ):
        if held:
            low, high = min(low, start), max(high, start)
        elif not low <= start <= high:
            raise InputError(
                f"{place}: it starts at {start:g}, outside its bounds [{low:g}, {high:g}]. "
                "Correct 'inits' or 'bounds'."
            )
        parameters.append(
            Parameter(each, constraint, start, low, high, held or low == high, groups)
        )
    return parameters
