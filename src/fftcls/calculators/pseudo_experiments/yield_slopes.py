"""The derivatives D = d ln(lambda) / d theta of the yields near one fit, for quick fits of toys.

A normally constrained parameter has about the same D in every toy: it is *steady*. If the yields
are strongly *curved* in it, as for a one-sided variation whose slope changes sign, D is a function
of its own value, and is interpolated in a table. A *factor*, such as mu or a gamma, keeps
d lambda / d theta instead, and so, nearly, does any parameter in a bin that the uncertainties can
empty. What is left out is how one parameter changes the slope of another.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fftcls.arrays import Floats, Indices
from fftcls.likelihood.compiled import Likelihood, split_points

# All chosen.
LEAST_YIELD = 1e-9
EMPTY = 1e-6  # a yield that lies on its floor
_DIFFERENCE = 1e-6  # relative to a parameter's size
_MOST_VALUES = 500_000  # curved parameters times bins, or times parameters, for a table
_REACH = 2.4  # of the table on each side of the fit, in widths of the constraint
# Its range is cut into intervals at whose ends the yields are evaluated: as many in all as this,
# within the limits for each parameter.
_ALL_INTERVALS, _INTERVALS = 400, (8, 32)
_ENTRIES_IN_INTERVAL = 4  # of the finer table, in which whole rows of D are looked up
# sum_i lambda_i (D_i - mean)^2, below which a parameter is steady after all. Its mean slope then
# costs a fit about half of that in -ln L.
_LEAST_CURVED = 0.004


class YieldSlopes:
    """D has the axes (parameter, bin). mu is the last parameter, and the last of the `factors`.

    A normally constrained parameter is measured in `units` of its constraint's width.
    """

    def __init__(self, likelihood: Likelihood, point: Floats) -> None:
        self.units = np.ones(len(point))
        self.units[likelihood.normal] = likelihood.sigma(point)
        steps = _DIFFERENCE * (np.abs(point) + 1e-2 * self.units)
        steps = np.where(point + steps > np.append(likelihood.high, np.inf), -steps, steps)
        rates = likelihood.expected_counts(
            *split_points(np.vstack([point, point + np.diag(steps)]))
        )
        self.rates = np.maximum(rates[0], LEAST_YIELD)
        slopes = (rates[1:] - rates[0]) * (self.units / steps)[:, None]
        # In a bin that the uncertainties can empty, the slope does not shrink with the yield.
        spread = np.linalg.norm(slopes[likelihood.normal], axis=0)
        self._offsets = np.maximum(spread - self.rates, 0.0)
        self.steady = slopes / (self.rates + self._offsets)  # 0 in the rows of the others
        self.at_fit = self.steady * self.scales(self.rates)

        is_factor = np.ones(len(point), bool)
        is_factor[likelihood.normal] = False
        self.factors: Indices = np.flatnonzero(is_factor)
        self.of_factors = slopes[self.factors]
        self.at_fit[self.factors] = self.of_factors / self.rates
        nonlinear = likelihood.nonlinear.positions
        self.curved: Indices = nonlinear[~is_factor[nonlinear]]
        if len(self.curved) * max(len(self.rates), len(point)) > _MOST_VALUES:
            self.curved = self.curved[:0]  # such a model does without the table
        if len(self.curved):
            self._tabulate(likelihood, point)
        self.varying = np.concatenate([self.curved, self.factors])
        self.steady[self.varying] = 0.0

    def scales(self, rates: Floats) -> Floats:
        """From the slopes of ln(lambda + offset) to those of ln(lambda). An empty bin has none."""
        return np.asarray((1 + self._offsets / rates) * (rates > EMPTY))

    def places(self, points: Floats) -> Floats:
        """In the table. A slope belongs to the middle of its interval, which is a whole number."""
        places = (points.take(self.curved, axis=1) - self._first_middle) / self._interval
        return np.asarray(np.fmin(np.fmax(places, 0), self._table.shape[1] - 1))

    def curved_sums(self, places: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Over the bins, the weighted sums of D and of dD / d theta."""
        count, intervals, bins = self._table.shape
        sums = weights @ self._table.reshape(-1, bins).T
        below = np.minimum(places.astype(np.intp), intervals - 2)
        entries = below + np.arange(0, sums.size, intervals).reshape(-1, count)
        first = sums.take(entries)
        change = sums.ravel()[1:].take(entries) - first
        return first + change * (places - below), change * self._intervals_in_unit

    def varying_rows(self, places: Floats) -> Floats:
        """Those of the curved parameters at `places`, followed by `of_factors`, for each toy."""
        rows, first_entries = self._finer_table
        entries = np.zeros((len(places), len(self.varying)), np.intp)
        entries[:, : len(self.curved)] = places * _ENTRIES_IN_INTERVAL + 0.5
        return np.asarray(rows.take(entries + first_entries, axis=0))

    @cached_property
    def _finer_table(self) -> tuple[Floats, Indices]:
        """Its rows, and the first of each varying parameter."""
        intervals = self._table.shape[1]
        places = np.arange((intervals - 1) * _ENTRIES_IN_INTERVAL + 1) / _ENTRIES_IN_INTERVAL
        shares = np.maximum(1 - np.abs(places[:, None] - np.arange(intervals)), 0.0)
        curved = (shares @ self._table).reshape(-1, len(self.rates))
        first_entries = np.append(
            np.arange(0, len(curved), len(places)), len(curved) + np.arange(len(self.factors))
        )
        return np.vstack([curved, self.of_factors]), first_entries

    @cached_property
    def steady_products(self) -> Floats:
        """D^T D of the steady parameters, with the axes (bin, bin)."""
        return np.asarray(self.steady.T @ self.steady)

    def _tabulate(self, likelihood: Likelihood, point: Floats) -> None:
        curved, reach = self.curved, _REACH * self.units[self.curved]
        intervals = int(np.clip(_ALL_INTERVALS // len(curved), *_INTERVALS))
        low = np.maximum(point[curved] - reach, likelihood.low[curved])
        interval = (np.minimum(point[curved] + reach, likelihood.high[curved]) - low) / intervals
        values = low[:, None] + interval[:, None] * np.arange(intervals + 1)
        points = np.tile(point, (*values.shape, 1))
        points[np.arange(len(curved)), :, curved] = values
        rates = likelihood.expected_counts(*split_points(points.reshape(-1, len(point))))
        rates = np.maximum(rates, LEAST_YIELD).reshape(*values.shape, -1)
        in_unit = self.units[curved] / interval
        table = 2 * np.diff(rates, axis=1) / (rates[:, 1:] + rates[:, :-1] + 2 * self._offsets)
        table *= in_unit[:, None, None]

        self.steady[curved] = means = table.mean(axis=1)
        changes = (table - means[:, None]) ** 2 @ (self.rates + self._offsets)
        kept = changes.max(axis=1) > _LEAST_CURVED
        self.curved, self._table, self._intervals_in_unit = curved[kept], table[kept], in_unit[kept]
        self._first_middle, self._interval = (low + interval / 2)[kept], interval[kept]


class ToySlopes:
    """D for some toys at their points. Arrays have a first axis of toys."""

    def __init__(self, slopes: YieldSlopes, points: Floats, rates: Floats, counts: Floats) -> None:
        self._of, self._scales = slopes, slopes.scales(rates)
        # A bin without yield and events is left out, or its infinite weight would stop a fit.
        self._per_yield = ((rates > EMPTY) | (counts > 0)) / rates
        self._places = slopes.places(points) if len(slopes.curved) else None

    def score(self, residuals: Floats) -> tuple[Floats, Floats]:
        """D^T r, and the derivative of that by each curved parameter at fixed residuals r."""
        of, weights = self._of, residuals * self._scales
        sums = weights @ of.steady.T
        sums[:, of.factors] = (residuals * self._per_yield) @ of.of_factors.T
        if self._places is None:
            return sums, sums[:, :0]
        sums[:, of.curved], derivatives = of.curved_sums(self._places, weights)
        return sums, derivatives

    @cached_property
    def varying(self) -> Floats:
        """The rows of the curved parameters and then of the factors."""
        if self._places is None:
            return np.asarray(self._of.of_factors * self._per_yield[:, None])
        rows, curved = self._of.varying_rows(self._places), len(self._of.curved)
        rows[:, :curved] *= self._scales[:, None]
        rows[:, curved:] *= self._per_yield[:, None]
        return rows

    def in_full(self) -> Floats:
        rows: Floats = self._of.steady * self._scales[:, None]
        rows[:, self._of.varying] = self.varying
        return rows

    def over_bins(self, weights: Floats) -> Floats:
        """D^T w."""
        sums: Floats = (weights * self._scales) @ self._of.steady.T
        sums[:, self._of.varying] = (self.varying @ weights[..., None])[..., 0]
        return sums

    def over_parameters(self, steps: Floats) -> Floats:
        """D step, the change of ln(lambda)."""
        of_varying = (steps[:, None, self._of.varying] @ self.varying)[:, 0]
        return np.asarray((steps @ self._of.steady) * self._scales + of_varying)

    def covariance(self, variances: Floats) -> Floats:
        """D diag(variances) D^T between the bins. A steady parameter has the variance 1."""
        total: Floats = (self.varying * variances[:, self._of.varying, None]).mT @ self.varying
        steady = np.einsum("ti,tj->tij", self._scales, self._scales)
        steady *= self._of.steady_products
        total += steady
        return total
