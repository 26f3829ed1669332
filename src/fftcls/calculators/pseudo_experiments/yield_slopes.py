"""The derivatives D = d ln(lambda) / d theta of the yields near one fit, for quick fits of toys.

A normally constrained parameter has about the same D in every toy. If the yields are strongly
curved in it, as for a one-sided variation whose slope changes sign, D is a function of its own
value, and is looked up in a table. A factor, such as mu or a gamma, keeps d lambda / d theta
instead, and so, nearly, does any parameter in a bin that the uncertainties can empty. What is left
out is how one parameter changes the slope of another.
"""

from __future__ import annotations

import numpy as np

from fftcls.arrays import Floats, Indices
from fftcls.fitting.rows import chunks
from fftcls.likelihood.compiled import Likelihood, split_points

LEAST_YIELD = 1e-9
_DIFFERENCE = 1e-6  # relative to a parameter's size
_MOST_VALUES = 500_000  # slopes that are looked up at a time, which bounds the table too
_EMPTY = 1e-6  # a yield that lies on its floor
_REACH = 2.4  # of the table on each side of the fit, in widths of the constraint
# Its range is cut into intervals at whose ends the yields are evaluated: as many in all as this,
# within the limits for each parameter. Several entries are interpolated in each.
_ALL_INTERVALS, _INTERVALS, _ENTRIES_IN_INTERVAL = 400, (8, 32), 4


class YieldSlopes:
    """D has the axes (parameter, bin), after that of the toys. mu is the last parameter.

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
        self._relative = slopes / (self.rates + self._offsets)
        self.at_fit = self._relative * self._scales(self.rates)

        is_factor = np.ones(len(point), bool)
        is_factor[likelihood.normal] = False
        self.factors: Indices = np.flatnonzero(is_factor)
        self._of_factors = slopes[self.factors]
        self.at_fit[self.factors] = self._of_factors / self.rates
        nonlinear = likelihood.nonlinear.positions
        curved = nonlinear[~is_factor[nonlinear]]
        if len(curved) * max(len(self.rates), len(point)) > _MOST_VALUES:
            curved = curved[:0]  # such a model does without the table
        self._curved = curved
        self._table = self._relative  # followed by the entries of each curved parameter
        if len(curved):
            reach = _REACH * self.units[curved]
            self._low = np.maximum(point[curved] - reach, likelihood.low[curved])
            self._span = np.minimum(point[curved] + reach, likelihood.high[curved]) - self._low
            self._intervals = int(np.clip(_ALL_INTERVALS // len(curved), *_INTERVALS))
            self._last = self._intervals * _ENTRIES_IN_INTERVAL
            self._first_entries = len(point) + (self._last + 1) * np.arange(len(curved))
            self._table = np.vstack([self._relative, self._tabulated(likelihood, point)])

    def of_toys(self, points: Floats, rates: Floats, counts: Floats) -> Floats:
        entries = np.zeros(points.shape, np.intp) + np.arange(points.shape[1])
        if len(self._curved):
            entries[:, self._curved] = self._entries(points)
        slopes: Floats = self._table.take(entries, axis=0)
        if self._offsets.any():
            slopes *= self._scales(rates)[:, None]
        slopes[:, self.factors] = self._of_factors * self._per_yield(rates, counts)[:, None]
        return slopes

    def weighted_sums(self, points: Floats, rates: Floats, counts: Floats) -> Floats:
        """`of_toys` times the residuals, summed over the bins, without holding it."""
        residuals = counts - rates
        weights = residuals * self._scales(rates)
        sums = weights @ self._relative.T
        sums[:, self.factors] = (residuals * self._per_yield(rates, counts)) @ self._of_factors.T
        if len(self._curved):
            entries, count = self._entries(points), len(self._curved) * len(self.rates)
            for rows in chunks(len(points), _MOST_VALUES // count):
                looked_up = self._table.take(entries[rows], axis=0)
                sums[np.ix_(rows, self._curved)] = np.vecdot(looked_up, weights[rows, None])
        return np.asarray(sums)

    @staticmethod
    def _per_yield(rates: Floats, counts: Floats) -> Floats:
        """A bin without yield and events is left out, or its infinite weight would stop a fit."""
        return np.asarray(((rates > _EMPTY) | (counts > 0)) / rates)

    def _scales(self, rates: Floats) -> Floats:
        """From the slopes of ln(lambda + offset) to those of ln(lambda). An empty bin has none."""
        return np.asarray((1 + self._offsets / rates) * (rates > _EMPTY))

    def _tabulated(self, likelihood: Likelihood, point: Floats) -> Floats:
        count, intervals = len(self._curved), self._intervals
        values = self._low[:, None] + self._span[:, None] * np.linspace(0.0, 1.0, intervals + 1)
        points = np.tile(point, (*values.shape, 1))
        points[np.arange(count), :, self._curved] = values
        rates = likelihood.expected_counts(*split_points(points.reshape(-1, len(point))))
        rates = np.maximum(rates, LEAST_YIELD).reshape(*values.shape, -1)
        per_unit = intervals * self.units[self._curved] / self._span
        slopes = 2 * np.diff(rates, axis=1) / (rates[:, 1:] + rates[:, :-1] + 2 * self._offsets)
        # Each slope belongs to the middle of its interval.
        places = np.clip(np.linspace(0, intervals, self._last + 1) - 0.5, 0, intervals - 1)
        shares = np.maximum(1 - np.abs(places[:, None] - np.arange(intervals)), 0.0)
        table: Floats = shares @ slopes * per_unit[:, None, None]
        return table.reshape(-1, len(self.rates))

    def _entries(self, points: Floats) -> Indices:
        places = (points[:, self._curved] - self._low) * (self._last / self._span) + 0.5
        nearest: Indices = np.fmin(np.fmax(places, 0), self._last).astype(np.intp)
        return nearest + self._first_entries
