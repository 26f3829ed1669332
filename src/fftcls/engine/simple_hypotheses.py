"""The test of one fully specified hypothesis against another, by their likelihood ratio.

Under background only the counts N_i have the rates b_i, and with the signal b_i + s_i. Then

    ln Q = sum_i N_i w_i - sum_i s_i  (+ a normal term)        w_i = ln(1 + s_i / b_i)

The engine works with X = ln Q - ln Q_obs, a `CompoundPoisson` sum at the rates b. Signal plus
background is its tilt by 1, and ln Q = X - K(1), since Q has the mean 1 under background only.

    CLs+b = P(X <= 0 | s+b)        CLb = P(X <= 0 | b)        p0 = P(X >= 0 | b)

Expected results are the same tails at a quantile of X in place of 0.

Source: Hu and Nielsen, arXiv:physics/9906010, sections 2 to 4, where the first two are called
c_{s+b} and c_b.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fftcls.arrays import Floats
from fftcls.engine.bin_probabilities import bin_probabilities
from fftcls.engine.compound_poisson import CompoundPoisson
from fftcls.engine.crossing import Crossings, Wanted, estimate_crossings, find_crossings
from fftcls.engine.damped_series import DampedSeries, damped_series
from fftcls.engine.distribution import Distribution
from fftcls.engine.effort import FIRST_EFFORT, SECOND_EFFORT, SHORT_SERIES, Experience
from fftcls.engine.floating_point import LARGEST_EXPONENT, ROUND_OFF
from fftcls.engine.infinite_weights import InfiniteWeightEvents
from fftcls.engine.per_row import PerRow, log
from fftcls.engine.planning import smoothed_series
from fftcls.engine.tails import LogTails, Tilted
from fftcls.engine.tilt import cumulant, saddle_point, tilt_to_depth

BAND_SIGMAS = (-2.0, -1.0, 0.0, 1.0, 2.0)
BAND_LEVELS = ndtr(np.array(BAND_SIGMAS))
BOTH = np.array([0.0, 1.0])  # background only and signal plus background, as tilts of the first

# Calibrated: a step of a limit search may err by this share of its distance from the aim in ln CLs,
# and by this much at most. The last step is as precise as any test.
_SHARE_OF_DISTANCE, _LARGEST_SEARCH_ERROR = 0.1, 0.1
# Calibrated: where events of weight -inf take up nearly all of a level, the rest is at least this.
_LOWEST_LEVEL = 1e-3
_SHARE_OF_RTOL_AT_LOWEST = 0.3  # calibrated: the error allowed for a quantile in closed form

_NO_SIGNAL_ONLY_EVENTS = InfiniteWeightEvents(0.0, positive=True)
_NO_BACKGROUND_ONLY_EVENTS = InfiniteWeightEvents(0.0, positive=False)


class Tails(NamedTuple):
    """The tail probabilities at one outcome, as logarithms, since CLb may underflow."""

    log_clsb: float
    log_clb: float
    log_p0: float
    rel_error: float  # the largest of those of CLs, CLs+b, CLb and p0
    q: float  # the test statistic at this outcome
    smooth: bool = False  # whether no single outcome matters, so that CLs cannot jump with mu
    rough: bool = False  # whether it is an estimate that was not refined to the tolerance

    @property
    def log_cls(self) -> float:
        return self.log_clsb - self.log_clb


def observed_error(tails: LogTails) -> Floats:
    """For each row, the larger relative error of CLs and p0, at the first point."""
    of_cls, of_p0 = tails.lower_rel_error[..., 0].sum(axis=1), tails.upper_rel_error[:, 0, 0]
    return np.asarray(np.maximum(of_cls, of_p0))


class SimpleHypothesisTest:
    """Events with the weights `llr`, at the rates `b` or `sb`, of which `data` were observed.

    A normal term may add to ln Q. Under background only, it lies `shift` above its observed value
    on average, with the width `sigma`. Without data, X is measured from the rounded background.

    A search for a limit gives the ln CLs that it is after as `aim`. Values far from that are
    then only as precise as it takes to point the way. Its tests may share their `experience`.
    """

    def __init__(
        self,
        llr: Floats,
        b: Floats,
        sb: Floats,
        data: Floats | None,
        shift: float = 0.0,
        sigma: float = 0.0,
        *,
        rtol: float,
        aim: float | None = None,
        experience: Experience | None = None,
    ) -> None:
        self._llr, self._b, self._sb, self._shift = llr, b, sb, shift
        self._rtol, self._aim, self._experience = rtol, aim, experience
        origin = np.rint(b) if data is None else data
        self._signal_only = _NO_SIGNAL_ONLY_EVENTS
        self._background_only = _NO_BACKGROUND_ONLY_EVENTS
        self.seen_only_sb = 0.0  # the observed events of weight +inf
        finite = np.isfinite(llr)
        if not np.count_nonzero(finite) == np.count_nonzero(llr) == np.count_nonzero(b) == len(b):
            random = finite & (llr != 0) & (b > 0)
            self._signal_only = InfiniteWeightEvents(float(sb[llr == np.inf].sum()), True)
            self._background_only = InfiniteWeightEvents(float(b[llr == -np.inf].sum()), False)
            self.seen_only_sb = float(origin[llr == np.inf].sum())
            # The events of an unbinned channel have no rate, and only move the observed value.
            shift -= float(llr[finite & ~random] @ origin[finite & ~random])
            llr, b, origin = llr[random], b[random], origin[random]
        self.total = CompoundPoisson(llr[None], b[None], origin[None], shift, sigma)
        self._cumulant_at_one: float | None = None
        self._band: dict[int, Tails] = {}
        self._source_of_band: Distribution | None = None

    def q(self, x: PerRow) -> PerRow:
        """-2 ln Q, at these values of X."""
        return self._q_at_origin - 2 * x

    def observed(self, roughly: bool = False) -> Tails:
        """The tails at the data. `roughly` is enough to lead a search towards its limit."""
        tilt = saddle_point(self.total, 0.0)
        if series := damped_series(self.total, tilt.item(), self._rtol):
            self._cumulant_at_one = series.cumulant(1.0)
            tails = self._joined(series.tails(0.0, 0.0), series.tails(0.0, 1.0))
            if tails.rel_error <= self._rtol:
                return tails
        if self._is_estimate(roughly):
            tails = self._at_data(self._tilted(tilt, is_estimate=True))
            if math.isfinite(tails.log_cls):  # unless ringing has emptied a tail
                return tails._replace(rel_error=math.inf, rough=True)
        tilted = self._tilted(tilt, is_estimate=False)
        return self._refined(tilted, lambda: self._at_data(tilted), roughly)

    def expected(self, index: int, roughly: bool = False) -> Tails:
        """The tails at the background-only outcome `BAND_SIGMAS[index]`."""
        if index < len(self._edges_without_events):
            return self._edges_without_events[index]
        if series := self._damped:
            tails = self._edge_from(series, BAND_LEVELS.item(index))
            if tails.rel_error <= self._rtol:
                return tails
        if self._is_estimate(roughly):
            return self._estimated_band[index]
        untilted = self._untilted

        def measure() -> Tails:
            if self._source_of_band is not untilted.distribution:
                self._band, self._source_of_band = {}, untilted.distribution
            if index not in self._band:
                # At first all five come at the cost of one. Later a search can use only its own.
                is_alone = self._aim is not None and untilted.effort.frequencies > SHORT_SERIES
                edges = [index] if is_alone else list(range(len(BAND_LEVELS)))
                found = self._at_quantiles(BAND_LEVELS[edges], Wanted.RATIO)
                self._band.update(zip(edges, found, strict=True))
            return self._band[index]

        return self._refined(untilted, measure, roughly)

    def median_log_p0(self) -> tuple[float, float]:
        """ln p0 at the median outcome of signal plus background, and the relative error of p0."""
        # With the hypotheses swapped, ln Q changes sign, and p0 takes the place of CLs+b.
        sigma = self.total.sigma
        shift = -self._shift - sigma**2
        swapped = SimpleHypothesisTest(
            -self._llr, self._sb, self._b, None, shift, sigma, rtol=self._rtol
        )

        def measure() -> tuple[float, float]:
            [median] = swapped._at_quantiles(np.array([0.5]), Wanted.INCLUDED)
            return median.log_clsb, median.rel_error

        return swapped._untilted.refined(measure)

    def power(self, sigmas: float) -> tuple[float, float]:
        """The chance that signal plus background reaches `sigmas`, and its relative error."""
        level = float(ndtr(-sigmas)) * self._per_finite_outcome
        log_power, error = 0.0, 0.0
        if level < 1:
            mirrored = self.total.mirrored()  # its lower tail is p0
            tilt, near = tilt_to_depth(mirrored, -sigmas)
            tilted = Tilted(mirrored, np.array([tilt]), -BOTH, self._rtol)

            def measure() -> tuple[float, float]:
                found = find_crossings(tilted, np.array([level]), self._rtol, Wanted.BEFORE, near)
                return float(found.log_second[0]), float(found.rel_error[0])

            log_power, error = tilted.refined(measure)
        return float(np.exp(self._signal_only.upper_tail(log_power))), error

    def probabilities(self, edges: Floats) -> tuple[Floats, Floats]:
        """The probability between ascending values of X, under each hypothesis."""
        # Each hypothesis has its far tail where the other has its bulk, so they serve as tilts.
        b, sb = bin_probabilities(self.total, BOTH[:, None], BOTH, edges, self._rtol)[0]
        return b * math.exp(-self._background_only.rate), sb * math.exp(-self._signal_only.rate)

    def span(self, sigmas: float) -> tuple[float, float]:
        """The range of X that both hypotheses reach within `sigmas`."""
        total = self.total
        with_signal = total._replace(
            rates=total.rates * np.exp(total.weights), shift=total.shift + total.sigma**2
        )
        return tilt_to_depth(total, -sigmas).mean, tilt_to_depth(with_signal, sigmas).mean

    @property
    def _q_at_origin(self) -> float:
        if self._cumulant_at_one is None:
            self._cumulant_at_one = float(cumulant(self.total, np.ones((1, 1)))[0, 0])
        return 2 * float(
            self._cumulant_at_one + self._signal_only.rate - self._background_only.rate
        )

    @property
    def _per_finite_outcome(self) -> float:
        """1 / P(no event of weight -inf | b). It turns an upper tail into that of the finite X."""
        return math.exp(min(float(self._background_only.rate), LARGEST_EXPONENT))

    @cached_property
    def _untilted(self) -> Tilted:
        """The band lies in the bulk of background only, and needs no tilt."""
        return self._tilted(np.zeros(1), is_estimate=False)

    @cached_property
    def _damped(self) -> DampedSeries | None:
        """The same, where the short way is open."""
        return None if self._background_only.rate else damped_series(self.total, 0.0, self._rtol)

    def _edge_from(self, series: DampedSeries, level: float) -> Tails:
        self._cumulant_at_one = of_signal = series.cumulant(1.0)
        x, clb, of_level = series.quantile(level)
        sb, log_clb = series.tails(x, 1.0), log(clb)
        # That of CLs+b to CLb, as in `crossing`. The densities are in the ratio exp(x - K(1)).
        sensitivity = math.exp(min(x - of_signal + log_clb - sb.lower, LARGEST_EXPONENT))
        error = float(sb.lower_rel_error) + of_level * sensitivity
        finite = Tails(sb.lower, log_clb, log(1 - clb), error, self.q(x), smooth=True)
        return self._with_infinite_weights(finite, seen=0.0)

    @cached_property
    def _estimated_band(self) -> list[Tails]:
        levels = self._finite_levels(BAND_LEVELS)
        untilted = self._tilted(np.zeros(1), is_estimate=True)
        found = estimate_crossings(untilted, np.maximum(levels, _LOWEST_LEVEL))
        return [each._replace(rough=True) for each in self._completed(levels, found, smooth=False)]

    def _is_estimate(self, roughly: bool) -> bool:
        return roughly and self._experience is not None and self._experience.is_discrete

    def _tilted(self, tilt: Floats, is_estimate: bool) -> Tilted:
        if is_estimate:
            return Tilted(self.total, tilt, BOTH, self._rtol, SECOND_EFFORT, smoothed_series)
        effort = self._experience.effort if self._experience else FIRST_EFFORT
        return Tilted(self.total, tilt, BOTH, self._rtol, effort)

    @cached_property
    def _edges_without_events(self) -> list[Tails]:
        """The lowest edges of the band, as far as they have no event of any weight to speak of.

        With positive weights, CLs is the mean of Q up to the quantile. So it lies between Q without
        events and exp(d) times that, if the quantile is within d of that outcome. Let the larger
        weights have no event with the probability A, and the smaller ones add m on average. By
        Markov's inequality, the level is reached within d = m / (1 - level / A).
        """
        weights, rates = self.total.weights[0], self.total.rates[0]
        if self.total.sigma or self._background_only.rate:
            return []
        if rates.dot(weights > self._rtol) >= -math.log(BAND_LEVELS[0]) or (weights < 0).any():
            return []
        order = weights.argsort()
        weights, rates = weights[order], rates[order]
        means, of_larger = np.zeros((2, len(rates) + 1))  # for each split of the weights
        means[1:], of_larger[:-1] = (weights * rates).cumsum(), rates[::-1].cumsum()[::-1]
        chances = np.exp(-of_larger)
        edges = []
        for level in BAND_LEVELS.tolist():
            reached = chances > level
            distance = float((means[reached] / (1 - level / chances[reached])).min())
            if distance > _SHARE_OF_RTOL_AT_LOWEST * self._rtol:
                break
            log_cls = -float(rates.dot(np.expm1(weights)))
            log_clb = math.log(max(chances[0], level))
            q = self._q_at_origin - 2 * float(self.total.without_events())
            error = distance + ROUND_OFF * (1 - log_cls)
            finite = Tails(log_clb + log_cls, log_clb, 0.0, error, q, smooth=True)
            edges.append(self._with_infinite_weights(finite, seen=0.0))
        return edges

    def _at_data(self, tilted: Tilted) -> Tails:
        self._cumulant_at_one = tilted.cumulants.item(1)
        return self._joined(*tilted.at_point(0.0))

    def _joined(self, b: LogTails, sb: LogTails) -> Tails:
        """From the tails of both hypotheses at the data."""
        error = float(b.lower_rel_error + sb.lower_rel_error)
        if self._aim is None:  # a limit needs no p0
            error = max(error, float(b.upper_rel_error))
        finite = Tails(float(sb.lower), float(b.lower), float(b.upper), error, self._q_at_origin)
        return self._with_infinite_weights(finite, self.seen_only_sb)

    def _refined(self, tilted: Tilted, measure: Callable[[], Tails], roughly: bool) -> Tails:
        def with_error() -> tuple[Tails, float]:
            tails = measure()
            return tails, self._error_that_matters(tails)

        tails, error = tilted.refined(with_error, roughly)
        if self._experience:
            self._experience.note(tilted.effort, error / self._rtol)
        return tails._replace(rough=True) if roughly and not error <= self._rtol else tails

    def _error_that_matters(self, tails: Tails) -> float:
        """The error that calls for more effort: none, if it cannot mislead a limit search."""
        if self._aim is not None:
            distance = abs(tails.log_cls - self._aim)
            if tails.rel_error < min(_SHARE_OF_DISTANCE * distance, _LARGEST_SEARCH_ERROR):
                return 0.0
        return tails.rel_error

    def _at_quantiles(self, levels: Floats, wanted: Wanted) -> list[Tails]:
        """The tails where the lower one of background only passes each level."""
        untilted, levels = self._untilted, self._finite_levels(levels)
        found = find_crossings(untilted, np.maximum(levels, _LOWEST_LEVEL), self._rtol, wanted)
        return self._completed(levels, found, untilted.is_smooth)

    def _finite_levels(self, levels: Floats) -> Floats:
        """The same levels, among the outcomes without an event of weight -inf."""
        return 1 - (1 - levels) * self._per_finite_outcome if self._background_only.rate else levels

    def _completed(self, levels: Floats, found: Crossings, smooth: bool) -> list[Tails]:
        results, q_at_origin = [], self._q_at_origin
        table = levels, *found
        for level, x, log_clb, log_clsb, log_p0, error in np.array(table).T.tolist():
            if level > 0:
                finite = Tails(log_clsb, log_clb, log_p0, error, q_at_origin - 2 * x, smooth)
                results.append(self._with_infinite_weights(finite, seen=0.0))
            else:  # this quantile has an event that the signal hypothesis cannot produce
                log_clb = math.log(-math.expm1(-self._background_only.rate))
                results.append(Tails(-math.inf, log_clb, 0.0, 0.0, math.inf))
        return results

    def _with_infinite_weights(self, finite: Tails, seen: float) -> Tails:
        """Complete the tails of the `finite` weights, at an outcome with `seen` events of +inf."""
        log_clsb, log_clb, log_p0, error, q, smooth, _ = finite
        if self._signal_only.rate or seen:
            log_clsb = float(self._signal_only.lower_tail(log_clsb, seen))
        if seen:  # background only never gets this far
            return Tails(log_clsb, 0.0, -math.inf, error, -math.inf)
        if self._background_only.rate:
            log_clb = float(self._background_only.lower_tail(log_clb))
            log_p0 = float(self._background_only.upper_tail(log_p0))
        # CLs+b <= CLb holds exactly for a likelihood ratio, so any excess is numerical error.
        return Tails(min(log_clsb, log_clb), log_clb, log_p0, error, q, smooth)
