"""The three questions: is this signal excluded, how large can it be, and is there one?"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

from scipy.special import ndtri_exp

from fftcls.calculators.options import checked_cl, checked_mu, checked_options, slip_in_cl
from fftcls.engine.simple_hypotheses import BAND_SIGMAS, Tails
from fftcls.errors import InputWarning
from fftcls.inference.calculation import Calculation
from fftcls.inference.upper_limits import UpperLimits
from fftcls.lazy import Lazy
from fftcls.model.model import Model, as_model
from fftcls.model.parts import ChannelParts
from fftcls.results.band import MEDIAN
from fftcls.results.point_results import (
    Band,
    DiscoveryResult,
    ExpectedSignificance,
    HypotestResult,
    LimitResult,
)


class _BandWithErrors(NamedTuple):
    values: Band
    errors: Band


def hypotest(
    model: Model | ChannelParts,
    mu: float = 1.0,
    *,
    method: str = "profile",
    rtol: float | None = None,
    toys: int | None = None,
    seed: int = 0,
    executor: Any = None,
    progress: bool | None = None,
) -> HypotestResult:
    """Test the signal strength `mu` against background only, with CLs = CLs+b / CLb.

    The observed outcome, and all that tie with it, count in both tails.

    Parameters
    ----------
    method
        "frequentist" gives the result of LHC-style toys. "profile" approximates that, in
        milliseconds. "hybrid" averages over priors, as at LEP, and "asymptotic" uses the formulae
        of Cowan, Cranmer, Gross and Vitells.
    rtol
        The relative numerical error to aim for: by default 0.02 for "frequentist", and 1e-3 for
        the others. A result that falls short warns.
    toys
        Cross-check the method with this many plain toys for each hypothesis.
    seed
        For all toys, and for the draws of "hybrid".
    executor
        A `concurrent.futures` executor or a Dask client, which fits the toys. The result is the
        same without it.
    progress
        Whether a bar counts the fits of toys. By default it does, if someone can see it.

    Examples
    --------
    >>> import fftcls
    >>> test = fftcls.hypotest(fftcls.Channel(signal=[3.0], background=[1.5], data=[0]))
    >>> round(test.cls, 4)  # exp(-3)
    0.0498
    """
    options = checked_options(method, rtol, toys, seed)
    return _tested(Calculation(as_model(model), options, executor, progress), checked_mu(mu), None)


def hypotests(
    models: Iterable[Model | ChannelParts],
    mu: float = 1.0,
    *,
    method: str = "profile",
    rtol: float | None = None,
    toys: int | None = None,
    seed: int = 0,
    progress: bool | None = False,
) -> list[HypotestResult]:
    """`hypotest` for each model, sharing the work where they are alike."""
    from fftcls.calculators.exact_batch import observed_together

    options, mu = checked_options(method, rtol, toys, seed), checked_mu(mu)
    calculations = [Calculation(as_model(model), options, None, progress) for model in models]
    known: Sequence[Tails | None] = [None] * len(calculations)
    if method in ("profile", "hybrid") and not toys:
        known = observed_together([each.likelihood for each in calculations], mu, options.rtol)
    return [_tested(each, mu, tails) for each, tails in zip(calculations, known, strict=True)]


def _tested(calculation: Calculation, mu: float, tails: Tails | None) -> HypotestResult:
    """`tails` are the observed ones, if they are known already."""
    calculator = Lazy(calculation.calculator)
    test = Lazy(lambda: calculator.get().test(mu))

    def expected_band() -> _BandWithErrors:
        edges = [test.get().expected(index) for index in range(len(BAND_SIGMAS))]
        calculation.check_error("expected CLs", max(edge.rel_error for edge in edges))
        calculation.check_test(calculator.get(), test.get(), mu)
        return _in_order([(math.exp(edge.log_cls), edge.rel_error) for edge in edges])

    def p0() -> float | None:
        if tails is None:
            return None
        calculation.check_whole_counts()
        if not calculation.is_frequentist:
            return math.exp(tails.log_p0)
        log_p0, error = cast(Any, calculator.get()).p0  # from toys of its own
        calculation.check_error("p0", error)
        return math.exp(log_p0)

    band = Lazy(expected_band)
    if tails is None and not calculation.is_blind:
        tails = test.get().observed()
        calculation.check_error("CLs", tails.rel_error)
        calculation.check_test(calculator.get(), test.get(), mu)
    return HypotestResult(
        mu=mu,
        cls=None if tails is None else math.exp(tails.log_cls),
        clsb=None if tails is None else math.exp(tails.log_clsb),
        clb=None if tails is None else math.exp(tails.log_clb),
        p0=Lazy(p0),
        q_obs=None if tails is None else tails.q,
        rel_error=max(band.get().errors) if tails is None else tails.rel_error,
        _cls_expected=Lazy(lambda: band.get().values),
        _cls_expected_error=Lazy(lambda: band.get().errors),
        **calculation.common_fields(test.get, mu=mu),
    )


def upper_limit(
    model: Model | ChannelParts,
    cl: float = 0.95,
    *,
    method: str = "profile",
    rtol: float | None = None,
    toys: int | None = None,
    seed: int = 0,
    executor: Any = None,
    progress: bool | None = None,
) -> LimitResult:
    """The signal strength at which CLs falls to `1 - cl`. The keywords are those of `hypotest`.

    A limit that does not exist, at the data or at an edge of the band, is infinite and warns.

    Examples
    --------
    >>> import fftcls
    >>> limit = fftcls.upper_limit(fftcls.Channel(signal=[1.0], background=[0.0], data=[0]))
    >>> round(limit.observed, 2)  # -ln(0.05)
    3.0
    """
    options, cl = checked_options(method, rtol, toys, seed), checked_cl(cl)
    calculation = Calculation(as_model(model), options, executor, progress)
    if slip := slip_in_cl(cl):
        calculation.warn(slip, InputWarning)
    limits = UpperLimits(calculation, cl)
    observed = None if calculation.is_blind else limits.observed
    shown = observed or limits.band[MEDIAN]
    band = Lazy(lambda: _in_order([(edge.mu, edge.rel_error) for edge in limits.band]))
    errors = [observed.rel_error] if observed else band.get().errors
    return LimitResult(
        cl=cl,
        observed=observed.mu if observed else None,
        q_obs=limits.statistic_at(observed) if observed else None,
        rel_error=max(error for error in errors if not math.isnan(error)),
        _expected=Lazy(lambda: band.get().values),
        _expected_error=Lazy(lambda: band.get().errors),
        _curve=Lazy(limits.curve),
        **calculation.common_fields(lambda: limits.test_at(shown), cl=cl),
    )


def discovery(
    model: Model | ChannelParts,
    mu: float = 1.0,
    *,
    method: str = "profile",
    rtol: float | None = None,
    toys: int | None = None,
    seed: int = 0,
    executor: Any = None,
    progress: bool | None = None,
) -> DiscoveryResult:
    """The local p0 of background only, and the significance to expect of a signal of strength `mu`.

    The test statistic is the likelihood ratio at the best-fit signal strength, or with "hybrid"
    at 1. The keywords are those of `hypotest`.

    Examples
    --------
    >>> import fftcls
    >>> excess = fftcls.discovery(fftcls.Channel(signal=[5.0], background=[1.0], data=[6]))
    >>> round(excess.p0, 6), round(excess.mu_hat, 3)  # P(n >= 6) for a mean of 1
    (0.000594, 1.0)
    """
    options, mu = checked_options(method, rtol, toys, seed), checked_mu(mu)
    calculation = Calculation(as_model(model), options, executor, progress)
    calculator = calculation.calculator()

    def expected_significance() -> tuple[ExpectedSignificance, float]:
        found, error = calculator.expected_significance(mu)
        calculation.check_error("expected significance", error)
        return found, error

    expected = Lazy(expected_significance)
    excess = None if calculation.is_blind else calculator.excess()
    test = excess.test if excess else getattr(calculator, "discovery_test", calculator.test)(mu)
    if excess:
        calculation.check_whole_counts()
        calculation.check_error("p0", excess.rel_error)
    rel_error = excess.rel_error if excess else expected.get()[1]
    calculation.check_test(calculator, test, excess.mu_hat if excess else 0.0)
    return DiscoveryResult(
        mu=mu,
        p0=math.exp(excess.log_p0) if excess else None,
        significance=0.0 - float(ndtri_exp(excess.log_p0)) if excess else None,
        mu_hat=excess.mu_hat if excess else None,
        q_obs=excess.q if excess else None,
        rel_error=rel_error,
        _expected_significance=Lazy(lambda: expected.get()[0]),
        **calculation.common_fields(lambda: test, mu=mu),
    )


def _in_order(edges: list[tuple[float, float]]) -> _BandWithErrors:
    """Edges that coincide may have come out in either order, within their errors."""
    known = iter(sorted(edge for edge in edges if not math.isnan(edge[0])))
    values, errors = zip(*(e if math.isnan(e[0]) else next(known) for e in edges), strict=True)
    return _BandWithErrors(cast(Band, values), cast(Band, errors))
