"""The lower edges of the band of `profile`, where a deficit changes what the statistic weighs.

Measurements of the background count in the profile likelihood ratio in proportion to the events
that were seen, and not at all without events. So the linear statistic for an edge is taken at a
dataset that lies there:

1. Scale each bin's background by exp(c w), with w its weight in T, and move the measurements
   likewise, with c such that T lies 1 or 2 standard deviations low. If seeing no event at
   all is likelier than that, take no events: nothing has a larger q-tilde.
2. Fit that mean dataset at 0 and at mu. T is the log-likelihood ratio of those two fits.
3. Find the quantile t of T under background only. Then CLs = P(T <= t | mu) / P(T <= t | 0).

The probabilities are those of LHC-style toys, with the nuisance parameters fitted to the data.
That matters after an excess, which those fits feel and the deficit does not.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from fftcls.arrays import Floats
from fftcls.calculators.frequentist.linear_statistic import LinearStatistic
from fftcls.calculators.profile.fitted_hypotheses import FIT_NOISE, beyond_noise
from fftcls.calculators.pseudo_experiments.hypotheses import Hypothesis, Toys
from fftcls.engine.compound_poisson import CompoundPoisson, equal_groups
from fftcls.engine.crossing import Wanted, find_crossings
from fftcls.engine.damped_series import damped_series
from fftcls.engine.simple_hypotheses import BOTH, Tails
from fftcls.engine.tails import Tilted
from fftcls.engine.tilt import saddle_point, tilt_to_depth
from fftcls.fitting.fitter import Fitter
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.terms import NO_YIELD

# An event with this weight is never at a lower edge, which holds for any large value.
LARGEST_WEIGHT = 30.0


def lower_edges(
    fits: ProfileLikelihood,
    asimov: ProfileLikelihood,
    mu: float,
    deficits: Sequence[float],
    rtol: float,
) -> list[Tails]:
    """The tails so many sigmas below the median. `asimov` has the fits to background only."""
    likelihood = fits.likelihood
    null, tested = fits.at(0.0).theta, asimov.at(mu).theta
    widths = likelihood.sigma(tested)

    def hypotheses(mus: Floats, thetas: Floats) -> list[Hypothesis]:
        expected = Toys.of(likelihood, likelihood.asimov(mus, thetas))  # type: ignore[arg-type]
        rates = np.maximum(expected.counts, 0.0)  # a fit ends at a yield of 0 up to rounding
        rows = zip(rates, expected.measurements, strict=True)
        return [Hypothesis(*row, widths, widths) for row in rows]

    background, in_asimov, with_signal = hypotheses(
        np.array([0.0, mu, mu]), np.array([null, tested, fits.at(mu).theta])
    )
    origin = Toys(np.rint(background.rates)[None], background.means[None])
    at_median = log_ratio_statistic(background, in_asimov, origin)
    signal = likelihood.split(mu, null)[1]
    datasets = [_deficit(at_median, background, signal, sigmas) for sigmas in deficits]

    # All fits are one batch: each dataset at 0, and then each at mu.
    count = len(deficits)
    mus, starts = np.repeat([0.0, mu], count), np.repeat([null, tested], count, axis=0)
    fitter = Fitter(likelihood, Toys.joined(datasets * 2).as_dataset(likelihood))
    refitted = fitter.fit_many(mus, starts)
    fitted = hypotheses(mus, np.where(refitted.converged[:, None], refitted.theta, starts))
    edges = []
    for row, sigmas in enumerate(deficits):
        statistic = at_median
        if refitted.converged[row::count].all():
            statistic = log_ratio_statistic(fitted[row], fitted[row + count], origin)
        sums = statistic.distribution(background), statistic.distribution(with_signal)
        level = float(ndtr(-sigmas))
        edges.append(_damped_tails(*sums, level, rtol) or _tails(*map(_merged, sums), level, rtol))
    return edges


def _deficit(
    statistic: LinearStatistic, background: Hypothesis, signal: Floats, sigmas: float
) -> Toys:
    """The mean dataset of step 1."""
    events = float(background.rates[: len(signal)] @ (signal > 0))
    if math.exp(-events) >= ndtr(-sigmas) and not (signal < 0).any():
        rates = background.rates.copy()
        rates[: len(signal)] *= signal == 0
        return background._replace(rates=rates).asimov()
    tilt = tilt_to_depth(statistic.distribution(background), -sigmas).tilt
    return statistic.tilted(background, tilt).asimov()


def _damped_tails(
    of_background: CompoundPoisson, of_signal: CompoundPoisson, level: float, rtol: float
) -> Tails | None:
    """Step 3 by the short way, if that is open and meets the tolerance."""
    if not (under_background := damped_series(of_background, 0.0, rtol)):
        return None
    t, clb, quantile_error = under_background.quantile(level)
    if not (under_signal := damped_series(of_signal, saddle_point(of_signal, t).item(), rtol)):
        return None
    found = under_signal.tails(t, 0.0)
    # CLs+b moves by more than CLb does, in about the ratio of their depths in standard deviations.
    sensitivity = math.sqrt(max(found.lower / math.log(level), 1.0))
    error = float(found.lower_rel_error) + quantile_error * sensitivity
    if not error <= rtol:
        return None
    return Tails(found.lower, math.log(clb), math.nan, error, math.nan, smooth=True)


def _tails(
    distribution: CompoundPoisson, of_signal: CompoundPoisson, level: float, rtol: float
) -> Tails:
    """Step 3, for any distribution under background only."""
    under_background = Tilted(distribution, np.zeros(1), BOTH, rtol)

    def crossing(scale: float) -> tuple[tuple[float, float], float]:
        found = find_crossings(under_background, np.array([level]), rtol, Wanted.RATIO, scale=scale)
        # At that very point, as CLs+b will be: an interpolated CLb would not cancel with it.
        log_clb = under_background.at_point(float(found.x[0]))[0].lower
        return (float(found.x[0]), float(log_clb)), float(found.rel_error[0])

    def quantile() -> tuple[tuple[float, float], float]:
        (t, log_clb), error = crossing(math.inf)
        if under_background.distribution.continuous and abs(log_clb - math.log(level)) > rtol:
            # A narrow normal term leaves steps in CLb, and t must lie on the one at the level.
            return crossing(distribution.sigma or math.inf)
        return (t, log_clb), error

    (t, log_clb), quantile_error = under_background.refined(quantile)
    under_signal = Tilted(of_signal, saddle_point(of_signal, t), np.zeros(1), rtol)

    def tail() -> tuple[float, float]:
        [found] = under_signal.at_point(t)
        return float(found.lower), float(found.lower_rel_error)

    log_clsb, tail_error = under_signal.refined(tail)
    return Tails(
        log_clsb,
        log_clb,
        math.nan,
        max(quantile_error, tail_error),
        math.nan,
        under_background.is_smooth,
    )


def log_ratio_statistic(null: Hypothesis, other: Hypothesis, origin: Toys) -> LinearStatistic:
    """T between two hypotheses, or between rows of them."""
    change = beyond_noise(other.rates - null.rates, null.rates)
    with np.errstate(divide="ignore"):
        weights = np.log1p(np.maximum(change / (null.rates + NO_YIELD), -1.0))
    moves = (other.means - null.means) / null.sigma_up
    slopes = moves / null.sigma_up * (np.linalg.norm(moves, axis=-1, keepdims=True) > FIT_NOISE)
    return LinearStatistic(np.clip(weights, -LARGEST_WEIGHT, LARGEST_WEIGHT), slopes, origin, 0.0)


def _merged(total: CompoundPoisson) -> CompoundPoisson:
    """With one term for all bins of equal weight, so that their outcomes tie."""
    order, first = equal_groups(total.weights[0])
    if len(first) == len(order):
        return total
    rates, origin = (np.add.reduceat(each[:, order], first, axis=1) for each in total[1:3])
    return total._replace(weights=total.weights[:, order[first]], rates=rates, origin=origin)
