"""The observed and expected limits of one call, with the checks that go with them.

A limit is the mu at which CLs(mu) = 1 - cl: for the data, or for the background-only outcome at an
edge of the band. `limit_search` finds it, or for `frequentist` that calculator's `root_search`.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy.special import ndtri

from fftcls.adapter import NegativeYieldError
from fftcls.calculators import common
from fftcls.calculators.choice import choose_calculator
from fftcls.calculators.options import DEFAULT_RTOL, Options
from fftcls.calculators.protocol import HypothesisTest
from fftcls.engine.simple_hypotheses import BAND_SIGMAS
from fftcls.errors import FitError
from fftcls.inference.approximation_check import approximation_warning, limits_in_words
from fftcls.inference.calculation import Calculation
from fftcls.inference.limit_search import SIGNAL_CANCELS, Crossing, LimitSearch, rtol_of_cls
from fftcls.results.band import BAND_LABELS, MEDIAN
from fftcls.results.point_results import Curve

if TYPE_CHECKING:
    from fftcls.calculators.frequentist.frequentist_calculator import FrequentistCalculator
    from fftcls.calculators.profile.profile_calculator import ProfileCalculator

_EDGE_RATIO = 1.35  # a first guess at that of neighbouring edges of the band
_NARROWING = 0.85  # a first guess at how the steps between edges shrink towards the lower end
_ROUGH_RTOL = 1e-2  # of the search that starts a costly one

# A fit that keeps less of the signal than this has cancelled it. Only a parameter's bound, such as
# pyhf's 1e-10 for a factor, would then make a limit.
_LEAST_SIGNAL = 1e-5
_FAR_BEYOND_SCALE = 1e6  # times a detectable signal: only there is that looked for
FLAT_SLOPE = 0.8  # of ln(-ln CLs) against ln mu. Below 1, uncertainties on the signal matter
PROBES = (1.5, 4.0)  # the multiples of a limit that are tested for being excluded too
_PROBES_WITH_INTERFERENCE = tuple(1.25**step for step in range(1, 32))

_FAR, _NEGATIVE_YIELD = 1e3, "at a larger mu, a negative signal would outweigh the background"

_CURVE_POINTS, _CURVE_POINTS_WITH_TOYS = 25, 10
_CURVE_SLACK, _ROUGHEST_CURVE = 10, 0.2  # times rtol, since the curve is for the eye
_CURVE_MARGIN = 1.15


class UpperLimits:
    """An outcome is an index into the band, or None for the data."""

    def __init__(self, calculation: Calculation, cl: float) -> None:
        self._calculation, self._likelihood, self._cl = calculation, calculation.likelihood, cl
        self._depth = -math.log1p(-cl)
        sigmas = max(-float(ndtri((1 - cl) / 2)), math.sqrt(self._depth))
        self._scale = common.signal_scale(self._likelihood, sigmas)
        self._is_monotonic = common.is_linear_in_mu(self._likelihood)
        options, self._rough = calculation.options, None
        self._search = self._new_search(options)
        if calculation.is_frequentist or options.toys:
            quick = options._replace(method="profile", rtol=_ROUGH_RTOL, toys=None)
            self._rough = self._new_search(quick)

    def _new_search(self, options: Options) -> LimitSearch:
        rtol, has_parameters = options.rtol, bool(self._likelihood.names)
        if options.method == "frequentist" and not options.toys:
            rtol = min(rtol, DEFAULT_RTOL)  # this search serves only where no toys are needed
        else:
            options = options._replace(rtol=rtol_of_cls(rtol, self._depth))
        workers = self._calculation.workers
        calculator = choose_calculator(self._likelihood, options, workers, -self._depth)
        shared = range(len(BAND_SIGMAS) if self._is_monotonic else 0)
        if has_parameters and not options.toys:
            shared = {"profile": shared[MEDIAN:], "hybrid": range(0)}.get(options.method, shared)
        return LimitSearch(calculator, self._cl, rtol, shared, self._cancels)

    @cached_property
    def observed(self) -> Crossing:
        found = self._limit(None, self._scale)
        if math.isnan(found.mu):
            raise FitError(f"there is no observed limit: {found.why_missing}")
        if math.isinf(found.mu):
            self._require_a_limit([found, *self._edges])
        self._check("observed limit", {None: found})
        return found

    @cached_property
    def _edges(self) -> list[Crossing]:
        found: dict[int, Crossing] = {}
        median = self._scale
        for index in (MEDIAN, 3, 4, 1, 0):
            guess = median * _EDGE_RATIO ** BAND_SIGMAS[index]
            if index < MEDIAN and not any(found[index + i].why_missing for i in (1, 2)):
                above, beyond = found[index + 1].mu, found[index + 2].mu
                guess = above * (above / beyond) ** _NARROWING
            found[index] = self._limit(index, guess)
            if index < MEDIAN and found[index].mu > found[MEDIAN].mu:
                found[index] = found[MEDIAN]  # within their errors, or those of an approximation
            median = found[MEDIAN].mu if math.isfinite(found[MEDIAN].mu) else median
        return [found[index] for index in range(len(BAND_SIGMAS))]

    @cached_property
    def band(self) -> list[Crossing]:
        if self._calculation.is_blind:
            self._require_a_limit(self._edges)
        self._check("expected limits", dict(enumerate(self._edges)))
        return self._edges

    def test_at(self, crossing: Crossing) -> HypothesisTest:
        return self._search.test(crossing.tested_mu)

    def statistic_at(self, crossing: Crossing) -> float:
        """Its observed value."""
        if self._calculation.is_frequentist:  # which needs no toys
            return self._search.calculator.fits.q_tilde(crossing.tested_mu)
        return self.test_at(crossing).observed().q

    def _limit(self, outcome: int | None, guess: float) -> Crossing:
        if self._calculation.is_frequentist:
            calculator: FrequentistCalculator = self._search.calculator  # type: ignore[assignment]
            if calculator.needs_toys(outcome):
                return self._limit_from_toys(calculator, outcome, guess)
        return self._searched(self._search, outcome, guess)

    def _searched(self, search: LimitSearch, outcome: int | None, guess: float) -> Crossing:
        return (search.limit if self._is_monotonic else search.lowest_limit)(outcome, guess)

    def _limit_from_toys(
        self, calculator: FrequentistCalculator, outcome: int | None, guess: float
    ) -> Crossing:
        """It starts at the limit of `profile`."""
        assert self._rough is not None
        hint = self._searched(self._rough, outcome, guess)
        start = hint.tested_mu if hint.why_missing else hint.mu
        name = "observed" if outcome is None else BAND_LABELS[outcome]
        with calculator.workers.showing(f"{name} limit"):
            root = calculator.limit(outcome, start, hint.slope, -self._depth, self._cancels)
        if math.isinf(root.x):
            why = SIGNAL_CANCELS if calculator.is_possible(_FAR * start) else _NEGATIVE_YIELD
            return Crossing(math.inf, 0.0, root.slope, start, hint.why_missing or why)
        return Crossing(root.x, root.rel_error, root.slope, root.x)

    def _cancels(self, mu: float) -> bool:
        """Whether the fit at `mu` scales the signal to nothing."""
        likelihood = self._likelihood
        if mu < _FAR_BEYOND_SCALE * self._scale or not likelihood.names:
            return False
        theta = (self._rough or self._search).calculator.fits.at(mu).theta
        fitted, nominal = (
            float(np.abs(likelihood.split(mu, values)[1]) @ likelihood.exposure)
            for values in (theta, likelihood.nominal)
        )
        return fitted < _LEAST_SIGNAL * nominal

    def _require_a_limit(self, crossings: list[Crossing]) -> None:
        if any(math.isfinite(each.mu) or each.why_missing == SIGNAL_CANCELS for each in crossings):
            return
        why = crossings[len(crossings) // 2].why_missing.rstrip(".")
        if math.isnan(crossings[len(crossings) // 2].mu):
            raise FitError(f"{why}.")
        raise FitError(f"CLs does not fall to {1 - self._cl:.3g}, so there is no limit: {why}.")

    def _check(self, what: str, crossings: dict[int | None, Crossing]) -> None:
        calculation = self._calculation
        self._report_missing(crossings)
        found = {outcome: each for outcome, each in crossings.items() if not each.why_missing}
        calculation.check_error(what, max((each.rel_error for each in found.values()), default=0))
        for outcome in found.keys() & {None, MEDIAN}:
            crossing = found[outcome]
            calculation.check_test(
                self._search.calculator, self.test_at(crossing), crossing.tested_mu
            )
            if outcome is None or calculation.is_blind:
                self._check_larger_mu(outcome, crossing)
        if calculation.uses("profile"):
            self._check_approximation(found)

    def _report_missing(self, crossings: dict[int | None, Crossing]) -> None:
        for is_missing, verdict in (
            (math.isinf, f"infinite. CLs does not fall to {1 - self._cl:.3g} there"),
            (math.isnan, "unknown"),
        ):
            missing = {outcome: each for outcome, each in crossings.items() if is_missing(each.mu)}
            if missing:
                why = next(iter(missing.values())).why_missing.rstrip(".")
                self._calculation.warn(f"{limits_in_words(list(missing))} is {verdict}: {why}.")

    def _check_larger_mu(self, outcome: int | None, crossing: Crossing) -> None:
        """An upper limit claims that all larger mu are excluded."""
        if not self._is_monotonic:
            factors: tuple[float, ...] = _PROBES_WITH_INTERFERENCE
        elif crossing.slope < FLAT_SLOPE or self._has_minimum_beyond(crossing.mu):
            factors = PROBES
        else:
            return
        search = self._rough or self._search
        if allowed := search.first_allowed(outcome, [crossing.mu * each for each in factors]):
            self._calculation.warn(
                f"CLs rises above {1 - self._cl:.3g} again beyond {limits_in_words([outcome])}: "
                f"mu = {allowed:.3g} is not excluded. Quote the excluded range, from tests at "
                "several values of mu, and not an upper limit."
            )

    def _has_minimum_beyond(self, limit: float) -> bool:
        """Whether the likelihood has another minimum at a larger mu, near which CLs may rise."""
        if not len(self._likelihood.nonlinear.positions) or self._calculation.uses("hybrid"):
            return False
        return max(self._search.calculator.fits.fitted_mus()) > limit

    def _check_approximation(self, crossings: dict[int | None, Crossing]) -> None:
        calculator = cast("ProfileCalculator", self._search.calculator)
        limits = {
            # Where the fits are known already, if that is near enough.
            outcome: (each.tested_mu if each.rel_error < 1e-3 else each.mu, each.slope)
            for outcome, each in crossings.items()
        }
        seed = self._calculation.options.seed
        if warning := approximation_warning(calculator, limits, -self._depth, seed):
            self._calculation.warn(warning)

    def curve(self) -> Curve:
        """CLs at the centres of even bins, from 0 to a little beyond the largest limit."""
        calculation = self._calculation
        rtol = _CURVE_SLACK * calculation.options.rtol
        calculator = calculation.calculator(
            min(rtol, _ROUGHEST_CURVE if calculation.is_frequentist else 0.1)
        )
        limits = [*self.band, *([] if calculation.is_blind else [self.observed])]
        top = max(each.tested_mu if each.why_missing else each.mu for each in limits)
        count = _CURVE_POINTS_WITH_TOYS if calculation.is_frequentist else _CURVE_POINTS
        try:
            calculator.test(_CURVE_MARGIN * top).yields()
            top *= _CURVE_MARGIN
        except (NegativeYieldError, FitError):  # a negative signal leaves no room for a margin
            pass
        mus = top * (np.arange(count) + 0.5) / (count - 0.5)
        observed, expected = [], []
        with calculation.workers.showing("CLs against mu"):
            for mu in mus.tolist():
                test = calculator.test(mu)
                expected.append(
                    [math.exp(test.expected(i).log_cls) for i in range(len(BAND_SIGMAS))]
                )
                if not calculation.is_blind:
                    tails = test.observed()
                    observed.append([tails.log_cls, tails.log_clsb, tails.log_clb])
        cls, clsb, clb = (None, None, None) if calculation.is_blind else np.exp(observed).T
        return Curve(mu=mus, cls=cls, clsb=clsb, clb=clb, cls_expected=np.array(expected))
