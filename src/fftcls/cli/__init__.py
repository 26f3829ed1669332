"""The `fftcls` command. It parses, calls and prints; numerical libraries load only after that."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from fftcls.cli.console import Console
from fftcls.cli.parser import UsageError, hint, parse
from fftcls.errors import FftclsError

__all__ = ["main"]

_FAILED, _MISUSED = 1, 2
_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as a shell reports SIGINT and SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    console, words = Console(), list(sys.argv[1:] if argv is None else argv)
    try:
        with console.relaying_warnings():
            return _run(words, console)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        return _PIPE_CLOSED
    except FftclsError as error:
        console.error(f"{error}{hint(words, str(error))}")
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
    from fftcls.cli.commands import run

    return run(options, console)
