"""The lower edges of the band of `profile`, where a deficit changes what the statistic weighs.

Measurements of the background count in the profile likelihood ratio in proportion to the events
that were seen, and not at all without events. So the linear statistic for an edge is taken at a
dataset that lies there:

1. Scale each bin's background by exp(c w), with w its weight in T, and move the measurements
   likewise, with c such that T lies 1 or 2 standard deviations low. If seeing no event at
   all is likelier than that, take no events: nothing has a larger q-tilde.
2. Fit that mean dataset at 0 and at mu. T is the log-likelihood ratio of those two fits. A bin
   that both leave on its floor keeps the weight of step 1.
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
from fftcls.fitting.newton import TOLERANCE
from fftcls.fitting.profile_likelihood import ProfileLikelihood
from fftcls.likelihood.compiled import Likelihood
from fftcls.likelihood.terms import NO_YIELD

# An event with this weight is never at a lower edge, which holds for any large value.
LARGEST_WEIGHT = 30.0

# Chosen. If T has a normal term this wide, the fits of step 2 may leave an error, which is counted.
_WIDE_NORMAL_TERM = 0.1
_SHARE_FOR_FITS, _LOOSEST_RTOL = 0.1, 1e-3  # of rtol, or of this one if that is less
_FIT_SAFETY = 10.0  # calibrated: that error over their tolerance, for flat valleys
_NO_RATE = 1e-6  # chosen: above Combine's floors, and what smoothed fits leave of an empty bin


def lower_edges(
    fits: ProfileLikelihood,
    asimov: ProfileLikelihood,
    mu: float,
    deficits: Sequence[float],
    rtol: float,
) -> list[Tails]:
    """The tails so many sigmas below the median. `asimov` has the fits to background only."""
    likelihood = fits.likelihood
    thetas = np.array([fits.at(0.0).theta, asimov.at(mu).theta, fits.at(mu).theta])
    widths = likelihood.sigma(thetas[1])
    # The fit at 0 is split at mu too, to see where the signal would be.
    yields, signals = likelihood.split(mu, thetas)
    yields[1:] += signals[1:]
    rows = _hypotheses(likelihood, yields, thetas, widths)
    background, in_asimov, with_signal = (_row(rows, index) for index in range(3))
    origin = Toys(np.rint(background.rates)[None], background.means[None])
    at_median = median_statistic(background, in_asimov, with_signal, origin)

    of_median = at_median.distribution(background)
    empty = [_without_events(background, signals[0], sigmas) for sigmas in deficits]
    datasets = [
        dataset or at_median.tilted(background, tilt_to_depth(of_median, -sigmas).tilt)
        for dataset, sigmas in zip(empty, deficits, strict=True)
    ]
    # Where outcomes may tie, the noise of a rough fit would decide between them.
    is_smooth = of_median.sigma > _WIDE_NORMAL_TERM and not any(empty)
    of_fits = _SHARE_FOR_FITS * min(rtol, _LOOSEST_RTOL) * is_smooth
    refitted = _refitted(likelihood, datasets, mu, thetas[:2], at_median, of_fits)

    edges = []
    for statistic, sigmas in zip((each or at_median for each in refitted), deficits, strict=True):
        sums = statistic.distribution(background), statistic.distribution(with_signal)
        level = float(ndtr(-sigmas))
        edge = _damped_tails(*sums, level, rtol - of_fits) or _tails(*sums, level, rtol - of_fits)
        edges.append(edge._replace(rel_error=edge.rel_error + of_fits))
    return edges


def _refitted(
    likelihood: Likelihood,
    datasets: list[Hypothesis],
    mu: float,
    known: Floats,
    at_median: LinearStatistic,
    error: float,
) -> list[LinearStatistic | None]:
    """Step 2 for the means of `datasets`, from the `known` fits at 0 and mu. None if it fails."""
    # All fits are one batch: each dataset at 0, and then each at mu.
    count, twice = len(datasets), datasets * 2
    mus, starts = np.array([0.0] * count + [mu] * count), known.repeat(count, axis=0)
    data = Toys(np.array([each.rates for each in twice]), np.array([each.means for each in twice]))
    fitter = Fitter(likelihood, data.as_dataset(likelihood))
    fitted = fitter.fit_many(mus, starts, tolerance=max(error / _FIT_SAFETY, TOLERANCE))
    thetas = np.where(fitted.converged[:, None], fitted.theta, starts)
    rows = _hypotheses(likelihood, likelihood.yields(mus, thetas), thetas, datasets[0].sigma_up)
    at_zero, at_mu, origin = _row(rows, np.s_[:count]), _row(rows, np.s_[count:]), at_median.anchor
    found = log_ratio_statistic(at_zero, at_mu, origin, where_empty=at_median.weights)
    return [
        LinearStatistic(found.weights[row], found.slopes[row], origin, 0.0)
        if fitted.converged[row] and fitted.converged[row + count]
        else None
        for row in range(count)
    ]


def _hypotheses(
    likelihood: Likelihood, yields: Floats, thetas: Floats, widths: Floats
) -> Hypothesis:
    """With a row for each of `thetas`."""
    rates = np.where(likelihood.exposure > 0, likelihood.exposure * yields, 0.0)
    if len(poisson := likelihood.poisson):
        rates = np.hstack([rates, thetas[:, poisson] * likelihood.poisson_scale])
    # A fit ends at a yield of 0 up to rounding.
    return Hypothesis(np.maximum(rates, 0.0), thetas[:, likelihood.normal], widths, widths)


def _row(rows: Hypothesis, index: int | slice) -> Hypothesis:
    return Hypothesis(rows.rates[index], rows.means[index], rows.sigma_down, rows.sigma_up)


def _without_events(background: Hypothesis, signal: Floats, sigmas: float) -> Hypothesis | None:
    """The dataset of step 1, if it is the one with no event where there is signal."""
    events = float(background.rates[: len(signal)] @ (signal > 0))
    if math.exp(-events) < ndtr(-sigmas) or (signal < 0).any():
        return None
    rates = background.rates.copy()
    rates[: len(signal)] *= signal == 0
    return background._replace(rates=rates)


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
    of_background: CompoundPoisson, of_signal: CompoundPoisson, level: float, rtol: float
) -> Tails:
    """Step 3, for any distribution under background only."""
    distribution, of_signal = _merged(of_background), _merged(of_signal)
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


def median_statistic(
    background: Hypothesis, in_asimov: Hypothesis, with_signal: Hypothesis, origin: Toys
) -> LinearStatistic:
    """T of step 1. An event in a bin that only the toys with signal fill is sure to be signal."""
    only_signal = np.where(with_signal.rates > _NO_RATE, LARGEST_WEIGHT, 0.0)
    return log_ratio_statistic(background, in_asimov, origin, where_empty=only_signal)


def log_ratio_statistic(
    null: Hypothesis, other: Hypothesis, origin: Toys, where_empty: Floats | None = None
) -> LinearStatistic:
    """T between two hypotheses, or between rows of them.

    Where both fits leave a bin on its floor, their ratio is noise. The weight is `where_empty`.
    """
    change = beyond_noise(other.rates - null.rates, null.rates)
    with np.errstate(divide="ignore"):
        weights = np.log1p(np.maximum(change / (null.rates + NO_YIELD), -1.0))
    moves = (other.means - null.means) / null.sigma_up
    slopes = moves / null.sigma_up * (np.vecdot(moves, moves)[..., None] > FIT_NOISE**2)
    weights = np.minimum(np.maximum(weights, -LARGEST_WEIGHT), LARGEST_WEIGHT)
    if where_empty is not None:
        weights = np.where(null.rates + other.rates < _NO_RATE, where_empty, weights)
    return LinearStatistic(weights, slopes, origin, 0.0)


def _merged(total: CompoundPoisson) -> CompoundPoisson:
    """With one term for all bins of equal weight, so that their outcomes tie."""
    order, first = equal_groups(total.weights[0])
    if len(first) == len(order):
        return total
    rates, origin = (np.add.reduceat(each[:, order], first, axis=1) for each in total[1:3])
    return total._replace(weights=total.weights[:, order[first]], rates=rates, origin=origin)
