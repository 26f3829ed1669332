"""Numbers and users' names as short, harmless text."""

from __future__ import annotations

import math

_MOST_DECIMALS = 7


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


def decimals_for(*errors: float) -> int | None:
    """The decimal places that show the smallest error to two digits; None if there is none."""
    known = [abs(error) for error in errors if 0 < abs(error) < math.inf]
    return max(1 - math.floor(math.log10(min(known))), 0) if known else None


def rounded(value: float, decimals: int | None, sign: str = "") -> str:
    """With so many decimal places, if that is readable. `sign` is "+" to always show one."""
    if math.isnan(value):
        return "-"
    if decimals is None or decimals > _MOST_DECIMALS or not abs(value) < 1e9:
        return f"{value + 0.0:{sign}.4g}"
    return f"{round(value, decimals) + 0.0:{sign}.{decimals}f}"


def with_error(value: float, error: float, most_decimals: int | None = None) -> str:
    """A value, rounded as its error is to two digits.

    >>> with_error(12.345, 0.678), with_error(1234.5, 123.0)
    ('12.35 +- 0.68', '1234 +- 123')
    """
    decimals = decimals_for(error)
    if most_decimals is not None and decimals is not None:
        decimals = min(decimals, most_decimals)
    if not error > 0:
        return rounded(value, None)
    return f"{rounded(value, decimals)} +- {rounded(error, decimals)}"


def percent(fraction: float) -> str:
    return f"{100 * fraction:.10g}%"


def counted(how_many: int, noun: str) -> str:
    return f"{how_many:,} {noun}{'' if how_many == 1 else 's'}"
