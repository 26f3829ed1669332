"""A model as arrays: its yields and its likelihood, for one set of parameters or many.

    L(mu, theta) = prod_i Poisson(n_i | nu_i(mu, theta)) * prod_k p_k(a_k | theta_k)

n_i is the count in bin i, and nu_i its yield (`block.py`) at the signal strength mu and the
nuisance parameters theta. a_k is the auxiliary measurement that constrains theta_k, with a normal
or Poisson distribution p_k (`terms.py`). A *point* is one row of all parameters: theta, then mu.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats, Mask
from fftcls.likelihood.layout import Layout
from fftcls.likelihood.nonlinear import Nonlinear, find_nonlinear
from fftcls.likelihood.terms import Constraints, Counts, Measurements
from fftcls.model.model import Model
from fftcls.model.parts import ChannelParts
from fftcls.model.validation import bins_of, place_of

MU_INDEX = -1
"""Where mu lies in a point."""

_CHUNK_CELLS = 100_000  # evaluated at a time, so that the work stays in the processor's cache
_EMPTY_BIN = 1e-8  # a yield that is no more than Combine's floor
_UNCONSTRAINED = Constraints(())
_NOTHING = np.empty(0)


class Dataset(NamedTuple):
    """What an experiment sees. Many datasets at once have a leading axis on both arrays."""

    counts: Floats  # per bin
    aux: Floats  # per parameter: the mean of a normal constraint, a Poisson count, or NaN


class Parameters(NamedTuple):
    """The two parts of rows of points."""

    mu: Floats
    theta: Floats


class Likelihood:
    """The bins of all channels in a row, as functions of mu and the floating parameters theta.

    Methods take `theta` of shape (P,) or (K, P), and `mu` as a number or one per row.

    Attributes
    ----------
    names, parameters, low, high
        Of the floating nuisance parameters.
    initial, nominal
        Their initial values, and the values at which the yields are the input's own rates.
    normal, poisson
        The indices of those with a normal and with a Poisson constraint.
    observed, nominal_aux
        The data, or None if blind, and the auxiliary measurements that come with the model.
    control_regions
        If only some channels are blind, the model of the others.
    slices, exposure
        The bins of each channel, and the weight of each bin's yield (see `ChannelParts`).
    """

    def __init__(self, model: Model) -> None:
        channels = model.channels
        self.parameters = floating = [p for p in model._parameters.values() if not p.fixed]
        self.names = tuple(p.name for p in floating)
        self.initial = self.nominal = self.low = self.high = _NOTHING
        self.constraints = _UNCONSTRAINED
        if floating:
            rows = np.array([(p.start, p.nominal, p.low, p.high) for p in floating], float)
            self.initial, self.nominal, self.low, self.high = np.ascontiguousarray(rows.T)
            self.constraints = Constraints(floating)
        self.normal, self.poisson = self.constraints.normal, self.constraints.poisson
        self.poisson_scale = self.constraints.poisson_scale
        self.nominal_aux = self.constraints.nominal
        self.identifiable = not len(self.constraints.free)  # set once a fit has checked it

        self.slices: dict[str, slice] = {}
        size = 0
        for channel in channels:
            self.slices[channel.name] = slice(size, size := size + channel.size)
        self.exposure = np.ones(size)
        for channel in channels:
            if channel.exposure is not None:
                self.exposure[self.slices[channel.name]] = channel.exposure
        data = [channel.data for channel in channels if channel.data is not None]
        is_blind = len(data) < len(channels)
        self.observed = None if is_blind else Dataset(np.concatenate(data), self.nominal_aux)
        self.control_regions = model._control_regions() if is_blind else None

        self._channels, self._formulas = channels, model._formulas
        self._all_parameters = model._parameters
        # The background, and the signal at mu = 1, if nothing else changes the yields.
        self._constant: tuple[Floats, Floats] | None = None
        if not model._parameters and not model._formulas and all(map(_is_plain, channels)):
            self._constant = background, signal = np.zeros(size), np.zeros(size)
            for channel in channels:
                span = self.slices[channel.name]
                for sample in channel.samples:
                    (signal if sample.is_signal else background)[span] += sample.yields

    @cached_property
    def layout(self) -> Layout:
        return Layout(self._channels, self._all_parameters, self._formulas)

    @cached_property
    def nonlinear(self) -> Nonlinear:
        return find_nonlinear(self._channels, self.parameters, self._formulas)

    @cached_property
    def fit_start(self) -> Floats:
        """The initial values, with free ones moved off a zero that empties a bin or divides."""
        free = self.constraints.free
        if not len(zero := free[self.initial[free] == 0]):
            return self.initial
        moved = self.initial.copy()
        moved[zero] = np.minimum(1.0, self.high[zero] / 2)
        with np.errstate(all="ignore"):
            yields = self.yields(0.0, np.array([self.initial, moved]))
        before, after = np.count_nonzero(np.isfinite(yields) & (yields > _EMPTY_BIN), axis=1)
        return moved if after > before else self.initial

    def typical(self, points: Floats) -> Floats:
        """Where the yields are about as curved as at `points`: one row for all, or one for each."""
        return np.asarray(points.mean(axis=0, keepdims=True))

    def bin_name(self, index: int) -> str:
        return self.bin_names(np.arange(len(self.exposure)) == index)[0]

    def bin_names(self, chosen: Mask) -> list[str]:
        """How a message names the `chosen` bins, channel by channel."""
        return [
            f"{place_of(channel.name, channel.sources)}, {bins_of(channel, chosen[span])}"
            for channel, span in zip(self._channels, self.slices.values(), strict=True)
            if chosen[span].any()
        ]

    def sigma(self, theta: Floats) -> Floats:
        """The widths of the normal constraints, on the side of their means where theta lies."""
        above = theta[..., self.normal] > self.nominal_aux[self.normal]
        return np.where(above, self.constraints.sigma_up, self.constraints.sigma_down)

    def asimov(self, mu: float, theta: Floats) -> Dataset:
        """The Asimov dataset, in which every count and measurement equals its expectation."""
        aux = np.full(theta.shape, np.nan)
        if self.names:
            aux[..., self.normal] = theta[..., self.normal]
            aux[..., self.poisson] = theta[..., self.poisson] * self.poisson_scale
        return Dataset(self.expected_counts(mu, theta), aux)

    def expected_counts(self, mu: float | Floats, theta: Floats) -> Floats:
        """The yields times their exposure, and 0 in a bin without any."""
        return np.where(self.exposure > 0, self.exposure * self.yields(mu, theta), 0.0)

    def yields(self, mu: float | Floats, theta: Floats) -> Floats:
        """The expectation in each bin. That of a dropped bin means nothing."""
        if self._constant is not None:
            background, added = self.split(mu, theta)
            return background + added
        layout, points = self.layout, as_points(mu, theta)
        yields = np.empty((len(points), len(self.exposure)))
        for block, span, rows, all_values in self._pieces(points):
            yields[rows, span] = layout.blocks[block].yields(all_values)
        return yields if _has_rows(mu, theta) else yields[0]

    def sample_yields(self, mu: float | Floats, theta: Floats) -> dict[str, Floats]:
        """By channel, the yields with the axes (sample, bin), or (row of theta, sample, bin).

        The samples are in the channel's order, and add up to `yields`. What belongs to a whole
        bin is shared out: a Barlow-Beeston-lite shift in proportion to the samples' variances,
        the lift to the channel's floor in proportion to the sizes of their yields, and the shift
        by a covariance matrix likewise among the backgrounds.
        """
        points = as_points(mu, theta)
        found = {c.name: np.empty((len(points), len(c.samples), c.size)) for c in self._channels}
        for index, _, rows, all_values in self._pieces(points):
            block = self.layout.blocks[index]
            cells = block.sample_yields(all_values)
            for channel, span in zip(block.grid.channels, block.grid.spans, strict=True):
                found[channel.name][rows] = cells[:, : len(channel.samples), span]
        if _has_rows(mu, theta):
            return found
        return {name: yields[0] for name, yields in found.items()}

    def split(self, mu: float | Floats, theta: Floats) -> tuple[Floats, Floats]:
        """The yields at mu = 0, and what mu adds to them, however little that is."""
        if self._constant is not None and theta.ndim == 1 and isinstance(mu, (float, int)):
            return self._constant[0].copy(), mu * self._constant[1]
        points = as_points(mu, theta)
        background, added = np.empty((2, len(points), len(self.exposure)))
        if self._constant is not None:
            background[:], added[:] = self._constant[0], points * self._constant[1]
            return background, added
        layout = self.layout
        for block, span, rows, all_values in self._pieces(points):
            parts = layout.blocks[block].split(all_values, layout.mu)
            background[rows, span], added[rows, span] = parts
        if _has_rows(mu, theta):
            return background, added
        return background[0], added[0]

    def _pieces(self, points: Floats) -> Iterator[tuple[int, slice, slice, Floats]]:
        """The work in pieces: a block, its bins, some rows of points, and all their values."""
        layout = self.layout
        all_values = layout.all_values(points)
        for index, (block, span) in enumerate(zip(layout.blocks, layout.spans, strict=True)):
            step = max(_CHUNK_CELLS // (block.grid.rows * block.grid.bins), 16)
            for first in range(0, len(points), step):
                rows = slice(first, first + step)
                yield index, span, rows, all_values[rows]

    def nll(self, mu: float | Floats, theta: Floats, dataset: Dataset) -> Floats:
        """-ln L, up to a constant that depends on the dataset alone; inf if a yield is negative."""
        with np.errstate(all="ignore"):
            total = Counts(dataset.counts, self.exposure).value(self.yields(mu, theta))
            if self.names:
                measurements = Measurements(self.constraints, np.atleast_2d(dataset.aux))
                penalty = measurements.value(as_points(mu, theta))
                total = total + (penalty if np.ndim(total) else penalty[0])
            if any(channel.correlated_shifts for channel in self._channels):
                wall = self._wall(as_points(mu, theta))
                total = total + (wall if np.ndim(total) else wall[0])
        return np.where(np.isnan(total), np.inf, total)[()]

    def _wall(self, points: Floats) -> Floats:
        """What -ln L gains where a covariance matrix shifts a background below zero."""
        total = np.zeros(len(points))
        for index, _, rows, all_values in self._pieces(points):
            if (background := self.layout.blocks[index].at(all_values).background) is not None:
                total[rows] += background.wall
        return total


def likelihood_of(model: Model) -> Likelihood:
    """The model's likelihood, compiled on first use."""
    if model._compiled is None:
        object.__setattr__(model, "_compiled", Likelihood(model))
    likelihood: Likelihood = model._compiled
    return likelihood


def as_points(mu: float | Floats, theta: Floats) -> Floats:
    """Rows of theta, each followed by its mu."""
    theta = np.asarray(theta)
    rows = len(theta) if theta.ndim > 1 and len(theta) != 1 else getattr(mu, "size", 1)
    points = np.empty((rows, theta.shape[-1] + 1))
    points[:, :MU_INDEX], points[:, MU_INDEX] = theta, mu
    return points


def split_points(points: Floats) -> Parameters:
    return Parameters(points[:, MU_INDEX], points[:, :MU_INDEX])


def _has_rows(mu: float | Floats, theta: Floats) -> bool:
    return theta.ndim > 1 or getattr(mu, "ndim", 0) > 0


def _is_plain(channel: ChannelParts) -> bool:
    if channel.floor is not None or channel.correlated_shifts:
        return False
    return not any(sample.morphing or sample.factors for sample in channel.samples)
