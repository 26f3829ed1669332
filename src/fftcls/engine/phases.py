"""Tables of exp(i k theta) for whole k, which the transform and its series are built from.

Each comes by the quickest way for its size. All ways agree to round-off.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fftcls.arrays import Complexes, Floats

_VANISHING_EXPONENT = -100  # derived: exp of it is below the least probability that counts, 1e-40
# Calibrated, for speed alone.
_FEW_EXPONENTS = 2**8
_FEW_PHASES, _SOME_PHASES = 2**7, 2**11


def complex_exp(exponents: NDArray[Any]) -> Complexes:
    """exp(x + i y) = exp(x) (1 - t^2 + 2 i t) / (1 + t^2), with t = tan(y / 2).

    NumPy takes several times as long for the left side. Results that vanish are kept from
    underflow, which is slow too.
    """
    if exponents.size <= _FEW_EXPONENTS:
        return np.asarray(np.exp(exponents))
    tangents = np.tan(0.5 * exponents.imag)
    sizes = np.exp(np.maximum(exponents.real, _VANISHING_EXPONENT))
    twice = (sizes + sizes) / (1 + tangents * tangents)
    values = np.empty(exponents.shape, complex)
    np.subtract(twice, sizes, out=values.real)
    np.multiply(twice, tangents, out=values.imag)
    return values


def phase_powers(angles: Floats | float, count: int) -> Complexes:
    """exp(i k angles) for k below `count`, along a new first axis."""
    if not isinstance(angles, np.ndarray):
        return np.exp(imaginary_integers(count) * angles)
    if angles.size * count <= _FEW_PHASES:
        return np.exp(np.multiply.outer(imaginary_integers(count), angles))
    table = np.empty((count, *angles.shape), complex)
    table[0] = 1.0
    factor = complex_exp(1j * angles)
    if table.size <= _SOME_PHASES:
        table[1:] = factor
        return np.multiply.accumulate(table, out=table)
    done = 1
    while True:  # by doubling, since whole blocks multiply fastest
        np.multiply(table[:done], factor, table[done : 2 * done])
        done *= 2
        if done >= count:
            return table
        factor *= factor


@cache
def imaginary_integers(count: int) -> Complexes:
    """i k, for k below `count`."""
    return np.asarray(1j * np.arange(count))


def two_phase_tables(angles: Floats, count: int) -> tuple[Complexes, Complexes]:
    """exp(i m p angles) and exp(i q angles), whose products are the phases of k = m p + q."""
    stride = stride_of(count)
    both = phase_powers(np.array([stride * angles, angles]), stride)
    return both[: count // stride, 0], both[:, 1]


def stride_of(count: int) -> int:
    """m, which is about the root of `count`."""
    return 1 << (count.bit_length() // 2)
