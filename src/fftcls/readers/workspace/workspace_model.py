"""A workspace's channels, samples and modifiers as the parts of a model."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fftcls.arrays import Floats
from fftcls.capacity import MAX_BINS, MAX_PARAMETERS, require_at_most
from fftcls.errors import InputError, nearest
from fftcls.histograms.binning import name_bins
from fftcls.model.channel import Channel, channel_from_parts
from fftcls.model.findings import is_blinded, report
from fftcls.model.parts import (
    BinFactors,
    Sample,
)
from fftcls.readers.combining import Contribution, Declaration
from fftcls.readers.workspace.measurement import (
    SETTINGS,
    Request,
    parameters_for,
)
from fftcls.readers.workspace.schema import (
    by_name,
    items,
    numbers,
    record,
    text,
)
from fftcls.readers.workspace.workspace_samples import OF_OWN_BINS, ReadSample, read_sample

_INTERPOLATED = frozenset({"normsys", "histosys"})
_WIDE_LUMI = 0.5  # a relative width beyond which it is more likely a percentage than meant


@dataclass
class _StatError:
    """One staterror in one channel, summed over the samples that name it."""

    factors: BinFactors
    yields: Floats
    variances: Floats
    has_signal: bool = False


class Workspace:
    """A workspace after its patches, with one of its measurements chosen."""

    def __init__(
        self, document: Any, path: str, place: str, sources: Sequence[str], measurement: str | None
    ) -> None:
        self.path, self.place, self.sources = path, place, list(sources)
        self._known: dict[Any, ReadSample] = {}
        self._unpatched: set[int] = set()
        record(document, place, {"channels", "observations", "measurements", "version"})
        if document["version"] != "1.0.0":
            version = reprlib.repr(document["version"])
            raise InputError(f"{place}: the version is {version}, but only '1.0.0' can be read.")
        self.channels = by_name(document["channels"], f"{place}, channels", {"name", "samples"})
        self.observations = by_name(
            document["observations"], f"{place}, observations", {"name", "data"}
        )
        measurements = by_name(
            document["measurements"], f"{place}, measurements", {"name", "config"}
        )
        chosen = next(iter(measurements)) if measurement is None else measurement
        if chosen not in measurements:
            raise InputError(
                f"{place}: there is no measurement {chosen!r}. "
                f"The nearest are {nearest(str(chosen), measurements)}."
            )
        self.measurement = where = f"{place}, measurement {chosen!r}"
        config = record(measurements[chosen]["config"], where, {"poi", "parameters"})
        self.poi = text(config["poi"], f"{where}, poi")
        self.settings = by_name(
            config["parameters"], f"{where}, parameters", {"name"}, SETTINGS, may_be_empty=True
        )

    def share_samples(self, unpatched: Any, known: dict[Any, ReadSample]) -> None:
        """Read a sample that no patch changes only once for all points of a scan.

        `known` keeps them by their id in `unpatched`, and must not outlive that.
        """
        self._known = known
        with suppress(TypeError, KeyError):  # a patch may have mended what is malformed
            self._unpatched = {
                id(s) for channel in unpatched["channels"] for s in channel["samples"]
            }

    def read_sample(self, spec: dict[str, Any], place: str, size: int) -> ReadSample:
        key = id(spec), size, self.poi
        read = self._known.get(key) or read_sample(spec, place, size, self.poi)
        # A warning names the patch, so it must be given anew.
        if id(spec) in self._unpatched and not read.warnings:
            self._known[key] = read
        return read

    def own_names(self) -> set[str]:
        """The names that are not to be shared with another file: they belong to its bins."""
        names = set(self.channels)
        with suppress(TypeError, KeyError):  # what is malformed is reported when it is built
            for sample in (s for channel in self.channels.values() for s in channel["samples"]):
                names.update(
                    str(each["name"]) for each in sample["modifiers"] if each["type"] in OF_OWN_BINS
                )
        return names

    def contribution(self, names: Mapping[str, str]) -> Contribution:
        """The workspace's part of a model, with some of its own names replaced by `names`."""
        return _Builder(self, names).result


class _Builder:
    def __init__(self, workspace: Workspace, names: Mapping[str, str]) -> None:
        self.workspace, self.names = workspace, names
        self.requests: dict[str, Request] = {}
        self.count = 0
        self.result = result = Contribution(
            workspace.path,
            workspace.poi,
            f"{workspace.measurement}: no sample has the parameter of interest {workspace.poi!r} "
            "as a normfactor, so there is no signal. A background-only workspace needs a patch "
            "(--patch).",
            sources=workspace.sources,
        )
        result.channels = [self.channel(name) for name in sorted(workspace.channels)]
        for name, request in self.requests.items():
            settings = workspace.settings.get(name)
            known_as = self.known_as(name, request.kind)
            for parameter in parameters_for(known_as, request, settings, workspace.measurement):
                result.declarations.append(Declaration(parameter.name, parameter, request.place))
        self.check_lumi()

    def warn(self, kind: str, place: str, message: str) -> None:
        self.result.warnings.append(report(f"workspace: {kind}", place, message))

    def check_lumi(self) -> None:
        if "lumi" in self.requests and self.requests["lumi"].kind == "lumi":
            settings = self.workspace.settings["lumi"]
            (width,), (mean,) = settings["sigmas"], settings["auxdata"]
            if width >= _WIDE_LUMI * abs(mean):
                message = (
                    f"'sigmas' is {width:g} for 'auxdata' of {mean:g}. This looks like a slip, and "
                    "is used as it is. For 1.7 % of 1, write 0.017."
                )
                self.warn("lumi", f"{self.workspace.measurement}, parameter 'lumi'", message)

    def known_as(self, name: str, kind: str) -> str:
        return self.names.get(name, name) if kind in OF_OWN_BINS else name

    def channel(self, name: str) -> Channel:
        workspace = self.workspace
        place = f"{workspace.place}, channel {name!r}"
        if name not in workspace.observations:
            raise InputError(
                f"{place}: 'observations' has no entry of this name. Add its data; the nearest "
                f"names there are {nearest(name[:200], workspace.observations)}."
            )
        name_in_model = self.names.get(name, name)
        keys = {"name", "data", "modifiers"}
        specs = by_name(workspace.channels[name]["samples"], f"{place}, samples", keys)
        if is_blinded(name_in_model):
            first = next(iter(specs))
            data, size = None, len(items(specs[first]["data"], f"{place}, sample {first!r}"))
        else:
            data = numbers(workspace.observations[name]["data"], f"{place}, observed data")
            size = len(data)
        require_at_most(size, MAX_BINS, "bins", place, "Rebin.")
        self.staterrors: dict[str, _StatError] = {}
        samples = [
            self.sample(spec, f"{place}, sample {key!r}", size) for key, spec in specs.items()
        ]
        for modifier, summed in self.staterrors.items():
            self.requests[modifier].relative_errors += self.relative_errors(
                np.sqrt(summed.variances),
                summed.yields,
                f"{place}, staterror {modifier!r}",
                of_signal=summed.has_signal,
            )
        return channel_from_parts(
            name_in_model, samples, data, sources=tuple(workspace.sources[:1])
        )

    def sample(self, spec: dict[str, Any], place: str, size: int) -> Sample:
        sample, modifiers, warnings = self.workspace.read_sample(spec, place, size)
        self.result.warnings += warnings
        bin_factors: list[BinFactors] = []
        for (kind, name), errors in modifiers.items():
            if errors is not None:
                bin_factors.append(self.bin_errors(kind, name, place, sample, errors))
            elif kind == "shapefactor":
                bin_factors.append(self.shape_factor(name, place, size))
            elif (request := self.requests.get(name)) is None or request.kind != kind:
                self.request(kind, name, place).names[:] = [name]
        return replace(sample, bin_factors=tuple(bin_factors)) if bin_factors else sample

    def request(self, kind: str, name: str, place: str) -> Request:
        request = self.requests.get(name)
        if request is None:
            if name == self.workspace.poi:
                raise InputError(
                    f"{place}: the parameter of interest {name!r} is a {kind} here, but a signal "
                    "strength must be a normfactor. Choose another measurement or 'poi'."
                )
            request = self.requests[name] = Request(kind, place, [])
        elif request.kind != kind and not {request.kind, kind} <= _INTERPOLATED:
            raise InputError(
                f"{place}: {name!r} is a {kind} here, but a {request.kind} at {request.place}. "
                "Rename one of them."
            )
        return request

    def extend(self, request: Request, name: str, size: int) -> BinFactors:
        self.count += size
        require_at_most(self.count, MAX_PARAMETERS, "parameters", request.place, "Rebin.")
        first, name = len(request.names), self.known_as(name, request.kind)
        request.names += [f"{name}[{index}]" for index in range(first, first + size)]
        return BinFactors(tuple(request.names[first:]))

    def shape_factor(self, name: str, place: str, size: int) -> BinFactors:
        request = self.request("shapefactor", name, place)
        if 0 < len(request.names) < size:
            message = (
                f"it has {size} bins here, but {len(request.names)} at {request.place}. They are "
                "shared by position, and the further bins get parameters of their own. pyhf makes "
                "only as many as the first of these channels has."
            )
            self.warn("longer shapefactor", f"{place}, shapefactor {name!r}", message)
        self.extend(request, name, max(size - len(request.names), 0))
        return BinFactors(tuple(request.names[:size]))

    def bin_errors(
        self, kind: str, name: str, place: str, sample: Sample, errors: Floats
    ) -> BinFactors:
        request, yields = self.request(kind, name, place), sample.yields
        if kind == "shapesys":
            if request.names:
                raise InputError(
                    f"{place}: the shapesys {name!r} is used at {request.place} already. "
                    "Give each sample's its own name."
                )
            place = f"{place}, shapesys {name!r}"
            request.relative_errors = self.relative_errors(
                errors, yields, place, of_signal=sample.is_signal
            )
            return self.extend(request, name, len(yields))
        if name not in self.staterrors:
            factors = self.extend(request, name, len(yields))
            self.staterrors[name] = _StatError(factors, *np.zeros((2, len(yields))))
        summed = self.staterrors[name]
        summed.yields += yields
        summed.variances += errors**2  # `numbers` are small enough to be squared
        summed.has_signal |= sample.is_signal
        return summed.factors

    def relative_errors(
        self, errors: Floats, yields: Floats, place: str, *, of_signal: bool
    ) -> list[float]:
        """The width of each bin's factor, or 0 where that is fixed.

        pyhf fixes it unless the yield is positive. But a negative signal, from interference or an
        oscillation, is as uncertain as any other.
        """
        is_uncertain = errors > 0
        floats = is_uncertain & (yields != 0 if of_signal else yields > 0)
        if yields.min() <= 0:
            if (bins := np.flatnonzero(floats & (yields < 0))).size:
                message = (
                    "the yield is negative, and its uncertainty is taken relative to its size. "
                    "pyhf leaves that uncertainty out, so its result differs."
                )
                self.warn("error of negative signal", f"{place}, {name_bins(bins, ())}", message)
            if (bins := np.flatnonzero(is_uncertain & ~floats)).size:
                message = (
                    "the yield is not positive, so as in pyhf its uncertainty is left out. "
                    "To keep it, give it as a histosys."
                )
                self.warn("error left out", f"{place}, {name_bins(bins, ())}", message)
        with np.errstate(all="ignore"):
            ratios: list[float] = np.where(floats, errors / np.abs(yields), 0.0).tolist()
        return ratios
