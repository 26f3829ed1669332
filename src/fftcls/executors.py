"""Independent tasks, run here or on the user's own executor."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from concurrent import futures
from typing import Any, TypeVar

from fftcls.errors import FftclsError, InputError

T = TypeVar("T")


def as_executor(executor: Any) -> futures.Executor | None:
    """Accept None, a `concurrent.futures` executor or a `dask.distributed.Client`."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)  # a file may have changed since the last call
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            "executor must be a concurrent.futures executor, like ProcessPoolExecutor(4), "
            f"or a dask.distributed.Client, not {executor!r:.60}."
        )
    pool: futures.Executor | None = executor
    return pool


def completed(
    tasks: Sequence[Callable[[], T]], pool: futures.Executor | None
) -> Generator[tuple[int, T | Exception]]:
    """Each task's index and its value or exception, as it finishes. Closing cancels the rest."""
    if pool is None:
        for index, task in enumerate(tasks):
            yield index, attempt(task)
        return
    pending: dict[futures.Future[T], int] = {}
    try:
        for index, task in enumerate(tasks):
            try:
                pending[pool.submit(task)] = index
            except Exception as error:  # the task cannot be pickled, or the pool is broken
                yield index, error
        for future in futures.as_completed(pending):
            yield pending.pop(future), attempt(future.result)
    finally:
        for future in pending:
            future.cancel()


def attempt(task: Callable[[], T]) -> T | Exception:
    try:
        return task()
    except Exception as error:
        return error


def reason(error: Exception) -> str:
    """Our own errors explain themselves; others need their type."""
    return str(error) if isinstance(error, FftclsError) else f"{type(error).__name__}: {error}"
