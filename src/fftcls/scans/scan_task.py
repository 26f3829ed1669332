"""The work of a scan at one point, which may be done in another process."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from fftcls import errors
from fftcls.errors import DataWarning, FftclsWarning, InputError
from fftcls.executors import reason
from fftcls.inference import api
from fftcls.model.findings import separate
from fftcls.model.model import Model, as_model
from fftcls.recorded_warnings import recorded_warnings
from fftcls.scans.fingerprint import fingerprint
from fftcls.scans.worker_files import Origin, file_digests


class Quantity(NamedTuple):
    """One choice of `compute=`, and the arrays of a `ScanResult` that it fills."""

    observed: tuple[str, ...]  # named as in the result for one model
    expected: Mapping[str, str]  # by their names in the scan, those in the result for one model
    expected_shape: tuple[int, ...]  # at one point
    expected_title: str  # for messages


QUANTITIES = {
    "limit": Quantity(
        ("observed",),
        {"expected": "expected", "expected_error": "expected_error"},
        (5,),
        "expected limits",
    ),
    "cls": Quantity(
        ("cls",),
        {"cls_expected": "cls_expected", "cls_expected_error": "cls_expected_error"},
        (5,),
        "expected CLs",
    ),
    "p0": Quantity(
        ("p0", "significance"),
        {"significance_expected": "median_significance"},
        (),
        "expected significance",
    ),
}
GLOBAL_P0 = "global_p0"  # the one choice of `compute=` that is not about each point
CHOICES = (*QUANTITIES, GLOBAL_P0)
# By message, the category in which a warning is still to be given; None if it has been given.
Warnings = dict[str, type[Warning] | None]


class PointResult(Protocol):
    """The result for one model. It also has the numbers that its `Quantity` names."""

    @property
    def rel_error(self) -> float: ...

    @property
    def method(self) -> str: ...

    @property
    def inputs(self) -> Sequence[str]: ...

    @property
    def warnings(self) -> Sequence[str]: ...


@dataclass(slots=True)
class ComputedPoint:
    """What became of a point. It is small and plain, unless it has `deferred` results."""

    numbers: dict[str, Any] = field(default_factory=dict)
    method: str | None = None
    inputs: Sequence[str] = ()
    has_nuisance_parameters: bool = False
    has_asimov_data: bool = False
    input_warnings: Warnings = field(default_factory=dict)  # about the model and its files
    warnings: Warnings = field(default_factory=dict)  # about the calculation
    failures: list[str] = field(default_factory=list)
    is_bad_input: bool = False  # whether the input is to blame for the last failure
    fingerprint: str | None = None  # under which a checkpoint may keep it
    worker_digests: Mapping[str, str] = field(default_factory=dict)  # of the inputs, by path
    # By quantity, the results whose expected values are computed when they are asked for.
    deferred: dict[str, PointResult] = field(default_factory=dict)

    def describe(self, model: Model) -> None:
        self.inputs, self.has_asimov_data = model._sources, model._has_asimov_data
        self.has_nuisance_parameters = not all(p.fixed for p in model._parameters.values())

    def take_observed(self, quantity: str, result: PointResult) -> None:
        for name in QUANTITIES[quantity].observed:
            self.numbers[name] = getattr(result, name)
        self.numbers["rel_error"] = max(result.rel_error, self.numbers.get("rel_error", 0.0))
        self.method, self.inputs = result.method, result.inputs
        self._keep_warnings(result)

    def take_expected(self, quantity: str, result: PointResult) -> None:
        names = QUANTITIES[quantity].expected
        try:
            self.numbers |= {name: getattr(result, own) for name, own in names.items()}
        except Exception as error:
            title = QUANTITIES[quantity].expected_title
            if quantity == "p0":  # the observed p0 is what such a scan is for, and it stands
                self.warnings[f"the {title} is left as NaN: {reason(error)}"] = FftclsWarning
            else:
                self.fail(error, f"{title}: ")
        self._keep_warnings(result)

    def _keep_warnings(self, result: PointResult) -> None:
        for message in result.warnings:
            if message not in self.input_warnings:
                self.warnings.setdefault(str(message), None)

    def fail(self, error: Exception, prefix: str = "") -> None:
        self.failures.append(prefix + reason(error))
        self.is_bad_input = isinstance(error, InputError)

    def checkpoint_entry(self) -> dict[str, Any]:
        """The plain values to store. Warnings about the input come again with each loading."""
        warnings = {text: kind and kind.__name__ for text, kind in self.warnings.items()}
        return {"numbers": self.numbers, "method": self.method, "warnings": warnings}

    def restore(self, entry: Mapping[str, Any]) -> None:
        self.numbers, self.method = entry["numbers"], entry["method"]
        for message, kind in entry["warnings"].items():
            self.warnings[message] = kind and getattr(errors, kind, FftclsWarning)


class Loaded(NamedTuple):
    """The model of a point, or None if loading failed; and what there is to report of that."""

    model: Model | None
    point: ComputedPoint


@dataclass(frozen=True)
class ScanTask:
    """What to compute at every point."""

    quantities: tuple[str, ...]
    mu: float
    cl: float
    options: Mapping[str, Any]  # method, rtol, toys and seed
    deferred: frozenset[str]  # the quantities whose expected values wait until they are asked for
    origin: Origin | None  # given if the points go to workers

    def run(self, source: Any, stored: Mapping[str, Any] | None = None) -> ComputedPoint:
        """Load a model and compute. `stored` holds a checkpoint's entries for this point."""
        model, point = self.load(source)
        if model is not None and not self.resume(model, point, stored):
            self.complete(model, point, {})
        return point

    def resume(self, model: Model, point: ComputedPoint, stored: Mapping[str, Any] | None) -> bool:
        """Whether the point could be taken from the entries of a checkpoint."""
        if stored is None:
            return False
        point.fingerprint = fingerprint(model, self.quantities, self.mu, self.cl, self.options)
        if point.fingerprint in stored:
            point.restore(stored[point.fingerprint])
        return point.fingerprint in stored

    def complete(
        self, model: Model, point: ComputedPoint, known: Mapping[str, PointResult]
    ) -> None:
        """Compute each quantity, unless a batch has made it `known`."""
        for quantity, result in known.items():
            self._take(quantity, result, point)
        if len(known) == len(self.quantities):
            return
        with recorded_warnings() as recorded:
            for quantity in (each for each in self.quantities if each not in known):
                try:
                    self._take(quantity, self.calculate(quantity, model), point)
                except Exception as error:  # a p0 that is refused loses no limit
                    point.fail(error, f"{quantity}: " if len(self.quantities) > 1 else "")
        point.warnings |= _portable(recorded)

    def run_together(self, sources: Sequence[Any]) -> list[ComputedPoint]:
        """CLs alone, for models that are in memory. They share the work where they are alike."""
        try:
            with recorded_warnings() as recorded:
                tests = api.hypotests(list(map(as_model, sources)), self.mu, **self.options)
        except Exception:  # find out which of them it was
            return [self.run(source) for source in sources]
        if recorded.keys() - {message for test in tests for message in test.warnings}:
            return [self.run(source) for source in sources]  # to learn whose warning it is
        points = [ComputedPoint() for _ in tests]
        for test, point in zip(tests, points, strict=True):
            self._take("cls", test, point)
            point.warnings = {message: recorded.get(message) for message in point.warnings}
        return points

    def load(self, source: Any) -> Loaded:
        if isinstance(source, Loaded):
            return source
        point = ComputedPoint()
        if isinstance(source, Model):  # nothing is read, so nothing can warn
            point.describe(source)
            point.input_warnings = dict.fromkeys(map(str, source._warnings))
            return Loaded(source, point)
        model, origin = None, self.origin if callable(source) else None
        with recorded_warnings() as recorded, origin.visited() if origin else nullcontext():
            try:
                model = as_model(source() if callable(source) else source)
            except Exception as error:
                point.fail(error)
            else:
                point.describe(model)
                if origin is not None:
                    origin.check_folder(model._sources)
                    point.worker_digests = file_digests(model._sources)
        point.input_warnings = _about_input(model, _portable(recorded))
        return Loaded(model, point)

    def calculate(self, quantity: str, model: Model) -> PointResult:
        keywords = {**self.options, "progress": False}  # the scan has one bar for all points
        if quantity == "limit":
            return api.upper_limit(model, self.cl, **keywords)
        if quantity == "cls":
            return api.hypotest(model, self.mu, **keywords)
        return api.discovery(model, self.mu, **keywords)

    def _take(self, quantity: str, result: PointResult, point: ComputedPoint) -> None:
        point.take_observed(quantity, result)
        if quantity in self.deferred:
            point.deferred[quantity] = result
        else:
            point.take_expected(quantity, result)


def _about_input(model: Model | None, recorded: Warnings) -> Warnings:
    """The warnings that a model keeps, and any others that were given while it was loaded."""
    if model is None:  # it may have been meant to be blind
        return {text: kind for text, kind in recorded.items() if kind is not DataWarning}
    warnings: Warnings = {}
    for text in model._warnings:  # each may stand for several that were given one by one
        parts = tuple(separate([text]))
        given = [message for message in recorded if message.startswith(parts)]
        warnings[str(text)] = recorded[given[0]] if given else None
    kept = tuple(separate(model._warnings))
    hides_data = any(channel.data is None or channel.is_asimov for channel in model.channels)
    for message, category in recorded.items():
        if not message.startswith(kept) and not (hides_data and category is DataWarning):
            warnings[message] = category
    return warnings


def _portable(recorded: Mapping[str, type[Warning]]) -> Warnings:
    """A category that only a worker can import would make its whole result unreadable."""
    return {
        text: kind if kind.__module__ in (errors.__name__, "builtins") else _base_category(kind)
        for text, kind in recorded.items()
    }


def _base_category(kind: type[Warning]) -> type[Warning]:
    ours = (base for base in kind.__mro__ if base.__module__ == errors.__name__)
    return next(ours, UserWarning)
