"""A pool of processes for --jobs, and a Dask client for --scheduler."""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from fftcls.errors import InputError

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_CONNECTION_SECONDS = 10
_SHUTDOWN_SECONDS = 20


@contextmanager
def dask_client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}). Check the address."
        ) from None
    with client:
        yield client


@contextmanager
def process_pool(jobs: int) -> Iterator[ProcessPoolExecutor]:
    others = multiprocessing.active_children()
    # Each worker has one core to itself, and reads these when it imports NumPy.
    limits = {name: "1" for name in _THREAD_LIMITS if name not in os.environ}
    pool = _Pool(jobs, multiprocessing.get_context("spawn"), _Worker.start, gc.get_threshold()[:1])
    os.environ.update(limits)
    with _sure_to_end_on_interrupt():
        try:
            yield pool
        except BaseException:
            for child in multiprocessing.active_children():
                if child not in others and child.pid is not None:
                    os.kill(child.pid, signal.SIGINT)
            raise
        finally:
            for name in limits:
                del os.environ[name]
            pool.shutdown(cancel_futures=True)


@contextmanager
def _sure_to_end_on_interrupt() -> Iterator[None]:
    """Ctrl-C can land amid a pool's locks or its shutdown, and then it waits for ever.

    So only the first one is raised, and the process ends if the pool has not after a while.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    last_resort = threading.Timer(_SHUTDOWN_SECONDS, os._exit, [128 + signal.SIGINT])

    def interrupt(*details: Any) -> None:
        signal.signal(signal.SIGINT, lambda *details: None)
        last_resort.start()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        last_resort.cancel()
        signal.signal(signal.SIGINT, signal.default_int_handler)


class _Pool(ProcessPoolExecutor):
    def submit(self, task: Any, /, *arguments: Any, **keywords: Any) -> Future[Any]:
        _hold_interrupts(True)  # a new worker inherits that, until it can deal with them
        try:
            return super().submit(_Worker.run, partial(task, *arguments, **keywords))
        finally:
            _hold_interrupts(False)


class _Worker:
    """Ctrl-C ends its tasks but not its process, since a pool that breaks prints tracebacks."""

    is_busy = is_interrupted = False

    @classmethod
    def start(cls, objects_between_collections: int) -> None:
        gc.set_threshold(objects_between_collections)  # as in the command's own process
        signal.signal(signal.SIGINT, cls._interrupt)
        _hold_interrupts(False)
        threading.Thread(target=_end_with_parent, daemon=True).start()

    @classmethod
    def run(cls, task: Callable[[], Any]) -> Any:
        try:
            cls.is_busy = True
            if cls.is_interrupted:
                raise KeyboardInterrupt
            return task()
        finally:
            cls.is_busy = False

    @classmethod
    def _interrupt(cls, *details: Any) -> None:
        was_busy, cls.is_busy, cls.is_interrupted = cls.is_busy, False, True
        if was_busy:
            raise KeyboardInterrupt


def _hold_interrupts(hold: bool) -> None:
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK if hold else signal.SIG_UNBLOCK, {signal.SIGINT})


def _end_with_parent() -> None:
    """Leave no worker behind when the command is killed, as by a batch system."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
