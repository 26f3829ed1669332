"""The interpolation codes between up and down variations, and a floor that can be rounded off.

A change that is `up` at t = +1 and `down` at t = -1 is interpolated as

    t (up - down) / 2 + S(t) (up + down) / 2,       S(t) = t h(rate t)

with h(u) = (15 u - 10 u^3 + 3 u^5) / 8 for |u| < 1, and sign(u) beyond. S is |t| with a smooth
tip. This is Combine's rule for shapes and for the logarithm of an asymmetric lnN, and
HistFactory's code 4p for histosys. Code 4, for normsys, is `PolynomialInterpolation`.

HistFactory's older codes have another S:

    codes 0 and 1:  S(t) = |t|, for the change itself and for its logarithm (`kinked_abs`)
    code 2:         S(t) = t^2 for |t| < 1, and 2 |t| - 1 beyond (`parabola`)
"""

from __future__ import annotations

import numpy as np

from fftcls.arrays import Floats

ALMOST_ZERO = 1e-70
"""Stands in for a factor of exactly zero in fits, where derivatives are taken of its logarithm."""


_TIP = (15 / 8, -10 / 8, 3 / 8)  # h(u) / u, in powers of u^2


def _within_one(t: Floats) -> Floats:
    inside = np.maximum(t, -1.0)
    return np.minimum(inside, 1.0, out=inside)


def nonzero(factor: Floats) -> Floats:
    """Rounding leaves any factor above 1e-53 as it is."""
    return factor + ALMOST_ZERO


def smooth_abs(t: Floats, rate: Floats | float) -> Floats:
    """S(t)."""
    u = _within_one(t * rate)
    result = _horner(_TIP, u * u)
    result *= u
    result *= t
    return result


def smooth_abs_derivatives(t: Floats, rate: Floats | float) -> tuple[Floats, Floats]:
    """The first and second derivatives of `smooth_abs`."""
    u = _within_one(t * rate)
    square = u * u
    first = u * (3.75 + square * (2.25 * square - 5.0))
    return first, rate * (1.0 - square) * (3.75 - 11.25 * square)


def kinked_abs(t: Floats, rounding: float) -> Floats:
    """|t|, or in a fit that needs its kink rounded off, the hyperbola sqrt(t^2 + rounding^2)."""
    return np.hypot(t, rounding) if rounding else np.abs(t)


def kinked_abs_derivatives(t: Floats, rounding: float) -> tuple[Floats, Floats]:
    if not rounding:
        return np.sign(t), np.zeros(t.shape)
    root = np.hypot(t, rounding)
    return t / root, rounding * rounding / root**3


def parabola(t: Floats) -> Floats:
    """t^2, continued by its tangents beyond |t| = 1."""
    inside = _within_one(t)
    return inside * (2 * t - inside)


def parabola_derivatives(t: Floats) -> tuple[Floats, Floats]:
    return 2 * _within_one(t), np.where(np.abs(t) < 1.0, 2.0, 0.0)


class PolynomialInterpolation:
    """HistFactory's normsys: up^t for t >= 1, down^-t for t <= -1, and a polynomial between.

    It has degree six, is 1 at t = 0, and matches the value and two derivatives at both ends.
    """

    def __init__(self, down: Floats, up: Floats) -> None:
        log_down, log_up = np.log(down), np.log(up)
        self._odd, self._even = (log_up - log_down) / 2, (log_up + log_down) / 2
        orders = np.arange(3.0)[:, None]
        above, below = up * log_up**orders, down * log_down**orders
        even, odd = (above + below) / 2, (above - below) / 2
        even[0] -= 1.0
        terms = np.ones((7, len(up)))
        # The six conditions, solved for the odd and for the even powers.
        terms[1::2] = np.array([[15, -7, 1], [-10, 10, -2], [3, -3, 1]]) @ odd / 8
        terms[2::2] = np.array([[24, -9, 1], [-24, 14, -2], [8, -5, 1]]) @ even / 8
        self._terms = terms
        # The axes are (power, order of the derivative, 1, factor): one pass gives all three.
        self._with_derivatives = np.zeros((7, 3, 1, len(up)))
        for order in range(3):
            self._with_derivatives[: 7 - order, order, 0] = terms
            terms = terms[1:] * np.arange(1.0, len(terms))[:, None]

    def values(self, t: Floats) -> Floats:
        inside = _within_one(t)
        factor, beyond = _horner(self._terms, inside), t - inside
        if np.count_nonzero(beyond):
            factor *= np.exp(beyond * self._odd + np.abs(beyond) * self._even)
        return factor

    def log_derivatives(self, t: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives of the logarithm of the factor, for rows of t."""
        # Beyond +-1, those of the logarithm stay what they are there.
        factor, first, second = _horner(self._with_derivatives, _within_one(t))
        factor = nonzero(factor)
        first /= factor
        return first, second / factor - first * first


def _horner(terms: Floats | tuple[float, ...], t: Floats) -> Floats:
    total: Floats = terms[-1] * t
    for term in terms[-2:0:-1]:
        total += term
        total *= t
    total += terms[0]
    return total


def rounded_floor(value: Floats, floor: Floats, width: Floats) -> tuple[Floats, Floats, Floats]:
    """`max(value, floor)` with its kink rounded over `width`, and two derivatives.

    It is the hyperbola (value + floor + sqrt((value - floor)^2 + 4 width^2)) / 2.
    Where `width` is 0 the kink is sharp, and `floor` may be -inf.
    """
    distance = np.where(width > 0, value - floor, 1.0)
    spread = 2 * width * width
    square = distance * distance + 2 * spread
    root = np.sqrt(square)
    lift, second = spread / (root + np.abs(distance)), spread / (square * root)
    share = lift / root
    return np.maximum(value, floor) + lift, np.where(value > floor, 1.0 - share, share), second
