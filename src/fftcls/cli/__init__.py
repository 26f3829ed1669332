"""The `fftcls` command. It parses, calls and prints; numerical libraries load only after that."""

from __future__ import annotations

import gc
import sys
from collections.abc import Sequence
from importlib import import_module

from fftcls.cli.command_table import COMMANDS
from fftcls.cli.console import Console
from fftcls.cli.hints import hints_for
from fftcls.cli.parser import parse
from fftcls.cli.usage import UsageError
from fftcls.errors import FftclsError

__all__ = ["main"]

_FAILED, _MISUSED = 1, 2
_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as a shell reports SIGINT and SIGPIPE
# Imports and models make many objects but few cycles, so Python's default of 700 wastes time.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    console, words = Console(), list(sys.argv[1:] if argv is None else argv)
    if argv is None:  # the process is ours
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        with console.relaying_warnings():
            return _run(words, console)
    except KeyboardInterrupt as interruption:
        if interruption.args:  # a scan says what it has saved
            console.note(str(interruption))
        return _INTERRUPTED
    except BrokenPipeError:
        return _PIPE_CLOSED
    except FftclsError as error:
        console.error(" ".join([str(error), *hints_for(words, error)]))
        return _MISUSED if isinstance(error, UsageError) else _FAILED
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        console.error(f"{place}{error.strerror or error}")
    except MemoryError:
        console.error("out of memory. Use fewer bins, toys or jobs, or a larger machine.")
    return _FAILED


def _run(argv: list[str], console: Console) -> int:
    options = parse(argv)
    if isinstance(options, str):
        console.print(options)
        return 0
    module, _, function = COMMANDS[options.command].runner.partition(":")
    run = getattr(import_module(f"fftcls.cli.commands.{module}"), function)
    return int(run(options, console))
