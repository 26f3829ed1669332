"""Stacks of small symmetric systems H x = b, solved so that a Newton step points downhill.

Near a minimum H is positive definite, and Cholesky's method or plain elimination solves it.
Elsewhere H is scaled to a unit diagonal and decomposed as V diag(e) V', and the solution is
V diag(1 / |e|) V' b, in which a direction of negative curvature leads downhill too.
"""

from __future__ import annotations

import numpy as np
import scipy

from fftcls.arrays import Floats, Mask
from fftcls.likelihood.grid import diagonal

_FLAT = 1e-12  # eigenvalue, at unit diagonal, below which a direction has no curvature
_CONCAVE = -1e-6  # and below which it curves downwards
_PUSH = 0.1  # the least step along such a direction, in standard deviations
_MANY = 8  # systems, from which one call for all is faster than a call for each
_SMALL = 4  # size, up to which elimination over the whole stack is faster still
_MEDIUM = 12  # size, beyond which the arithmetic costs more than a call for each


def solve_downhill(matrices: Floats, right: Floats, prior: Floats | None = None) -> Floats:
    """Solve (M, n, n) against (M, n, m), with negative eigenvalues taken as positive.

    For a step, `prior` is the curvature of the constraints alone, of shape (M, n). Where a matrix
    is not positive, no direction counts as flatter than that, and the first column's solution
    moves off a maximum even where the gradient is zero.
    """
    count, size = matrices.shape[:2]
    if size == 0:
        return right
    if size == 1 or (count >= _MANY and size <= _SMALL):
        solution, failed = _eliminate(matrices, right)
    else:
        if count >= _MANY and size <= _MEDIUM and _all_definite(matrices):
            try:
                return np.linalg.solve(matrices, right)  # type: ignore[return-value]
            except np.linalg.LinAlgError:
                pass  # singular within rounding
        solution, failed = np.empty(right.shape), []
        cholesky_solve = scipy.linalg.lapack.dposv
        for index in range(count):
            # Transposed, a matrix is in LAPACK's order. Its lower half factorises the faster.
            _, solution[index], info = cholesky_solve(matrices[index].T, right[index], lower=True)
            if info:
                failed.append(index)
    if failed:
        least = None if prior is None else prior[failed]
        solution[failed] = _solve_modified(matrices[failed], right[failed], least)
    return solution


def _all_definite(matrices: Floats) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


def _eliminate(matrices: Floats, right: Floats) -> tuple[Floats, list[int]]:
    """Gauss-Jordan elimination without pivoting, and the systems with a pivot not above zero."""
    size = matrices.shape[1]
    if size == 1:
        return right / matrices, (~(matrices.ravel() > 0)).nonzero()[0].tolist()
    work = np.concatenate([matrices, right], axis=2).transpose(1, 2, 0).copy()
    definite = np.ones(len(matrices), bool)
    for i in range(size):
        definite &= work[i, i] > 0
        row = work[i, i:] / work[i, i]
        work[:, i:] -= work[:, i, None] * row
        work[i, i:] = row
    return work[:, size:].transpose(2, 0, 1), np.flatnonzero(~definite).tolist()


def unit_scale(matrices: Floats) -> Floats:
    """The column that, applied from both sides, makes the diagonal +-1 or 0."""
    size = np.abs(diagonal(matrices))
    return np.where(size > 0, size, 1.0)[..., None] ** -0.5


def decoupled(matrices: Floats, moving: Mask) -> Floats:
    """Replace the rows and columns that are not `moving` by those of the unit matrix."""
    if np.count_nonzero(moving) == moving.size:
        return matrices
    result, still = matrices.copy(), ~moving
    if still.ndim < matrices.ndim - 1:
        still = np.broadcast_to(still, matrices.shape[:-1])
    result[still] = result.mT[still] = 0.0
    diagonal(result)[still] = 1.0
    return result


def _solve_modified(matrices: Floats, right: Floats, prior: Floats | None) -> Floats:
    scale = unit_scale(
        matrices if prior is None else np.maximum(np.abs(matrices), prior[..., None])
    )
    scaled = matrices * scale * scale.mT
    values, vectors = np.linalg.eigh(np.where(np.isfinite(scaled), scaled, 0.0))
    values = values[..., None]
    curvature = np.maximum(np.abs(values), _FLAT)
    along = vectors.mT @ (right * scale)
    if prior is None:
        along /= curvature
    else:
        of_prior = (vectors * vectors).mT @ (prior[..., None] * scale * scale)
        along /= np.maximum(curvature, of_prior)
        least = np.where(values < _CONCAVE, _PUSH / np.sqrt(np.maximum(curvature, 1.0)), 0.0)
        step = along[..., :1]
        step[...] = np.copysign(np.maximum(np.abs(step), least), step)
    solution: Floats = scale * (vectors @ along)
    return solution
