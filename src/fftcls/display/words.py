"""Numbers and users' names as short, harmless text."""

from __future__ import annotations

import math

BAND_LABELS = ("-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")


def printable(text: str) -> str:
    """Spell out control characters, which could steer a terminal or end a ROOT string."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shorten(text: str, width: int) -> str:
    """Cut the middle out of a long name: similar names tend to differ at their ends."""
    if len(text) <= width:
        return text
    tail = (width - 3) // 2
    return f"{text[: width - 3 - tail]}...{text[-tail:]}"


def number(value: float | None, digits: int = 4) -> str:
    """A value to so many significant digits, or a dash if there is none."""
    if value is None or math.isnan(value):
        return "-"
    if value == 0:
        return "0"
    if 10**digits - 0.5 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def count(value: float) -> str:
    """A number of events: whole if it is."""
    return f"{value:.0f}" if abs(value) < 1e15 and value == round(value) else number(value)


def digits_within(rel_error: float) -> int:
    """How many digits of a number with this relative error are worth showing: two to four."""
    return 2 if rel_error > 0.1 else 3 if rel_error > 0.003 else 4


def percent(fraction: float) -> str:
    return f"{100 * fraction:.10g}%"


def counted(how_many: int, noun: str) -> str:
    return f"{how_many:,} {noun}{'' if how_many == 1 else 's'}"
