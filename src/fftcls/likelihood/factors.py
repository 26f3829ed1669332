"""The normalisation C of each sample: the product of its factors, and mu for a signal.

    lnN:      ln(factor) = t (ln up - ln down) / 2 + S(t) (ln up + ln down) / 2
    normsys:  `PolynomialInterpolation`
    code 1:   as lnN, with S(t) = |t|
    linear:   offset + slope t, as for a rateParam, normfactor or gmN

t is the parameter, `up` and `down` are the factors at t = +1 and -1, and S is the smooth |t| of
`interpolation.py`. The two coefficients of an lnN are called *odd* and *even*.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fftcls.arrays import Floats, Indices
from fftcls.likelihood.grid import Grid, times
from fftcls.likelihood.interpolation import (
    PolynomialInterpolation,
    kinked_abs,
    kinked_abs_derivatives,
    nonzero,
    smooth_abs,
    smooth_abs_derivatives,
)
from fftcls.model.parts import Linear

_COMBINE_RATE = 2.0  # copied from Combine: an asymmetric lnN is interpolated within |t| < 0.5


Matrix: TypeAlias = Any
"""A NumPy array, or a sparse array of SciPy."""


class _Entry(NamedTuple):
    """One factor of one column."""

    column: int
    variable: int
    first: float  # the offset of a line, or `down`
    second: float  # its slope, or `up`


class NormDerivatives(NamedTuple):
    """By each variable, with the axes (point, row, channel, variable)."""

    first: Floats  # C' / C
    second: Floats | None  # C'' / C, or None if that is just the square of `first`


class SparseNormDerivatives(NamedTuple):
    """C' / C is the sum of two matrices with the axes (column, variable).

    They are kept apart because the second is huge where a linear factor vanishes.
    """

    of_exponent: Matrix  # from the log-normal factors
    of_products: Matrix  # from mu and all other factors
    # The diagonal of the weighted sum of C'' / C, without the products that `of_exponent` is in.
    curvature: Floats


class _Coefficients:
    """The entries of a matrix. Those at the same place add up."""

    def __init__(self) -> None:
        self.columns, self.variables, self.values = array("q"), array("q"), array("d")

    def add(self, column: int, variable: int, value: float) -> None:
        self.columns.append(column)
        self.variables.append(variable)
        self.values.append(value)

    def matrix(self, size: tuple[int, int], is_sparse: bool) -> Matrix:
        where = np.asarray(self.columns), np.asarray(self.variables)
        if is_sparse:
            from scipy.sparse import csr_array

            return csr_array((np.asarray(self.values), where), size)
        dense = np.zeros(size)
        np.add.at(dense, where, self.values)
        return dense


def _transposed(matrix: Matrix) -> Matrix:
    return matrix.T if matrix.ndim == 2 else matrix.mT


class _Line:
    def __init__(self, offset: Floats, slope: Floats) -> None:
        self._offset, self._slope = offset, slope

    def values(self, t: Floats) -> Floats:
        return self._offset + self._slope * t

    def log_derivatives(self, t: Floats) -> tuple[Floats, Floats]:
        first = self._slope / nonzero(self.values(t))
        return first, -(first * first)


class _Product:
    """Factors of one form whose logarithms are not sums over shared basis functions."""

    def __init__(
        self, form: type[_Line | PolynomialInterpolation], entries: Sequence[_Entry]
    ) -> None:
        columns, variables, first, second = zip(*entries, strict=True)
        self._form = form(np.array(first, float), np.array(second, float))
        self._columns, self._variables = np.array(columns), np.array(variables)
        self._starts = np.flatnonzero(np.diff(self._columns, prepend=-1))
        self._targets = self._columns[self._starts]
        self._repeats = len(set(zip(columns, variables, strict=True))) < len(entries)

    def multiply(self, norms: Floats, values: Floats, fitting: bool) -> None:
        factors = self._form.values(values.take(self._variables, axis=1))
        if fitting:
            factors = nonzero(factors)
        norms[:, self._targets] *= np.multiply.reduceat(factors, self._starts, axis=1)

    def log_derivatives(
        self, values: Floats
    ) -> tuple[tuple[Indices, Indices], tuple[Floats, Floats]]:
        """The column and variable of each factor, and two derivatives of its logarithm."""
        derivatives = self._form.log_derivatives(values.take(self._variables, axis=1))
        return (self._columns, self._variables), derivatives

    def add_log_derivatives(self, first: Floats, second: Floats, values: Floats) -> None:
        places, derivatives = self.log_derivatives(values)
        where = (slice(None), *places)
        for total, derivative in zip((first, second), derivatives, strict=True):
            if self._repeats:
                np.add.at(total, where, derivative)  # type: ignore[arg-type]
            else:
                total[where] += derivative


class Factors:
    """The factor C of every column, as a function of the variables. The last variable is mu.

    The coefficients are matrices with the axes (column, variable). If `is_sparse`, they are stored
    without their zeros. In `signal_tables.py` they get a leading axis of points.
    """

    def __init__(self, grid: Grid, variables: Mapping[str, int], is_sparse: bool = False) -> None:
        self._shape, self._is_sparse = grid.columns, is_sparse
        self._size = (math.prod(grid.columns), len(variables))
        self._signal = np.zeros(self._size[0], bool)
        lines: list[_Entry] = []
        polynomials: list[_Entry] = []
        odd, even, kinked = _Coefficients(), _Coefficients(), _Coefficients()
        for row, channel, _, sample in grid.samples():
            column = row * len(grid.channels) + channel
            self._signal[column] = sample.is_signal
            for factor in sample.factors:
                variable = variables[factor.parameter]
                if isinstance(factor, Linear):
                    lines.append(_Entry(column, variable, factor.offset, factor.slope))
                elif factor.interpolation == "pyhf":
                    polynomials.append(_Entry(column, variable, factor.down, factor.up))
                else:
                    down, up = math.log(factor.down), math.log(factor.up)
                    odd.add(column, variable, (up - down) / 2)
                    if abs(up + down) > 1e-15:  # more than the rounding of 1 / up
                        table = even if factor.interpolation == "combine" else kinked
                        table.add(column, variable, (up + down) / 2)
        self._odd = odd.matrix(self._size, is_sparse)
        # The even coefficients, with the smooth |t| of Combine and with the |t| of code 1.
        self._even = even.matrix(self._size, is_sparse) if even.values else None
        self._kinked = kinked.matrix(self._size, is_sparse) if kinked.values else None
        self.signal = self._signal.reshape(grid.columns)
        forms: list[tuple[type[_Line | PolynomialInterpolation], list[_Entry]]]
        forms = [(_Line, lines), (PolynomialInterpolation, polynomials)]
        self._products = [_Product(form, entries) for form, entries in forms if entries]

    def values(self, values: Floats, fitting: bool = False, rounding: float = 0.0) -> Floats:
        """`rounding` is the width over which kinks are rounded off."""
        exponent = times(values, _transposed(self._odd))
        if self._even is not None:
            exponent += times(smooth_abs(values, _COMBINE_RATE), _transposed(self._even))
        if self._kinked is not None:
            exponent += times(kinked_abs(values, rounding), _transposed(self._kinked))
        norms: Floats = np.exp(exponent, out=exponent)
        for product in self._products:
            product.multiply(norms, values, fitting)
        np.multiply(norms, values[:, -1:], out=norms, where=self._signal)
        return norms.reshape(-1, *self._shape)

    def derivatives(self, values: Floats, free_mu: bool, rounding: float = 0.0) -> NormDerivatives:
        odd, evens = self._dense(self._odd), self._evens(values[:, None], rounding)
        if not (evens or self._products or free_mu):
            return NormDerivatives(odd.reshape(-1, *self._shape, self._size[1]), None)
        first = np.empty((len(values), *self._size))
        first[:] = odd
        second = np.zeros(first.shape)
        for even, abs_first, abs_second in evens:
            first += self._dense(even) * abs_first
            second += self._dense(even) * abs_second
        for product in self._products:
            product.add_log_derivatives(first, second, values)
        if free_mu:
            per_mu = self._signal / values[:, -1:]
            first[:, :, -1] += per_mu
            second[:, :, -1] -= per_mu * per_mu
        second += first * first
        shape = (len(values), *self._shape, -1)
        return NormDerivatives(first.reshape(shape), second.reshape(shape))

    def sparse_derivatives(
        self, values: Floats, weights: Floats, free_mu: bool, rounding: float
    ) -> SparseNormDerivatives:
        """At the one point of `values`, with a weight for each column."""
        from scipy.sparse import csr_array, diags_array

        of_exponent, curvature = self._odd, np.zeros(self._size[1])
        for even, abs_first, abs_second in self._evens(values[0], rounding):
            of_exponent = of_exponent + even @ diags_array(abs_first)
            curvature += (weights @ even) * abs_second
        first, second = csr_array(self._size), csr_array(self._size)
        for product in self._products:
            where, (own_first, own_second) = product.log_derivatives(values)
            first = first + csr_array((own_first[0], where), self._size)
            second = second + csr_array((own_second[0], where), self._size)
        if free_mu:
            columns = np.flatnonzero(self._signal)
            where = columns, np.full(len(columns), self._size[1] - 1)
            per_mu = np.full(len(columns), 1 / values[0, -1])
            first = first + csr_array((per_mu, where), self._size)
            second = second - csr_array((per_mu * per_mu, where), self._size)
        curvature += weights @ (second + first * first)
        return SparseNormDerivatives(of_exponent, first, curvature)

    def _evens(self, values: Floats, rounding: float) -> list[tuple[Matrix, Floats, Floats]]:
        """Each matrix of even coefficients, with the two derivatives of its |t|."""
        found = []
        if self._even is not None:
            found.append((self._even, *smooth_abs_derivatives(values, _COMBINE_RATE)))
        if self._kinked is not None:
            found.append((self._kinked, *kinked_abs_derivatives(values, rounding)))
        return found

    def _dense(self, matrix: Matrix) -> Floats:
        dense: Floats = matrix.toarray() if self._is_sparse else matrix
        return dense
