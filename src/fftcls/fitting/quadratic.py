"""-ln L to second order, and the linear algebra of its Hessian.

A parameter that acts on one bin, such as one for Monte Carlo statistics, meets only the others of
that bin and the shared parameters. With those per-bin parameters first, the Hessian is

    | A   M |      A: block-diagonal, with a small block for each bin (`own`)
    | M'  D |      M: between per-bin and shared parameters (`mixed`);  D: `dense`

A is eliminated bin by bin, which leaves the Schur complement D - M' A^-1 M for the shared
parameters. The cost therefore grows only in proportion to the number of bins.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices, Mask
from fftcls.fitting.linear_systems import decoupled, solve_downhill
from fftcls.likelihood.bin_floors import BinFloorsAt
from fftcls.likelihood.grid import diagonal, outer_sum


class PerBinHessian(NamedTuple):
    """The parts A and M for the bins of one block."""

    slots: Indices  # (bin, slot): positions in a point, or -1
    ranks: Indices  # the block's variables among the shared parameters
    entries: Indices | None  # their pairs in the dense matrix, for `add_block`
    own: Floats  # (point, bin, slot, slot)
    mixed: Floats  # (point, bin, slot, variable)

    def without(self, held: Mask | None) -> MovingSlots:
        """With empty and held slots decoupled from all others."""
        moving = self.slots >= 0
        if held is not None:
            moving = moving & ~held.take(self.slots, axis=1)
        if np.count_nonzero(moving) == moving.size:
            return MovingSlots(self.own, self.mixed, moving)
        return MovingSlots(decoupled(self.own, moving), self.mixed * moving[..., None], moving)


class MovingSlots(NamedTuple):
    own: Floats
    mixed: Floats
    moving: Mask


class Reduced(NamedTuple):
    """The system H x = b, with the per-bin parameters eliminated."""

    matrix: Floats  # the Schur complement
    right: Floats
    responses: list[Floats]  # per block, A^-1 M
    offsets: list[Floats]  # per block, A^-1 b


@dataclass(slots=True)
class Quadratic:
    """Vectors span whole points. Unless `free_mu`, the entries of mu are inert."""

    gradient: Floats
    curvature: Floats  # the diagonal of the Hessian
    shared: Indices  # the positions of the rows of `dense`; the last is mu
    dense: Floats
    of_constraints: Floats  # the part of its diagonal that comes from the constraints
    per_bin: list[PerBinHessian]
    free_mu: bool
    bin_floors: Sequence[BinFloorsAt] = ()  # the kinks that it leaves out; `take` drops them

    def take(self, rows: Indices) -> Quadratic:
        """For some of the points."""
        return replace(
            self,
            gradient=self.gradient[rows],
            curvature=self.curvature[rows],
            dense=self.dense[rows],
            of_constraints=self.of_constraints[rows],
            per_bin=[p._replace(own=p.own[rows], mixed=p.mixed[rows]) for p in self.per_bin],
            bin_floors=(),
        )

    def put(self, rows: Indices, other: Quadratic) -> None:
        """Take over the gradient and the shared parameters' Hessian for some of the points."""
        self.gradient[rows], self.curvature[rows] = other.gradient, other.curvature
        self.dense[rows] = other.dense

    def add_to_diagonal(self, curvature: Floats) -> None:
        """For shared parameters only."""
        self.curvature += curvature
        diagonal(self.dense)[...] += curvature[:, self.shared]

    def times(self, vector: Floats) -> Floats:
        """The Hessian times a vector."""
        shared = vector[:, self.shared]
        product, of_shared = np.zeros(vector.shape), (self.dense @ shared[..., None])[..., 0]
        for part in self.per_bin:
            filled = part.slots >= 0
            in_slots = (vector[:, part.slots] * filled)[..., None]
            of_slots = part.own @ in_slots + part.mixed @ shared[:, None, part.ranks, None]
            product[:, part.slots[filled]] = of_slots[:, filled, 0]
            of_shared[:, part.ranks] += outer_sum(in_slots, part.mixed)[:, 0]
        product[:, self.shared] = of_shared
        return product

    def reduce(self, right: Floats, held: Mask | None) -> Reduced:
        """For the shared parameters alone. The result has a last axis of right-hand sides."""
        right = right[..., None] if right.ndim < 3 else right
        matrix = self.dense.copy() if self.per_bin else self.dense
        reduced = right.take(self.shared, axis=1)
        responses, offsets = [], []
        for part in self.per_bin:
            own, mixed, moving = part.without(held)
            if not np.count_nonzero(moving):  # none responds
                responses.append(mixed)
                offsets.append(np.zeros((*mixed.shape[:-1], right.shape[-1])))
                continue
            sides = np.concatenate([mixed, right.take(part.slots, axis=1) * moving[..., None]], -1)
            size, variables = mixed.shape[-2:]
            solution = solve_downhill(
                own.reshape(-1, size, size), sides.reshape(-1, *sides.shape[-2:])
            ).reshape(sides.shape)
            responses.append(solution[..., :variables])
            offsets.append(solution[..., variables:])
            update = outer_sum(mixed, solution)
            add_block(matrix, part.entries, -update[..., :variables])
            reduced[:, part.ranks] -= update[..., variables:]
        if held is not None:
            moving = ~held.take(self.shared, axis=1)
            matrix, reduced = decoupled(matrix, moving), reduced * moving[..., None]
        if not self.free_mu:
            matrix, reduced = matrix[:, :-1, :-1], reduced[:, :-1]
        return Reduced(matrix, reduced, responses, offsets)

    def solve(self, right: Floats, held: Mask | None) -> Floats:
        """Divide `right` by the Hessian, made positive. Entries that are `held` give zero."""
        return self.solve_many(right[..., None], held)[..., 0]

    def solve_many(self, right: Floats, held: Mask | None) -> Floats:
        """As `solve`, for each column of `right`."""
        matrix, reduced, responses, offsets = self.reduce(right, held)
        size, solution = matrix.shape[1], np.zeros(right.shape)
        shared = solve_downhill(matrix, reduced, self.of_constraints[:, :size])
        solution[:, self.shared[:size]] = shared
        for part, response, offset in zip(self.per_bin, responses, offsets, strict=True):
            outside = solution[:, None, self.shared[part.ranks]]
            filled = part.slots >= 0
            solution[:, part.slots[filled]] = (offset - response @ outside)[:, filled]
        if held is not None:
            solution[held] = 0.0  # exactly: an eigendecomposition leaves rounding there
        return solution

    def variances(self) -> Floats:
        """The diagonal of the inverse Hessian at the only point; NaN without curvature."""
        held = ~(self.curvature > 0)
        of_shared, responses = self._shared_covariance(held)
        variances = np.zeros(held.shape[1])
        variances[self.shared] = np.diag(of_shared)
        for part, response in zip(self.per_bin, responses, strict=True):
            carried = np.vecdot(response @ of_shared[np.ix_(part.ranks, part.ranks)], response)
            filled = part.slots >= 0
            variances[part.slots[filled]] = (diagonal(_own_inverse(part, held)) + carried)[filled]
        return np.where(held[0], np.nan, variances)

    def covariance(self, held: Mask) -> Floats:
        """The inverse Hessian at the only point; zero for what is held or has no curvature."""
        held = held | ~(self.curvature > 0)
        of_shared, responses = self._shared_covariance(held)
        size = held.shape[1]
        # How each parameter follows the shared ones; per-bin ones also vary on their own.
        follows, alone = np.zeros((size, len(self.shared))), np.zeros((size + 1, size + 1))
        follows[self.shared, np.arange(len(self.shared))] = 1.0
        for part, response in zip(self.per_bin, responses, strict=True):
            filled = part.slots >= 0
            follows[np.ix_(part.slots[filled], part.ranks)] = -response[filled]
            # Empty slots, at -1, land in the spare last row and column.
            alone[part.slots[:, :, None], part.slots[:, None, :]] = _own_inverse(part, held)
        covariance = follows @ of_shared @ follows.T + alone[:size, :size]
        return np.where(held | held.T, 0.0, covariance)

    def _shared_covariance(self, held: Mask) -> tuple[Floats, list[Floats]]:
        """The inverse of the Schur complement at the only point, and each block's A^-1 M."""
        reduced = self.reduce(self.gradient, held)
        size = reduced.matrix.shape[-1]
        covariance = np.zeros(self.dense.shape[1:])
        covariance[:size, :size] = solve_downhill(reduced.matrix, np.eye(size)[None])[0]
        moving = ~held[0, self.shared]
        covariance *= np.outer(moving, moving)
        return covariance, [response[0] for response in reduced.responses]


def add_block(dense: Floats, entries: Indices | None, block: Floats) -> None:
    """`entries` are where the block's entries lie in a flattened matrix; None if they fill it."""
    if entries is None:
        dense += block
    elif len(dense) == 1:
        np.add.at(dense.ravel(), entries, block.ravel())
    elif (entries[: (last := block.shape[1] - 1)] == np.arange(last)).all():
        # The first block's variables lead, and mu is last. Slices are faster than indices.
        dense[:, :last, :last] += block[:, :last, :last]
        dense[:, :last, -1] += block[:, :last, -1]
        dense[:, -1, :last] += block[:, -1, :last]
        dense[:, -1, -1] += block[:, -1, -1]
    else:
        dense.reshape(len(dense), -1)[:, entries] += block.reshape(len(dense), -1)


def _own_inverse(part: PerBinHessian, held: Mask) -> Floats:
    """A^-1 at the only point, with the axes (bin, slot, slot)."""
    own = part.without(held).own[0]
    return solve_downhill(own, np.broadcast_to(np.eye(own.shape[-1]), own.shape))
