"""The Newton step of a model with very many rate uncertainties, without writing out its Hessian.

A sample in a channel (a *column* c) has the normalisation C_c, and F_c = C_c' / C_c is zero for
most parameters. With f_i the term of bin i and nu_ic the column's yield there, the Hessian is

    H = diagonal + sum_c w_c F_c F_c + sum_i f_i'' J_i J_i
    w_c = sum_i f_i' nu_ic,        J_i = sum_c nu_ic F_c

so its product with a vector costs no more than the card has entries. H x = b is solved by
conjugate gradients. The preconditioner P is the constraints' curvature plus the last sum, which
has one term for each bin and is inverted by Woodbury's identity. What it leaves out is in
proportion to the residuals f', so a few steps are enough.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from fftcls.arrays import Floats, Indices, Mask
from fftcls.likelihood.block import Block, State
from fftcls.likelihood.derivatives import BinTerms
from fftcls.likelihood.factors import Matrix
from fftcls.likelihood.terms import TwoDerivatives

# These steer the search, and do not move the minimum.
_TOLERANCE = 1e-8  # of r P^-1 r for the residual r, relative to its first value
_MAX_STEPS = 200
_LEAST_PRIOR = 1e-8  # of a parameter's curvature from the bins: P's stand-in for no constraint
_PUSH = 0.1  # the least step along a direction of negative curvature, in standard deviations


class _Hessian(NamedTuple):
    """At one point. The last axis of each field spans the whole point."""

    of_exponent: Matrix  # the part of F from log-normal factors
    of_products: Matrix  # the rest of F
    between_products: Matrix  # the sum of w F F for that rest, without its diagonal
    weights: Floats  # w
    diagonal: Floats
    scaled_jacobian: Floats  # sqrt(f'') J
    prior: Floats  # the curvature of the constraints

    def times(self, vector: Floats) -> Floats:
        along = self.weights * (self.of_exponent @ vector)
        product: Floats = self.diagonal * vector
        if self.of_products.nnz:
            product += self.between_products @ vector + along @ self.of_products
            along += self.weights * (self.of_products @ vector)
        product += along @ self.of_exponent
        return product + (self.scaled_jacobian @ vector) @ self.scaled_jacobian

    def solve(self, right: Floats, moving: Mask) -> Floats:
        """H^-1 `right` for the `moving` parameters, or a way downhill if H is not positive."""
        solution, residual = np.zeros(len(right)), right * moving
        if not np.isfinite(residual).all() or not np.isfinite(self.scaled_jacobian).all():
            return solution + np.nan
        divided = self._preconditioner(moving)
        direction = divided(residual)
        size = first_size = residual @ direction
        for _ in range(_MAX_STEPS):
            if not size > _TOLERANCE * first_size:
                break
            product = self.times(direction) * moving
            if not (curvature := direction @ product) > 0:
                curvature = max(-curvature, self.prior @ direction**2, _TOLERANCE * size)
                length = max(float(size / curvature), _PUSH / math.sqrt(curvature))
                return solution + length * direction
            solution += size / curvature * direction
            residual -= size / curvature * product
            downhill, before = divided(residual), size
            size = residual @ downhill
            direction = downhill + size / before * direction
        return solution

    def _preconditioner(self, moving: Mask) -> Callable[[Floats], Floats]:
        """The function that divides by P."""
        of_bins = np.square(self.scaled_jacobian).sum(axis=0)
        prior = np.maximum(self.prior, _LEAST_PRIOR * of_bins)
        widths = moving / np.sqrt(np.where(prior > 0, prior, 1.0))
        jacobian = self.scaled_jacobian * widths
        factor = linalg.cho_factor(np.eye(len(jacobian)) + jacobian @ jacobian.T)

        def divided(vector: Floats) -> Floats:
            scaled = vector * widths
            by_bin = linalg.cho_solve(factor, jacobian @ scaled, check_finite=False)
            return np.asarray((scaled - by_bin @ jacobian) * widths)

        return divided


@dataclass
class SparseQuadratic:
    """What a Newton step needs of `fitting.quadratic.Quadratic`, for rows of points."""

    gradient: Floats
    curvature: Floats  # the diagonal of the Hessian
    hessians: list[_Hessian]
    free_mu: bool
    bin_floors: tuple[()] = ()

    def take(self, rows: Indices) -> SparseQuadratic:
        hessians = [self.hessians[row] for row in rows.tolist()]
        return SparseQuadratic(self.gradient[rows], self.curvature[rows], hessians, self.free_mu)

    def times(self, vector: Floats) -> Floats:
        return np.array([each.times(row) for each, row in zip(self.hessians, vector, strict=True)])

    def solve(self, right: Floats, held: Mask | None) -> Floats:
        moving = np.ones(right.shape, bool) if held is None else ~held
        moving[:, -1] &= self.free_mu
        rows = zip(self.hessians, right, moving, strict=True)
        return np.array([hessian.solve(*row) for hessian, *row in rows])


def sparse_quadratic(
    block: Block, at: State, terms: BinTerms, constraints: TwoDerivatives, free_mu: bool
) -> SparseQuadratic:
    """-ln L to second order, for the only block of a sparse `Layout`."""
    grid, size = block.grid, constraints.first.shape[1]
    count = len(grid.channels)
    channel_of_bin = np.repeat(np.arange(count), [channel.size for channel in grid.channels])
    bin_of_cell = np.tile(np.arange(grid.bins), grid.rows)
    column_of_cell = (np.arange(grid.rows)[:, None] * count + channel_of_bin).ravel()
    variables = np.arange(at.values.shape[1])
    floating = variables if block.floating is None else block.floating
    # From the block's variables to the places in a point. Fixed parameters have none.
    to_point = sparse.csr_array(
        (np.ones(len(floating)), (floating, block.parameters)), (len(variables), size)
    )
    is_in_order = np.array_equal(block.parameters, variables) and len(variables) == size

    gradient, curvature, hessians = constraints.first.copy(), constraints.second.copy(), []
    for point, weights in enumerate(grid.collect(terms.weights[:, None] * at.cells)):
        weights = weights.ravel()
        values = at.values[point : point + 1]
        of_exponent, of_products, diagonal = block.factors.sparse_derivatives(
            values, weights, free_mu, at.rounding
        )
        if not is_in_order:
            of_exponent, of_products = of_exponent @ to_point, of_products @ to_point
            diagonal = diagonal @ to_point
        cells = sparse.csr_array((at.cells[point].ravel(), (bin_of_cell, column_of_cell)))
        total = of_exponent + of_products if of_products.nnz else of_exponent
        jacobian = (cells @ total).toarray()
        gradient[point] += terms.first[point] @ jacobian
        jacobian *= np.sqrt(terms.second[point])[:, None]
        between = sparse.triu(of_products.T @ sparse.diags_array(weights) @ of_products, 1)
        prior = constraints.second[point]
        hessians.append(
            _Hessian(
                of_exponent,
                of_products,
                (between + between.T).tocsr(),
                weights,
                prior + diagonal,
                jacobian,
                prior,
            )
        )
        curvature[point] += diagonal + np.square(jacobian).sum(axis=0)
        curvature[point] += weights @ of_exponent.power(2)
        if of_products.nnz:
            curvature[point] += 2 * weights @ (of_exponent * of_products)
    if not free_mu:
        gradient[:, -1], curvature[:, -1] = 0.0, 1.0
    return SparseQuadratic(gradient, curvature, hessians, free_mu)
