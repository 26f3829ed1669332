"""The commands that calculate one result for one model."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable

import fftcls
from fftcls.cli.commands.shared_steps import calculation_keywords, one_model, throws_toys
from fftcls.cli.console import Console
from fftcls.cli.outputs import deliver
from fftcls.results.point_results import PointResult


def limit(options: Namespace, console: Console) -> int:
    return _run(fftcls.upper_limit, options, console)


def cls(options: Namespace, console: Console) -> int:
    return _run(fftcls.hypotest, options, console)


def discovery(options: Namespace, console: Console) -> int:
    return _run(fftcls.discovery, options, console)


def _run(calculate: Callable[..., PointResult], options: Namespace, console: Console) -> int:
    keywords = calculation_keywords(options)
    has_toys = throws_toys(options)
    with one_model(options, has_toys=has_toys) as (model, executor):
        result = calculate(model, executor=executor if has_toys else None, **keywords)
        deliver(result, options, console)  # the band is computed here, so the workers must stay
    return 0
