"""Limits, CLs and local p0 at many points."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from fftcls.calculators.options import checked_cl, checked_mu, checked_options, slip_in_cl
from fftcls.errors import InputError, InputWarning, listed, warn
from fftcls.executors import as_executor, completed
from fftcls.model.selection import as_patterns
from fftcls.progress import progress_bar
from fftcls.results.scan_result import ScanResult
from fftcls.scans.batches import Stored, in_batches, in_batches_on_workers, may_share_a_background
from fftcls.scans.checkpoint import Checkpoint
from fftcls.scans.collecting import Collector, every_point_failed
from fftcls.scans.scan_points import ScanPoints, scan_points
from fftcls.scans.scan_task import CHOICES, GLOBAL_P0, QUANTITIES, ComputedPoint, Loaded, ScanTask
from fftcls.scans.worker_files import Origin, differing_files

if TYPE_CHECKING:
    from fftcls.scans.global_p0 import GlobalP0

_POINTS_IN_A_BATCH = 256


def scan(
    points: Any,
    *,
    masses: Iterable[float] | None = None,
    patches: str | os.PathLike[str] | None = None,
    only: str | Sequence[str] | None = None,
    omit: str | Sequence[str] | None = None,
    axes: str | Sequence[str] | None = None,
    compute: str | Sequence[str] = "limit",
    mu: float = 1.0,
    cl: float = 0.95,
    method: str = "profile",
    rtol: float | None = None,
    toys: int | None = None,
    seed: int = 0,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> ScanResult:
    """Compute limits, CLs or local p0 at each point. One that fails loses no others.

    Parameters
    ----------
    points
        A dict from a mass, a pair of numbers or a name to a model, or to a function without
        arguments that gives one. With `masses` or `patches`: the datacards or the workspace to
        load, or a function that gives the model for a mass or a patch.
    masses, patches
        A list of numbers; or a patchset, or a folder or tar archive of patches.
    only, omit
        Names or globs of the points to compute, and of those to leave out.
    axes
        What to call the one or two numbers of a point. Of points with more, it chooses one or
        two, each as "x1" or as "x1=title".
    compute
        Any of "limit", "cls" (at `mu`) and "p0" (observed, and expected for `mu`); and
        "global_p0", which adds to "p0" the look-elsewhere effect of points that share their data
        and background.
    mu, cl, method, rtol, toys, seed
        As for `upper_limit`, `hypotest` and `discovery`.
    executor
        A `concurrent.futures` executor or a `dask.distributed.Client`, whose workers load the
        models and compute.
    checkpoint
        A file that keeps each finished point. A later scan takes from it the points whose model,
        options and algorithm are unchanged.
    progress
        Whether to show a bar. By default a slow scan does, on a terminal and in a notebook.

    >>> import fftcls
    >>> yields = {110: 6.0, 115: 2.0}
    >>> models = {m: fftcls.Channel(signal=s, background=1.0, data=0) for m, s in yields.items()}
    >>> fftcls.scan(models).observed.round(2)  # no events: ln(20) / s
    array([0.5, 1.5])
    """
    choices = _checked_choices(compute)
    quantities = tuple(each for each in choices if each in QUANTITIES)
    options = checked_options(method, rtol, toys, seed)._asdict()
    mu, cl = checked_mu(mu), checked_cl(cl)
    scan_warnings = [warn(slip)] if (slip := slip_in_cl(cl)) else []
    pool = as_executor(executor)
    found = scan_points(points, masses, patches, only, omit, axes)
    scan_warnings += map(warn, found.warnings)
    saved = None if checkpoint is None else Checkpoint(checkpoint)

    # Expected values can wait only in this process: a worker or a file keeps no calculation.
    deferred: set[str] = set()
    if pool is None and saved is None:
        deferred = {"cls"} if quantities == ("cls",) else {"p0"}
    origin = None if pool is None else Origin.here(found.files)
    task = ScanTask(quantities, mu, cl, options, frozenset(deferred), origin)
    look_elsewhere = None
    if GLOBAL_P0 in choices:
        found, look_elsewhere = _with_all_models(task, found, pool)
    computed = _compute(task, found, pool, saved, progress)
    if not any(point.method for point in computed.values()):
        raise every_point_failed(computed)
    global_values: dict[str, float] = {}
    if look_elsewhere is not None:
        # The tolerance of a transform would cost toys without end.
        of_toys = {"rtol": rtol if method == "frequentist" else None, "seed": options["seed"]}
        with _saying_how_to_resume(computed, found, saved):
            global_values, warnings = look_elsewhere.compute(of_toys, saved, pool, progress)
        scan_warnings += warnings
    return Collector(task, computed, scan_warnings).result(found, choices, **global_values)


def _checked_choices(compute: str | Sequence[str]) -> tuple[str, ...]:
    wanted = as_patterns(compute, "compute")
    if unknown := [each for each in wanted if each not in CHOICES]:
        raise InputError(f"compute takes {listed(map(repr, CHOICES))}, not {unknown[0]!r}.")
    if GLOBAL_P0 in wanted:
        wanted += ("p0",)
    return tuple(each for each in CHOICES if each in wanted)


def _with_all_models(task: ScanTask, found: ScanPoints, pool: Any) -> tuple[ScanPoints, GlobalP0]:
    """The same points with their models loaded, as a global p0 needs them."""
    from fftcls.scans.global_p0 import GlobalP0

    loaded = {}
    calls = [partial(task.load, source) for source in found.sources]
    with closing(completed(calls, pool)) as arriving:
        for index, each in arriving:
            loaded[index] = Loaded(None, _lost(each)) if isinstance(each, Exception) else each
    by_name = {name: loaded[index] for index, name in enumerate(found.names)}
    models = {name: each.model for name, each in by_name.items() if each.model is not None}
    if not models:
        raise every_point_failed({name: each.point for name, each in by_name.items()})
    return found._replace(sources=list(by_name.values())), GlobalP0(found, models)


def _compute(
    task: ScanTask, found: ScanPoints, pool: Any, saved: Checkpoint | None, progress: bool | None
) -> dict[str, ComputedPoint]:
    """All points by name, in their order. Each goes into the checkpoint as it finishes."""
    finished: dict[str, ComputedPoint] = {}
    with (
        _saying_how_to_resume(finished, found, saved),
        progress_bar(len(found.names), progress) as advance,
        closing(_as_they_finish(task, found, pool, saved)) as arriving,
    ):
        for index, point in arriving:
            if saved is not None and point.fingerprint is not None and not point.failures:
                saved.store(found.names[index], point.fingerprint, point.checkpoint_entry())
            finished[found.names[index]] = point
            advance(1)
    return {name: finished[name] for name in found.names}


@contextmanager
def _saying_how_to_resume(
    finished: Mapping[str, ComputedPoint], found: ScanPoints, saved: Checkpoint | None
) -> Iterator[None]:
    """Give Ctrl-C a message, which ends its traceback or is printed by the command."""
    try:
        yield
    except KeyboardInterrupt as interruption:
        done = f"{sum(not point.failures for point in finished.values())} of {len(found.names)}"
        advice = how_to_resume(None if saved is None else saved.path)
        interruption.args = (f"interrupted with {done} points done. {advice}",)
        raise


def how_to_resume(checkpoint: str | None) -> str:
    """What to tell someone who has interrupted a scan."""
    if checkpoint is None:
        return (
            "Nothing was saved. To keep the finished points of a scan and resume from them, give "
            "a checkpoint file (checkpoint=, --checkpoint)."
        )
    return f"Every finished point is saved in {checkpoint}. To resume, run the same scan again."


def _as_they_finish(
    task: ScanTask, found: ScanPoints, pool: Any, saved: Checkpoint | None
) -> Generator[tuple[int, ComputedPoint]]:
    sources = found.sources
    # Where loading or fits take the time, a batch would only hold back the progress bar.
    is_quick = not any(callable(each) or getattr(each, "_parameters", None) for each in sources)
    if "cls" in task.deferred and is_quick and task.options["toys"] is None:
        for start in range(0, len(sources), _POINTS_IN_A_BATCH):
            batch = sources[start : start + _POINTS_IN_A_BATCH]
            yield from enumerate(task.run_together(batch), start)
        return
    stored = [None if saved is None else saved.entries(name) for name in found.names]
    with closing(_batched_or_singly(task, found, stored, pool)) as arriving:
        for position, point in arriving:
            if paths := differing_files(point.worker_digests):
                message = (
                    f"a worker read other contents from {listed(paths)} than this machine has "
                    "there. Give all machines the same files, and do not change them in a scan."
                )
                point.input_warnings[message] = InputWarning
            yield position, point


def _batched_or_singly(
    task: ScanTask, found: ScanPoints, stored: Stored, pool: Any
) -> Generator[tuple[int, ComputedPoint]]:
    sources = found.sources
    left: Sequence[int] = range(len(sources))
    if may_share_a_background(task, found):
        if pool is not None and any(map(callable, sources)):
            left = yield from in_batches_on_workers(task, found, stored, pool)
        else:
            left = yield from in_batches(task, sources, stored, pool is not None)
    calls = [partial(task.run, sources[index], stored[index]) for index in left]
    with closing(completed(calls, pool)) as arriving:
        for position, returned in arriving:
            yield left[position], _lost(returned) if isinstance(returned, Exception) else returned


def _lost(error: Exception) -> ComputedPoint:
    """A point whose task never reached a worker, or never came back."""
    point = ComputedPoint()
    point.fail(error)
    return point
