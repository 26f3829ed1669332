"""Neighbouring points of a scan that differ only in their signals, computed as a batch.

`inference.signal_batch` calculates. A point for which it has no result is computed singly.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from functools import cached_property, partial
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fftcls.calculators.options import Options
from fftcls.errors import FftclsError, PrecisionWarning
from fftcls.executors import completed
from fftcls.inference.approximation_check import POOR_APPROXIMATION
from fftcls.likelihood.family import all_but_signals
from fftcls.model.model import Model
from fftcls.scans.scan_points import ScanPoints
from fftcls.scans.scan_task import ComputedPoint, PointResult, ScanTask

if TYPE_CHECKING:
    from fftcls.inference.signal_batch import BatchedLimits, BatchedTests, Expected, Observed

# Chosen, for speed and memory. With more bins or parameters, one model is work enough by itself.
FEWEST_POINTS, MOST_POINTS = 20, 2048
_MOST_BINS, _MOST_PARAMETERS = 300, 300
_MOST_BYTES, _BYTES_OF_A_VARIATION = 200_000_000, 400
_FIRST_FEW = 3  # points of a worker's share, which show whether it has a batch
_LEFT_TO_SINGLE_CALLS = FftclsError, np.linalg.LinAlgError  # which report them point by point

Stored = Sequence[Mapping[str, Any] | None]  # for each point, its entries in a checkpoint


class _Member(NamedTuple):
    position: int  # in the scan
    model: Model
    point: ComputedPoint


class _Batch(NamedTuple):
    common: list[Any]  # to its members: `all_but_signals`
    most: int
    members: list[_Member]


def may_share_a_background(task: ScanTask, found: ScanPoints) -> bool:
    """Whether to look for batches."""
    options = task.options
    return (
        len(found.sources) >= FEWEST_POINTS
        and options["method"] in ("profile", "asymptotic")
        and not options["toys"]
        and task.quantities != ("p0",)
    )


def in_batches_on_workers(
    task: ScanTask, found: ScanPoints, stored: Stored, pool: Executor
) -> Generator[tuple[int, ComputedPoint], None, list[int]]:
    """As `in_batches`, with each worker loading a share of the points.

    No worker is left idle for that. So there are no batches on a cluster, whose size may change.
    """
    count = len(found.sources)
    workers = getattr(pool, "_max_workers", count)  # both of Python's own pools have it
    left = set(range(count))
    if count >= workers * FEWEST_POINTS:
        # Dealt out in turn, since the hard points tend to be neighbours.
        shares = [slice(first, None, workers) for first in range(workers)]
        calls = [partial(_share_of_points, task, found.sources[own], stored[own]) for own in shares]
        with closing(completed(calls, pool)) as arriving:
            for first, points in arriving:
                # The single calls report a lost share point by point.
                for index, point in () if isinstance(points, Exception) else points:
                    left.remove(position := first + index * workers)
                    yield position, point
    return sorted(left)


def _share_of_points(
    task: ScanTask, sources: Sequence[Any], stored: Stored
) -> list[tuple[int, ComputedPoint]]:
    """Those that could be computed in batches. If the first few are not alike, none is tried."""
    first = [task.load(source) for source in sources[:_FIRST_FEW]]
    common = [all_but_signals(model) for model, point in first if model and _is_small(model, point)]
    if not any(one == other for one, other in combinations(common, 2)):
        return []
    return list(in_batches(task, [*first, *sources[_FIRST_FEW:]], stored, has_workers=True))


def in_batches(
    task: ScanTask, sources: Sequence[Any], stored: Stored, has_workers: bool
) -> Generator[tuple[int, ComputedPoint], None, list[int]]:
    """Yield points by their position. Returns the positions of those that are left to workers."""
    left: list[int] | None = [] if has_workers else None
    waiting: list[_Batch] = []
    for position, source in enumerate(sources):
        model, point = task.load(source)
        if model is None or task.resume(model, point, stored[position]):
            yield position, point
            continue
        member = _Member(position, model, point)
        if not _is_small(model, point):  # it need not wait for others
            yield from _computed(task, [member], left)
            continue
        common = all_but_signals(model)
        if (batch := next((each for each in waiting if each.common == common), None)) is None:
            if len(waiting) == 2:  # one odd point does not end a batch, nor wait for long
                waiting.sort(key=lambda each: len(each.members))
                yield from _computed(task, waiting.pop(0).members, left)
            waiting.append(batch := _Batch(common, _most_points(model), []))
        batch.members.append(member)
        if len(batch.members) == batch.most:
            waiting.remove(batch)
            yield from _computed(task, batch.members, left)
    for batch in waiting:
        yield from _computed(task, batch.members, left)
    return left or []


def _most_points(model: Model) -> int:
    """So many models like this one may wait in memory."""
    size = sum(
        len(sample.morphing.variations) * (2 * sample.yields.nbytes + _BYTES_OF_A_VARIATION)
        for channel in model.channels
        for sample in channel.samples
        if sample.morphing is not None
    )
    return min(max(_MOST_BYTES // (size + 1), FEWEST_POINTS), MOST_POINTS)


def _is_small(model: Model, point: ComputedPoint) -> bool:
    bins = sum(channel.size for channel in model.channels)
    is_small = bins <= _MOST_BINS and len(model._parameters) <= _MOST_PARAMETERS
    has_signal = any(sample.is_signal for channel in model.channels for sample in channel.samples)
    return is_small and has_signal and point.has_nuisance_parameters


def _computed(
    task: ScanTask, members: Sequence[_Member], left: list[int] | None
) -> Iterator[tuple[int, ComputedPoint]]:
    """If there is a list of those `left`, it takes the points that need a single call."""
    known, limits = _batched_results(task, [member.model for member in members])
    is_poor, unchecked = False, []
    for row, (position, model, point) in enumerate(members):
        results = known[row]
        if limits and "limit" in results and row in limits.to_check:
            try:
                warnings = limits.approximation_warnings(row)
                point.warnings |= dict.fromkeys(warnings, PrecisionWarning)
            except _LEFT_TO_SINGLE_CALLS:
                del results["limit"]
        elif "limit" in results:
            unchecked.append(row)  # they wait for the verdict on the others
            continue
        if left is not None and "limit" not in results and len(results) < len(task.quantities):
            left.append(position)
        else:
            _complete(task, model, point, results)
            is_poor |= any(text.startswith(POOR_APPROXIMATION) for text in point.warnings)
            yield position, point
    for row in unchecked:
        position, model, point = members[row]
        _complete(task, model, point, known[row])
        if is_poor and limits and limits.to_check:
            point.warnings[_not_checked(len(limits.to_check), len(members))] = PrecisionWarning
        yield position, point


def _complete(
    task: ScanTask, model: Model, point: ComputedPoint, known: Mapping[str, PointResult]
) -> None:
    """Unlike a single call, a batch has not yet given its warnings."""
    for result in known.values():
        point.warnings |= dict.fromkeys(result.warnings, PrecisionWarning)
    task.complete(model, point, known)


def _not_checked(checked: int, batch: int) -> str:
    return (
        "these limits were computed together, without the quick check with toys. That was made "
        f"at {checked} of the {batch:,} points, and at any that were computed singly. It found "
        "profile poor at some, so it may be here too. To check a point, compute its limit alone. "
        "For the exact result, use --method frequentist."
    )


def _batched_results(
    task: ScanTask, models: Sequence[Model]
) -> tuple[list[dict[str, PointResult]], BatchedLimits | None]:
    """For each model the results by quantity, and the batch of limits if there is one."""
    known: list[dict[str, PointResult]] = [{} for _ in models]
    if len(models) < FEWEST_POINTS:
        return known, None
    from fftcls.inference.signal_batch import BatchedLimits, BatchedTests

    options, limits = Options(**task.options), None
    with suppress(*_LEFT_TO_SINGLE_CALLS):
        if "limit" in task.quantities:
            limits = BatchedLimits(models, task.cl, options)
            for row, (limit, band) in enumerate(zip(limits.observed, limits.expected, strict=True)):
                if limit and band:
                    known[row]["limit"] = _Limit(
                        *limit, *band, options.method, models[row]._sources
                    )
        if "cls" in task.quantities:
            tests = BatchedTests(models, task.mu, options)
            for row, cls in enumerate(tests.observed):
                if cls and ("cls" in task.deferred or tests.expected[row]):
                    known[row]["cls"] = _Test(cls, tests, row, models[row], task)
    return known, limits


class _Limit(NamedTuple):
    """What a scan takes from a `LimitResult`."""

    observed: float | None
    rel_error: float
    expected: list[float]
    expected_error: list[float]
    method: str
    inputs: Sequence[str]
    warnings: Sequence[str] = ()


class _Test:
    """What a scan takes from a `HypotestResult`. The band may yet need the single call."""

    def __init__(
        self, observed: Observed, batch: BatchedTests, row: int, model: Model, task: ScanTask
    ) -> None:
        self.cls, self.rel_error = observed
        self.method, self.inputs = task.options["method"], model._sources
        self._batch, self._row, self._model, self._task = batch, row, model, task
        self.warnings: Sequence[str] = batch.warnings.get(row, ())

    @property
    def cls_expected(self) -> Sequence[float]:
        return (self._batch.expected[self._row] or self._single_band).values

    @property
    def cls_expected_error(self) -> Sequence[float]:
        return (self._batch.expected[self._row] or self._single_band).rel_errors

    @cached_property
    def _single_band(self) -> Expected:
        from fftcls.inference.signal_batch import Expected

        single: Any = self._task.calculate("cls", self._model)
        band = Expected(single.cls_expected, single.cls_expected_error)
        self.warnings = single.warnings
        return band
