"""The steps that several commands take: checking options, starting workers, reading the model."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from fftcls.cli.inputs.source import Source
from fftcls.cli.outputs import check_outputs, write_datacard
from fftcls.cli.usage import UsageError, given, refuse
from fftcls.model.model import Model


def calculation_keywords(options: Namespace) -> dict[str, Any]:
    """The keywords of the call, checked before any file is read."""
    from fftcls.calculators.options import checked_cl, checked_mu, checked_options

    keywords = given(options, "mu", "cl", "method", "rtol", "toys", "seed")
    checked_options(options.method or "profile", options.rtol, options.toys, 0)
    for name, check in (("mu", checked_mu), ("cl", checked_cl)):
        if name in keywords:
            check(keywords[name])
    return keywords


def throws_toys(options: Namespace) -> bool:
    """Whether the method that was chosen has toys for workers to share."""
    return options.method == "frequentist" or options.toys is not None


def workers(options: Namespace) -> AbstractContextManager[Any]:
    """The executor that --jobs or --scheduler asks for, or else None."""
    if options.scheduler is not None:
        refuse(options, "jobs", "starts processes here, so it does not go with --scheduler.")
    elif options.jobs == 0:
        raise UsageError("--jobs must be 1 or more.")
    elif options.jobs in (None, 1):
        return nullcontext()
    from fftcls.cli.worker_pools import dask_client, process_pool

    return process_pool(options.jobs) if options.jobs else dask_client(options.scheduler)


@contextmanager
def one_model(options: Namespace, *, has_toys: bool = False) -> Iterator[tuple[Model, Any]]:
    """The model of a command for a single point, and the executor for its calculation."""
    source = Source.recognised(options, [options.mass])
    if not has_toys and not options.edges:
        uses = "is for scans, for reading events, and for --method frequentist or --toys."
        refuse(options, "jobs scheduler", f"{uses} Leave it out.")
    check_outputs(options, source.paths())
    with workers(options) as executor:
        source.read_shared_events(executor)
        model = source.model(options.mass)
        check_outputs(options, model._sources)  # a datacard names further files
        write_datacard(model, options)
        yield model, executor
