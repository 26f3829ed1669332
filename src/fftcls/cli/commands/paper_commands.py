"""The commands that make tables for a paper."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import fftcls
from fftcls.cli.commands.shared_steps import calculation_keywords, one_model, throws_toys
from fftcls.cli.console import Console
from fftcls.cli.figure_output import chosen_points, cross_section_keywords
from fftcls.cli.inputs.input_paths import expanded
from fftcls.cli.outputs import deliver
from fftcls.cli.usage import UsageError, refuse
from fftcls.results.point_results import Result
from fftcls.results.scan_result import ScanResult


def model_independent(options: Namespace, console: Console) -> int:
    if options.regions is None:
        raise UsageError("name the signal regions, as in --regions 'sr_*'.")
    keywords = calculation_keywords(options)
    has_toys = throws_toys(options)
    with one_model(options, has_toys=has_toys) as (model, executor):
        result = fftcls.model_independent_limits(
            model, options.regions, luminosity=options.lumi, executor=executor, **keywords
        )
    deliver(result, options, console, result.table())
    return 0


def hepdata(options: Namespace, console: Console) -> int:
    if not options.files or options.output is None:
        raise UsageError(
            "give stored results and a destination, as in scan.root -o submission.zip."
        )
    keywords: dict[str, list[str]] = {}
    for name, value in options.keyword or ():
        keywords.setdefault(name, []).append(value)
    paths = expanded(options.files)
    results: dict[str, Result] = {}
    for path in paths:
        if (name := Path(path).stem if len(paths) > 1 else "") in results:
            raise UsageError(f"two files would give their tables the name {name}. Rename one.")
        result = fftcls.read_result(path)
        results[name] = chosen_points(result, options) if isinstance(result, ScanResult) else result
        for warning in result.warnings:
            console.warn(f"{path}: {warning}")
    if not any(isinstance(result, ScanResult) for result in results.values()):
        refuse(options, "only omit axes", "is for a stored scan, and there is none.")
    normalisation = cross_section_keywords(options)
    fftcls.write_hepdata(results, options.output, keywords=keywords, **normalisation)
    console.print(f"Wrote {options.output}")
    return 0
