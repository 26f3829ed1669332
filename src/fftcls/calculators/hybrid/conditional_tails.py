"""The tails of the statistic for each draw of the nuisance parameters.

    P(X <= x | z)    and    P(X >= x | z)

At fixed z the rates are known, so each draw is one row of the engine, with its own tilt.

With few events, a draw needs its outcomes enumerated, which is costly. A short Fourier series then
gives a smoothed tail that is cheap, and that varies with z nearly as the true one does. `averaging`
uses it as a control variate.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.calculators.hybrid.draws import WeightedDraws
from fftcls.calculators.hybrid.nominal_statistic import DrawnStatistic
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.effort import FIRST_EFFORT, Effort
from fftcls.engine.floating_point import LOWEST_LOG
from fftcls.engine.fourier_series import (
    FourierSeries,
    Window,
    padded_window,
)
from fftcls.engine.infinite_weights import InfiniteWeightEvents
from fftcls.engine.planning import smoothed_series
from fftcls.engine.tails import Tilted
from fftcls.engine.tilt import saddle_point, tilt_near

AS_DRAWN = np.zeros(1)  # the one hypothesis that the engine is asked for: no tilt of the rates

# All calibrated.
_ENGINE_SHARE = 0.5  # of rtol; the rest is for the sampling
_CONTROL_FREQUENCIES, _CONTROL_FREQUENCIES_IF_LAYERED = 32, 256
_OUTSIDE_CONTROL_WINDOW = 1e-4


class DrawTails(NamedTuple):
    """Logarithms, of the shape (draws, points)."""

    lower: Floats
    upper: Floats
    error: Floats  # absolute, of either


class Averands(NamedTuple):
    """The five quantities that are averaged over the draws, as logarithms.

    They are stacked in one array, along its first axis, and this names its parts.
    """

    lower: Floats
    upper: Floats
    not_lower: Floats  # 1 - lower
    not_upper: Floats
    error: Floats  # of the engine


def tails_of_draws(
    tilted: Tilted, infinite: InfiniteWeightEvents, points: Floats, seen: float
) -> DrawTails:
    """The tails at outcomes with `seen` events of infinite weight, and `points` for the rest."""
    finite = tilted.at(points)
    lower, upper, error = finite.lower[:, 0], finite.upper[:, 0], finite.error[:, 0]
    if not (seen or np.any(infinite.rate)):
        return DrawTails(lower, upper, error)
    lower, error = infinite.lower_tail(lower, seen), error - infinite.rate
    return DrawTails(lower, infinite.upper_tail(upper), np.minimum(error, lower) if seen else error)


def log_sum(logs: Floats, axis: int) -> Floats:
    """As scipy.special.logsumexp, whose overhead would show on these small arrays."""
    top = np.maximum(logs.max(axis=axis, keepdims=True), LOWEST_LOG)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis))


class ConditionalTails:
    """The weighted `Averands` of draws, of the shape (5, draws, points).

    The tolerance applies at the middle point: to the lower tail, and `with_upper` to both.
    """

    def __init__(
        self, statistic: DrawnStatistic, points: Floats, seen: float, with_upper: bool, rtol: float
    ) -> None:
        self._statistic, self._points, self._seen = statistic, points, seen
        self._with_upper, self.rtol = with_upper, rtol
        self._middle = len(points) // 2
        self._point = float(points[self._middle])
        self.effort = FIRST_EFFORT  # what the latest draws needed, and the next ones start with
        self.costly = False  # whether they needed more than a short series
        self.continuous = True  # whether no outcome of theirs showed as a step
        self._smoother: _ShortSeries | None = None
        self._usual_tilt = 0.0

    def exact(self, draws: WeightedDraws) -> Floats:
        total, infinite = self._statistic.at(draws.z)
        tilt = saddle_point(total, self._point)
        tilted = Tilted(total, tilt, AS_DRAWN, _ENGINE_SHARE * self.rtol, self.effort)
        table, _ = tilted.refined(partial(self._measure, tilted, infinite, draws.log_weights))
        self.effort = tilted.effort
        self.continuous &= tilted.distribution.continuous
        enumerated = total.bins > 1 and not isinstance(tilted.distribution, FourierSeries)
        self.costly = (self.effort != FIRST_EFFORT or enumerated) and bool(total.rates.any())
        return table

    def control_variate(self, draws: WeightedDraws) -> Floats:
        total, infinite = self._statistic.at(draws.z)
        if self._smoother is None:
            layered = bool(self.effort.heavy)
            frequencies = _CONTROL_FREQUENCIES_IF_LAYERED if layered else _CONTROL_FREQUENCIES
            self._smoother = _ShortSeries(frequencies)
            self._usual_tilt = float(np.median(saddle_point(total, self._point)))
        # A jump in the tilt would be one in the control variate, which few exact draws could miss.
        tilt = tilt_near(total, self._point, self._usual_tilt)
        tilted = Tilted(total, tilt, AS_DRAWN, self.rtol, build=self._smoother)
        return self._measure(tilted, infinite, draws.log_weights)[0]

    def _measure(
        self, tilted: Tilted, infinite: InfiniteWeightEvents, log_weights: Floats
    ) -> tuple[Floats, float]:
        """The table, and the engine's relative error in the sum over these draws."""
        lower, upper, error = tails_of_draws(tilted, infinite, self._points, self._seen)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            not_lower, not_upper = np.log(-np.expm1(np.minimum([lower, upper], 0.0)))
            table = np.array(Averands(lower, upper, not_lower, not_upper, error))
            table += log_weights[:, None]
            sums = Averands(*log_sum(table[..., self._middle], axis=1))
            smallest = np.minimum(sums.lower, sums.upper) if self._with_upper else sums.lower
            return table, float(np.exp(sums.error - smallest))


class _ShortSeries:
    """Builds plain series for `Tilted`, all on the window of the first one.

    So every draw is smoothed alike, whichever others it comes with.
    """

    def __init__(self, frequencies: int) -> None:
        self._frequencies = frequencies
        self._window: Window | None = None

    def __call__(
        self, total: CompoundPoisson, slopes: Floats, negligible: float, effort: Effort
    ) -> FourierSeries:
        if self._window is None:
            self._window = padded_window(total, _OUTSIDE_CONTROL_WINDOW)
        effort = effort._replace(frequencies=self._frequencies)
        return smoothed_series(total, slopes, negligible, effort, self._window)
