"""The executor that --jobs or --scheduler asks for."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing.process import BaseProcess
from typing import Any

from fftcls.errors import InputError

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_CONNECTION_SECONDS = 10


@contextmanager
def dask_client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install 'fftcls[dask]'"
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
    pool = _Pool(jobs, multiprocessing.get_context("spawn"), initializer=_follow_parent)
    os.environ.update(limits)
    try:
        yield pool
        pool.shutdown()
    except BaseException:
        workers = [child for child in multiprocessing.active_children() if child not in others]
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.terminate()
        raise
    finally:
        for name in limits:
            del os.environ[name]


class _Pool(ProcessPoolExecutor):
    """Its workers never see Ctrl-C, not even while they start: the parent ends them."""

    def submit(self, task: Any, /, *arguments: Any, **keywords: Any) -> Future[Any]:
        if not hasattr(signal, "pthread_sigmask"):
            return super().submit(task, *arguments, **keywords)
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return super().submit(task, *arguments, **keywords)  # a new worker inherits the mask
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _follow_parent() -> None:
    """End this worker when the command is killed, as by a batch system."""

    def watch(parent: BaseProcess) -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, args=[multiprocessing.parent_process()], daemon=True).start()
