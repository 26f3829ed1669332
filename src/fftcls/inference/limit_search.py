"""Find the mu at which CLs falls through 1 - cl, for a method that computes CLs to a tolerance.

The search works on

    miss = ln( ln CLs / ln(1 - cl) )        against ln mu

which is nearly a line: of slope 1 at low counts, where CLs = exp(-mu s), and up to 2 at high
counts. It interpolates through the best points, and falls back on bisection, since CLs jumps
where two discrete outcomes change places.

Where a precise CLs is costly, a test offers a quick `estimate` of it. The search then runs on
estimates first, and only precise tests decide the limit and its error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

from scipy.special import ndtri_exp

from fftcls.adapter import NegativeYieldError
from fftcls.calculators.asymptotic import AsymptoticCalculator
from fftcls.calculators.protocol import Calculator, HypothesisTest, TooFewToysError
from fftcls.engine.simple_hypotheses import Tails
from fftcls.errors import FitError
from fftcls.fitting.failures import FailedFitError
from fftcls.inference.asymptotic_estimates import estimated_tails
from fftcls.inference.search_curve import (
    SCATTER_OF_ESTIMATES,
    SLOPE_RANGE,
    CurvePoint,
    bracket_of,
    interpolated_root,
    interpolation_error,
    next_trial,
    parabola_at,
    slope_of,
)
from fftcls.likelihood.compiled import MU_INDEX

TYPICAL_SLOPE = 1.4
STEEPEST_SMOOTH = 2.0  # a steeper slope may be a jump, and must not shrink the error

# These are calibrated, and only steer the search. The limit's error is reported whatever they are.
_WIDEST_SEARCH = math.log(1e12)  # in ln mu, from the first guess
_LOWEST_RETREAT = 20.0  # the same, downwards from a mu with negative yields
_MOST_STEPS = 120
_GRID_STEP, _GRID_RANGE = math.log(1.25), math.log(1e3)  # where CLs may cross several times
_CLOSE_ESTIMATE = 0.02  # the miss at which estimates have done what they can
_LONGEST_LAST_STEP = 0.03  # the miss from which one precise test may lead to the limit
_HALF_RUN = 0.2  # in ln mu, from there to the estimates that give the slope
_NO_DEFICIT = math.log(0.5)  # ln CLb
_SLOPE_PAST_EXCESS = 1.13  # of the miss against ln(mu - best fit), for a normal tail of 5 %
# The shares of rtol at which a search ends: close to a point, between points, and at a jump.
_CLOSE, _INTERPOLATED, _BRACKETED = 0.3, 0.8, 0.5
_SHARE_FOR_CLS = 0.5  # of rtol, the rest being for the search
_MOST_DEPTH_COUNTED = 3.0  # of -ln CLs, towards its tolerance

SIGNAL_CANCELS = "the uncertainties can cancel the signal"


@runtime_checkable
class EstimatingTest(Protocol):
    def estimate(self, outcome: int | None) -> Tails:
        """As `observed` or `expected`, but `rough` where those would take long."""

    def loosen(self, factor: float) -> None:
        """Allow what is yet to be computed this multiple of the calculator's tolerance."""


class Crossing(NamedTuple):
    mu: float  # infinite if there is no limit, and NaN if the toys cannot tell
    rel_error: float
    slope: float  # of the miss
    tested_mu: float  # the nearest one that was evaluated
    why_missing: str = ""


class LimitSearch:
    """The limits of one model. An outcome is an index into the band, or None for the data.

    One test gives all `shared_edges` of the band at the cost of one. From a mu at
    which the signal `cancels`, no larger one is tried.
    """

    def __init__(
        self,
        calculator: Calculator,
        cl: float,
        rtol: float,
        shared_edges: Container[int],
        cancels: Callable[[float], bool],
    ) -> None:
        self.calculator, self._rtol, self._depth = calculator, rtol, -math.log1p(-cl)
        self._shared_edges, self._cancels = shared_edges, cancels
        self._tests: dict[float, HypothesisTest] = {}
        self._with_band: list[float] = []
        # Its estimates are mostly the precise values, and so worth following further.
        is_asymptotic = isinstance(calculator, AsymptoticCalculator)
        self._close_estimate = SCATTER_OF_ESTIMATES if is_asymptotic else _CLOSE_ESTIMATE

    def test(self, mu: float) -> HypothesisTest:
        if mu not in self._tests:
            self._tests[mu] = self.calculator.test(mu)
        return self._tests[mu]

    def limit(self, outcome: int | None, guess: float, slope: float = TYPICAL_SLOPE) -> Crossing:
        if outcome is None:
            guess, slope = self._past_an_excess(guess) or (guess, slope)
        known = self._with_band if outcome in self._shared_edges else []
        closest = sorted(known, key=lambda log_mu: abs(log_mu - math.log(guess)))[:3]
        return self._search(outcome, guess, slope, closest)

    def _past_an_excess(self, guess: float) -> tuple[float, float] | None:
        """A better guess and slope, if the data have a clear excess that is fitted above `guess`.

        CLs stays near 1/2 up to the best fit, and then falls as the normal tail of its error.
        """
        fits = self.calculator.fits
        if not fits.likelihood.names or fits.likelihood.layout.is_sparse:
            return None  # tests are cheap, or the error of the best fit is dear
        with suppress(NegativeYieldError, FitError):  # the search knows how to deal with those
            # Rounded as the search will round it, so that it finds this test again.
            if self._tails(math.exp(math.log(guess)), None, roughly=True).log_clb < _NO_DEFICIT:
                return None
            if (best := fits.best()).mu <= guess:
                return None
            sigmas = -float(ndtri_exp(-self._depth))
            beyond = sigmas * float(fits.fitter.errors(best, free_mu=True)[MU_INDEX])
            if 0 < beyond < best.mu:
                slope = _SLOPE_PAST_EXCESS * (1 + best.mu / beyond)
                return best.mu + beyond, min(slope, SLOPE_RANGE[1])
        return None

    def lowest_limit(self, outcome: int | None, guess: float) -> Crossing:
        """The first crossing from below, for a model in which CLs may have several."""
        log_mu = math.log(guess) - _GRID_RANGE
        try:
            while self._is_allowed(log_mu, outcome) and log_mu < math.log(guess) + _GRID_RANGE:
                log_mu += _GRID_STEP
        except FitError as error:
            if not (_is_negative_yield(error) or isinstance(error, TooFewToysError)):
                raise
            log_mu -= _GRID_STEP
        except NegativeYieldError:
            log_mu -= _GRID_STEP
        return self._search(outcome, math.exp(log_mu), TYPICAL_SLOPE, [log_mu - _GRID_STEP, log_mu])

    def first_allowed(self, outcome: int | None, mus: Iterable[float]) -> float | None:
        """The first of `mus` that is not excluded. It looks no further than the fits succeed."""
        try:
            return next((mu for mu in mus if self._is_allowed(math.log(mu), outcome)), None)
        except (NegativeYieldError, FitError):
            return None

    def _is_allowed(self, log_mu: float, outcome: int | None) -> bool:
        point = self._point(log_mu, outcome, roughly=True)
        return (self._point(log_mu, outcome) if point.is_in_doubt else point).miss < 0

    def _search(
        self, outcome: int | None, guess: float, slope: float, known: list[float]
    ) -> Crossing:
        estimated = partial(self._point, outcome=outcome, roughly=True)
        try:
            points = [estimated(log_mu) for log_mu in known]
            found = self._iterate(estimated, guess, slope, points)
            if not any(point.is_rough for point in points):
                return found
            if not found.why_missing:
                return self._made_precise(outcome, found, points)
            if any(point.is_in_doubt for point in points):
                return self._iterate(partial(self._point, outcome=outcome), guess, slope, [])
            return found
        except TooFewToysError as error:
            return Crossing(math.nan, math.nan, slope, guess, str(error))

    def _made_precise(
        self, outcome: int | None, estimate: Crossing, points: list[CurvePoint]
    ) -> Crossing:
        """The limit from precise tests, mostly one. They start at the `estimate` from `points`."""
        nearest = points[0]
        if not nearest.is_rough and (found := self._converged([nearest], estimate.slope)):
            return found

        def precise(log_mu: float) -> CurvePoint:
            test = self.test(math.exp(log_mu))
            if isinstance(test, EstimatingTest):  # the steeper CLs is, the less its error moves mu
                test.loosen(min(max(estimate.slope, 1.0), STEEPEST_SMOOTH))
            return self._point(log_mu, outcome)

        try:
            first = precise(math.log(estimate.mu))
            found = self._last_step(outcome, first, estimate.slope, points)
        except (NegativeYieldError, FailedFitError):  # the search knows how to deal with those
            return self._iterate(precise, estimate.tested_mu, estimate.slope, [])
        return found or self._iterate(precise, estimate.mu, estimate.slope, [first])

    def _last_step(
        self, outcome: int | None, point: CurvePoint, slope: float, estimates: list[CurvePoint]
    ) -> Crossing | None:
        """From one precise point to the limit, if that is near enough for the tolerance.

        A short step counts as an error in full. On a smooth curve, a longer one can follow the
        slope of two estimates around the point.
        """
        if found := self._converged([point], slope):
            return found
        step = -point.miss / slope
        if point.error / min(slope, STEEPEST_SMOOTH) + abs(step) <= _INTERPOLATED * self._rtol:
            return _crossing(point.log_mu + step, point, slope)
        if not (point.is_smooth and abs(point.miss) < _LONGEST_LAST_STEP):
            return None

        def beside(side: int) -> CurvePoint:
            for each in estimates:
                if _HALF_RUN / 2 <= side * (each.log_mu - point.log_mu) <= 2 * _HALF_RUN:
                    return each
            return self._point(point.log_mu + side * _HALF_RUN, outcome, roughly=True)

        slope, slope_error, curvature = parabola_at(beside(-1), point, beside(1))
        if not 0 < slope < math.inf:
            return None
        step = -point.miss / slope
        left = (abs(step) * slope_error + step**2 * curvature / 2) / slope
        if left + point.error / min(slope, STEEPEST_SMOOTH) > self._rtol:
            return None
        return _crossing(point.log_mu + step, point, slope, width=left)

    def _iterate(
        self,
        point_at: Callable[[float], CurvePoint],
        guess: float,
        slope: float,
        points: list[CurvePoint],
    ) -> Crossing:
        """It adds to `points`, and leaves the best one first."""
        trial = math.log(guess)
        barrier, refusal = math.inf, ""  # the lowest ln mu at which a yield was negative
        for step in range(_MOST_STEPS):
            if points:
                points.sort(key=lambda point: abs(point.miss))
                slope, (low, high) = slope_of(points, slope), bracket_of(points, barrier)
                if found := self._converged(points, slope):
                    return found
                if high - low <= _BRACKETED * self._rtol:  # CLs jumps across the level
                    if high == barrier:
                        return _missing(
                            points, f"at a larger mu than {math.exp(low):.4g}, {refusal}"
                        )
                    above = next(point for point in points if point.log_mu == high)
                    return _crossing(high, above, slope, width=high - low)
                trial = next_trial(points, slope, low, high, step)
            if abs(trial - math.log(guess)) > _WIDEST_SEARCH:
                break
            try:
                if self._cancels(math.exp(trial)) and all(point.miss < 0 for point in points):
                    return _missing(points, SIGNAL_CANCELS, guess)
                points.append(point_at(trial))
            except (NegativeYieldError, FailedFitError) as error:
                is_lowest = not any(point.log_mu > trial for point in points)
                if not (
                    _is_negative_yield(error)
                    and is_lowest
                    and trial > math.log(guess) - _LOWEST_RETREAT
                ):
                    raise
                barrier, refusal, trial = trial, str(error), trial - 1.0
        if points and all(point.miss >= 0 for point in points):
            raise FitError(
                f"CLs stays below {math.exp(-self._depth):.3g} however small mu is. Look for a "
                "formula in which the signal does not vanish with mu."
            )
        return _missing(points, "a free parameter can mimic the signal, or cancel it", guess)

    def _converged(self, points: list[CurvePoint], slope: float) -> Crossing | None:
        best = points[0]
        if best.is_rough:
            is_close = abs(best.miss) <= self._close_estimate
            return _crossing(interpolated_root(points, slope), best, slope) if is_close else None
        is_close = abs(best.miss) <= _CLOSE * max(self._rtol * slope, best.error)
        if is_close and math.isfinite(best.error):
            return _crossing(best.log_mu - best.miss / slope, best, slope)
        root = interpolated_root(points, slope)
        left = interpolation_error(points, root, slope)
        if left + best.error / min(slope, STEEPEST_SMOOTH) <= _INTERPOLATED * self._rtol:
            return _crossing(root, best, slope, width=left)
        return None

    def _tails(self, mu: float, outcome: int | None, roughly: bool) -> Tails:
        test, estimate = self.test(mu), None
        if roughly and isinstance(test, EstimatingTest):
            estimate = test.estimate(outcome)
        elif roughly and isinstance(self.calculator, AsymptoticCalculator):
            estimate = estimated_tails(self.calculator, mu, outcome, self._depth)
        return estimate or (test.observed() if outcome is None else test.expected(outcome))

    def _point(self, log_mu: float, outcome: int | None, roughly: bool = False) -> CurvePoint:
        tails = self._tails(math.exp(log_mu), outcome, roughly)
        if roughly and outcome in self._shared_edges and log_mu not in self._with_band:
            self._with_band.append(log_mu)
        if math.isnan(tails.log_cls):
            raise FitError(
                f"CLs is undefined at mu = {math.exp(log_mu):.4g}, since both tails are empty. "
                "Use more toys, or none."
            )
        depth = -tails.log_cls
        miss = math.log(depth / self._depth) if depth > 0 else -math.inf
        return CurvePoint(log_mu, miss, tails.rel_error / self._depth, tails.smooth, tails.rough)


def rtol_of_cls(rtol: float, depth: float) -> float:
    """The tolerance of CLs for one of `rtol` in a limit, where -ln CLs is `depth`.

    CLs changes at least `depth` times as fast as mu, unless uncertainties flatten it.
    """
    return _SHARE_FOR_CLS * rtol * min(depth, _MOST_DEPTH_COUNTED)


def _is_negative_yield(error: Exception) -> bool:
    """Whether a negative signal outweighs the background, which a smaller mu would mend."""
    if isinstance(error, FailedFitError):
        return bool(error.negative_yield and error.mu)
    return isinstance(error, NegativeYieldError)


def _crossing(log_mu: float, at: CurvePoint, slope: float, width: float = 0.0) -> Crossing:
    distance = width or abs(log_mu - at.log_mu)
    error = at.error / min(slope, STEEPEST_SMOOTH) + distance
    return Crossing(math.exp(log_mu), error, slope, math.exp(at.log_mu))


def _missing(points: list[CurvePoint], why: str, guess: float = math.nan) -> Crossing:
    tested = min((math.exp(point.log_mu) for point in points), default=guess)
    return Crossing(math.inf, 0.0, TYPICAL_SLOPE, tested, why)
