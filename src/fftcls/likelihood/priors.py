"""The constraints read as priors, for the averages of Cousins and Highland's method.

A standard normal number z becomes theta = F^-1(Phi(z)), where F is the prior's CDF, cut to the
parameter's bounds. The prior is the constraint's likelihood as a density in theta: normal, with a
width for each side; gamma with shape count + 1, for a Poisson constraint; or uniform.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from fftcls.arrays import Floats
from fftcls.model.parts import Uniform

if TYPE_CHECKING:
    from fftcls.likelihood.compiled import Likelihood

_UNSEEN_SHIFT = 1e-9  # in standard deviations: a truncation that moves a draw less is left out


class Priors:
    """Every constrained parameter, drawn independently and within its bounds."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        normal, poisson, aux = likelihood.normal, likelihood.poisson, likelihood.nominal_aux
        flat = [i for i, p in enumerate(likelihood.parameters) if isinstance(p.constraint, Uniform)]
        self._flat = np.array(flat, np.intp)
        self.index = np.sort(np.concatenate([normal, poisson, self._flat]))
        self.size = len(self.index)
        # Where the normal, the Poisson and the uniform ones lie among the columns of z.
        self._columns = [np.searchsorted(self.index, i) for i in (normal, poisson, self._flat)]
        low, high, constraints = likelihood.low, likelihood.high, likelihood.constraints
        down, up = constraints.sigma_down, constraints.sigma_up
        self._normal = TwoSidedNormal(aux[normal], down, up, low[normal], high[normal])
        self._shape, scale = aux[poisson] + 1.0, likelihood.poisson_scale
        self._gamma_below = special.gammainc(self._shape, np.maximum(low[poisson], 0.0) * scale)
        self._gamma_above = special.gammaincc(self._shape, high[poisson] * scale)

    def transform(self, z: Floats) -> Floats:
        """Map `z` of shape (K, size) to theta of shape (K, P), each column monotonically."""
        likelihood = self._likelihood
        normal, poisson, flat = self._columns
        if len(normal) == len(likelihood.names):
            return self._normal.transform(z)
        theta = np.tile(likelihood.initial, (len(z), 1))
        theta[:, likelihood.normal] = self._normal.transform(z[:, normal])
        if len(poisson):
            theta[:, likelihood.poisson] = self._gamma(z[:, poisson]) / likelihood.poisson_scale
        if len(flat):
            low, high = likelihood.low[self._flat], likelihood.high[self._flat]
            inset = (high - low) * special.ndtr(-np.abs(z[:, flat]))
            theta[:, self._flat] = np.where(z[:, flat] < 0, low + inset, high - inset)
        np.clip(theta, likelihood.low, likelihood.high, out=theta)  # only rounding can pass them
        return theta

    def _gamma(self, z: Floats) -> Floats:
        lower, upper = _tails(z, self._gamma_below, self._gamma_above)
        shape, left = np.broadcast_to(self._shape, z.shape), lower < upper
        values = np.empty(z.shape)
        values[left] = special.gammaincinv(shape[left], lower[left])
        values[~left] = special.gammainccinv(shape[~left], upper[~left])
        return values


class TwoSidedNormal:
    """A continuous density with the width `down` below its mode and `up` above, within bounds."""

    def __init__(self, mode: Floats, down: Floats, up: Floats, low: Floats, high: Floats) -> None:
        self._mode, self._down, self._up, self._low, self._high = mode, down, up, low, high
        self._below = _mass_below(low - mode, down, up)
        self._above = _mass_below(mode - high, up, down)
        # Up to this |z|, a draw from an ordinary normal is just mode + z * width.
        ratio = np.maximum(self._below + self._above, 1e-300) * np.sqrt(2 * np.pi) / _UNSEEN_SHIFT
        self._plain = np.where(down == up, np.sqrt(np.maximum(-2 * np.log(ratio), 0.0)), 0.0)
        # Symmetric ones that are cut closely are done column by column, which is quicker.
        self._cut = np.flatnonzero((down == up) & (self._below == self._above) & (self._plain < 1))
        self._plain[self._cut] = np.inf

    def transform(self, z: Floats) -> Floats:
        values: Floats = z * self._down
        values += self._mode
        if len(i := self._cut):
            columns, beyond = z[:, i], self._below[i]
            depth = special.ndtri(beyond + (1 - 2 * beyond) * special.ndtr(-np.abs(columns)))
            exact = self._mode[i] + np.copysign(depth, columns) * self._down[i]
            values[:, i] = np.minimum(np.maximum(exact, self._low[i]), self._high[i])
        rows, i = np.divmod(np.flatnonzero(np.abs(z) >= self._plain), max(len(self._plain), 1))
        if len(i):
            lower, upper = _tails(z[rows, i], self._below[i], self._above[i])
            down, up = self._down[i], self._up[i]
            left = lower * up < upper * down
            width = np.where(left, down, up)
            depth = special.ndtri(np.where(left, lower, upper) * (down + up) / (2 * width))
            exact = self._mode[i] + np.where(left, depth, -depth) * width
            values[rows, i] = np.minimum(np.maximum(exact, self._low[i]), self._high[i])
        return values


def _mass_below(offset: Floats, down: Floats, up: Floats) -> Floats:
    left = 2 * down / (down + up) * special.ndtr(offset / down)
    right = 1 - 2 * up / (down + up) * special.ndtr(-offset / up)
    mass: Floats = np.where(offset < 0, left, right)
    return mass


def _tails(z: Floats, below: Floats, above: Floats) -> tuple[Floats, Floats]:
    """The mass on either side of a draw, given the mass beyond each bound. Both stay accurate."""
    small = special.ndtr(-np.abs(z))
    kept = 1.0 - below - above
    lower = below + kept * np.where(z < 0, small, 1.0 - small)
    return lower, above + kept * np.where(z < 0, 1.0 - small, small)
