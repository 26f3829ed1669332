"""Choose how to hold a distribution: as a Fourier series, enumerated, or in layers of both.

The series of the paper converges quickly if many outcomes contribute. With few events or few bins
it does not: a single outcome of probability p keeps |phi| near p at all frequencies. So, in order:

1. If a normal term damps phi early enough, a short series is exact.
2. If there are few outcomes, all are enumerated. Two halves of the bins are enumerated apart and
   convolved, which takes the square root of the work.
3. At first, a plain series is tried.
4. If the weights fall into a few groups of nearly equal ones, the outcomes form `clusters`.
5. Otherwise the heaviest outcomes, of values v_j and probabilities p_j, are enumerated. The series
   holds only the light rest:  phi_light(t) = phi(t) - sum_j p_j exp(i t v_j).

`negligible` is the probability that each step may leave out. It is counted in the error.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from fftcls.arrays import Floats, Mask
from fftcls.engine.clusters import Clusters, nearly_equal_weights
from fftcls.engine.composite import Adaptive, Convolution, Displaced, Mixture, Normal
from fftcls.engine.compound_poisson import CompoundPoisson, with_exact_ratios
from fftcls.engine.discrete import Discrete
from fftcls.engine.distribution import MOST_NUMBERS, Distribution
from fftcls.engine.effort import FIRST_EFFORT, LAYERED_EFFORTS, SHORT_SERIES, Effort
from fftcls.engine.enumeration import (
    Outcomes,
    Pruning,
    entropies,
    enumerate_outcomes,
    log_outcome_count,
)
from fftcls.engine.floating_point import ROUND_OFF
from fftcls.engine.fourier_series import (
    FourierSeries,
    HiddenErrors,
    Window,
    fourier_coefficients,
    padded_window,
)
from fftcls.engine.per_row import PerRow, row_sum, smaller
from fftcls.engine.recurrences import errors_beyond_series, extrapolated_error
from fftcls.engine.transform import LARGEST_TOTAL_SUBTRACTED, fourier_sums

# Derived from double precision. The first two are fractions of the range of values.
_TIE_DISTANCE = 1e-13  # the round-off of a sum of many weights
_SMALLEST_WEIGHT = 1e-9  # well clear of that; a smaller one needs a layer of its own
_NEGLIGIBLE_DISPLACEMENT = 1e-12  # the smallest rtol
# Derived: with this many frequencies for each sigma in the period, the normal term has damped phi
# by exp(-2 pi^2) = 3e-9 where the taper begins.
_FREQUENCIES_PER_SIGMA = 2

# Calibrated, for speed and memory.
_SHORTEST_SERIES = 2**5
_LONGEST_SERIES_OF_A_CLUSTER = 2**13  # if that is not enough, its heavy outcomes are to blame
_ROWS_WORTH_SHORTENING = 64
_MOST_BINS_ENUMERATED = 40
_MOST_COUNTS_ENUMERATED = 2**21  # of a single bin, which needs no sorting
_MOST_IN_ONE_LIST, _MOST_IN_ONE_LIST_IF_RARE = 300, 1000  # outcomes; if no bin expects an event
_CLUSTER_WAVELENGTHS = 2  # the widest cluster, as a standard deviation
_NOTHING_LEFT = 1e-30  # keeps the light part's share of the probability above 0
# Calibrated, in units of the negligible probability.
_MOST_LOST = 30  # by a complete enumeration
_LEAST_HEAVIEST_OUTCOME = 3  # below this, taking outcomes out of the series gains nothing
_LIGHTEST_HEAVY_OUTCOME = 0.1
_CLUSTER_TOLERANCE = 20
_MOST_TAPERED = 5


def build_distribution(
    total: CompoundPoisson, slopes: Floats, negligible: float, effort: Effort
) -> Distribution:
    """The distribution of a sum without a shift."""
    if len(total.weights) > 1:  # unrelated problems, done together because they are smooth
        return _series(total, slopes, negligible, effort)
    if total.sigma and not total.bins:
        return Normal(total.sigma, slopes, negligible)
    if not total.sigma and not np.count_nonzero(total.rates):
        certain = Outcomes(np.array([total.without_events()]), np.ones((len(slopes), 1)), lost=0.0)
        return Discrete(certain, slopes, tie_distance=0.0)
    effort = _adjusted(effort, total.bins, rows=len(slopes))
    if total.sigma:
        window = padded_window(total, negligible)
        needed = _FREQUENCIES_PER_SIGMA * window.period / total.sigma
        if needed <= max(effort.frequencies, SHORT_SERIES):
            frequencies = 1 << math.ceil(math.log2(max(needed, _SHORTEST_SERIES)))
            effort = effort._replace(frequencies=frequencies)
            return _series(total, slopes, negligible, effort, window)
    if total.bins <= _MOST_BINS_ENUMERATED:
        enumerated = _enumerated(total, slopes, negligible, effort)
        if enumerated is not None:
            return enumerated
    if FIRST_EFFORT.frequencies < effort.frequencies <= _LONGEST_SERIES_OF_A_CLUSTER:
        clusters = _clusters(total, slopes, negligible, effort)
        if clusters is not None:
            return clusters
    if effort.heavy:
        return _layered(total, slopes, negligible, effort)
    return _series(total, slopes, negligible, effort)


def smoothed_series(
    total: CompoundPoisson,
    slopes: Floats,
    negligible: float,
    effort: Effort,
    window: Window | None = None,
) -> FourierSeries:
    """A plain series, for an estimate. Its error is not worked out, but given as 1."""
    window = window or padded_window(total, negligible)
    coefficients = fourier_coefficients(total, window, effort.frequencies)
    return FourierSeries(coefficients, window, slopes, HiddenErrors(0.0, 0.0, floor=1.0))


def is_too_many_to_enumerate(rates: Floats) -> Mask:
    """For each row, whether even two halves have too many outcomes for the first attempt."""
    return log_outcome_count(rates) > 2 * math.log(FIRST_EFFORT.enumerated)


def _adjusted(effort: Effort, bins: int, rows: int) -> Effort:
    """A single bin may have more outcomes, and many rows must have fewer."""
    if bins == 1 and effort != FIRST_EFFORT:
        effort = effort._replace(enumerated=_MOST_COUNTS_ENUMERATED)
    most = MOST_NUMBERS // (4 * rows)
    if most < effort.enumerated:
        effort = effort._replace(enumerated=most, heavy=min(effort.heavy, most))
    return effort


def _series(
    total: CompoundPoisson,
    slopes: Floats,
    negligible: float,
    effort: Effort,
    window: Window | None = None,
) -> FourierSeries:
    window = window or padded_window(total, negligible)
    count = effort.frequencies
    if len(total.weights) == 1 and len(total.rates) >= _ROWS_WORTH_SHORTENING:
        count = _frequencies_needed(total, window, negligible, count)
    coefficients = fourier_coefficients(total, window, count)
    recurrences, lattice = errors_beyond_series(
        total, window.period, coefficients, negligible, effort
    )
    hidden = HiddenErrors(recurrences, lattice, error_floor(total, negligible))
    return FourierSeries(coefficients, window, slopes, hidden)


def _frequencies_needed(
    total: CompoundPoisson, window: Window, negligible: float, most: int
) -> int:
    """Up to `most`, for rows that share their weights. With many events phi dies away early.

    No row has a larger |phi| than the lowest rates give. What is left out of it adds less than
    `negligible` to a tail. What is tapered shows in the error estimate, and is kept small.
    """
    lowest = total._replace(rates=total.rates.min(axis=0, keepdims=True))
    magnitudes = np.abs(fourier_coefficients(lowest, window, most)[0])
    count, in_a_tail = most, magnitudes / np.maximum(np.arange(most), 1)
    while (half := count // 2) >= _SHORTEST_SERIES:
        left_out, tapered = in_a_tail[half:].sum(), in_a_tail[half // 2 :].sum()
        if not (left_out < negligible and tapered < _MOST_TAPERED * negligible):
            break
        count = half
    return count


def error_floor(total: CompoundPoisson, negligible: float) -> PerRow:
    """What lies outside the window, and the round-off in the exponent of phi."""
    events = smaller(row_sum(total.rates), LARGEST_TOTAL_SUBTRACTED)
    return 3 * negligible + ROUND_OFF + ROUND_OFF * events


def _enumerated(
    total: CompoundPoisson, slopes: Floats, negligible: float, effort: Effort
) -> Distribution | None:
    """All outcomes. None if there are too many, or if round-off would blur them."""
    groups = _groups_to_enumerate(total, effort)
    if not groups:
        return None
    extent = _extent(total, negligible)
    if np.abs(total.weights).min() < _SMALLEST_WEIGHT * extent:
        return None
    total, displacement = with_exact_ratios(total)
    pruning = _pruning_of_all(extent, negligible, effort)
    parts = []
    for bins in groups:
        outcomes = enumerate_outcomes(total.part(bins), pruning)
        if outcomes is None:
            return None
        parts.append(Discrete(outcomes, slopes, pruning.tie_distance))
    whole: Distribution = parts[0]
    if total.sigma:
        whole = Convolution(parts[0], Normal(total.sigma, slopes, negligible))
    elif len(parts) == 2:
        whole = Convolution(parts[0], parts[1])
    return _displaced(whole, slopes, displacement)


def _clusters(
    total: CompoundPoisson, slopes: Floats, negligible: float, effort: Effort
) -> Distribution | None:
    """None unless the weights fall into a few groups of nearly equal ones."""
    if total.sigma or len(slopes) > 1 or nearly_equal_weights(total, slopes, effort) is None:
        return None
    total, displacement = with_exact_ratios(total)
    groups, extent = nearly_equal_weights(total, slopes, effort), _extent(total, negligible)
    if groups is None or np.abs(total.weights).min() < _SMALLEST_WEIGHT * extent:
        return None
    pruning = _pruning_of_all(extent, negligible, effort)
    return _displaced(Clusters(groups, slopes, negligible, effort, pruning), slopes, displacement)


def _extent(total: CompoundPoisson, negligible: float) -> float:
    """The size of the values and of their differences, which sets their round-off."""
    low, high = total.bounds(negligible)
    return float(max(-low, high, high - low))


def _pruning_of_all(extent: float, negligible: float, effort: Effort) -> Pruning:
    """For an enumeration that must keep all but a negligible part."""
    return Pruning(
        least_probability=negligible / effort.enumerated,
        most_outcomes=2 * effort.enumerated,
        tie_distance=_TIE_DISTANCE * extent,
        most_lost=_MOST_LOST * negligible,
    )


def _groups_to_enumerate(total: CompoundPoisson, effort: Effort) -> list[Mask]:
    """All bins, or two halves of them if that is cheaper. Empty if there are too many outcomes."""
    rates = total.rates.mean(axis=0)
    log_count, log_most = float(log_outcome_count(rates)), math.log(effort.enumerated)
    if log_count > 2 * log_most:
        return []
    can_split = total.bins > 1 and not total.sigma  # else the normal term is the other half
    is_rare = len(total.rates) == 1 and rates.max() <= 1
    most_in_one_list = _MOST_IN_ONE_LIST_IF_RARE if is_rare else _MOST_IN_ONE_LIST
    if not (can_split and log_count > math.log(most_in_one_list)):
        return [] if log_count > log_most else [np.ones(total.bins, bool)]
    halves = _balanced_halves(entropies(rates))
    return [] if any(log_outcome_count(rates[half]) > log_most for half in halves) else halves


def _balanced_halves(sizes: Floats) -> list[Mask]:
    """From the largest down, each bin goes to the half that has less so far."""
    loads, in_second = [0.0, 0.0], np.zeros(len(sizes), bool)
    for i in np.argsort(-sizes):
        in_second[i] = side = loads[1] < loads[0]
        loads[side] += float(sizes[i])
    return [in_second, ~in_second]


def _displaced(distribution: Distribution, slopes: Floats, displacement: float) -> Distribution:
    if displacement > _NEGLIGIBLE_DISPLACEMENT:
        return Displaced(distribution, slopes, displacement)
    return distribution


def _layered(
    total: CompoundPoisson, slopes: Floats, negligible: float, effort: Effort
) -> Distribution:
    """Enumerate the heavy outcomes of the large weights, and leave the light ones to a series.

    Weights too small for the series to resolve spread each heavy outcome into a cluster. That
    is a problem of the same kind on a finer scale.
    """
    total, displacement = with_exact_ratios(total)
    window = padded_window(total, negligible)
    small, large = _split_by_weight(total, wavelength=window.period / effort.frequencies)
    pruning = Pruning(
        least_probability=_LIGHTEST_HEAVY_OUTCOME * negligible,
        most_outcomes=effort.heavy,
        tie_distance=_TIE_DISTANCE * (window.period + abs(window.start)),
        least_peak=_LEAST_HEAVIEST_OUTCOME * negligible,
    )
    outcomes = enumerate_outcomes(large, pruning) if large.bins else None
    if outcomes is None:
        return _series(total, slopes, negligible, effort, window)

    # Nothing is lost, since the series holds the other outcomes.
    centres = Discrete(outcomes._replace(lost=0.0), slopes, pruning.tie_distance)
    heavy: Distribution = centres
    if small.bins or small.sigma:
        heavy = Convolution(centres, _cluster(small, slopes, negligible, effort))
    light = _light_part(total, small, large, outcomes, window, slopes, negligible, effort)
    return _displaced(Mixture(heavy, light), slopes, displacement)


def _split_by_weight(
    total: CompoundPoisson, wavelength: float
) -> tuple[CompoundPoisson, CompoundPoisson]:
    """The bins that a series cannot resolve even together, with the normal term; and the rest."""
    sizes = np.abs(total.weights[0])
    order = np.argsort(sizes)
    variance = np.cumsum((total.rates.mean(axis=0) * sizes**2)[order])
    unresolved = (variance < (_CLUSTER_WAVELENGTHS * wavelength) ** 2) & (sizes[order] < wavelength)
    split = int(np.count_nonzero(unresolved))
    return total.part(order[:split], total.sigma), total.part(order[split:])


def _light_part(
    total: CompoundPoisson,
    small: CompoundPoisson,
    large: CompoundPoisson,
    heavy: Outcomes,
    window: Window,
    slopes: Floats,
    negligible: float,
    effort: Effort,
) -> FourierSeries:
    """The series of `total` = `small` + `large`, less the `heavy` outcomes of `large`."""
    period, count = window.period, effort.frequencies
    heavy_probability = heavy.probabilities.sum(axis=1, keepdims=True)
    angles = heavy.values[None] * (2 * math.pi / period)
    of_heavy = fourier_sums(heavy.probabilities, angles, count) + heavy_probability
    if not small.bins:  # all rows are alike
        small = small._replace(rates=small.rates[:1])
    of_small = fourier_coefficients(small, window, count)
    of_total = fourier_coefficients(large, Window(0.0, period), count) * of_small
    of_light = of_total - of_heavy * of_small

    light_probability = np.abs(1 - heavy_probability[:, 0])
    negligible_share = negligible / float(light_probability.max() + _NOTHING_LEFT)
    recurrences, lattice = errors_beyond_series(total, period, of_light, negligible_share, effort)
    # Recurrences matter only where they stand out from the level that the heavy outcomes explain.
    explained = 2 * float(np.mean(extrapolated_error(of_total) ** 2))
    unexplained = np.sqrt(light_probability * np.maximum(recurrences**2 - explained, 0.0))
    hidden = HiddenErrors(
        recurrences=extrapolated_error(of_light) + unexplained,
        lattice=lattice,
        floor=error_floor(total, negligible),
    )
    return FourierSeries(of_light, window, slopes, hidden)


def _cluster(
    small: CompoundPoisson, slopes: Floats, negligible: float, limit: Effort
) -> Distribution:
    """The distribution within a cluster, built finely only if a likely one lies at the point."""
    rough = build_distribution(small, slopes, negligible, FIRST_EFFORT)
    if not isinstance(rough, FourierSeries):
        return rough
    efforts = [each for each in LAYERED_EFFORTS if each.frequencies < limit.frequencies] or [limit]
    finer = [partial(build_distribution, small, slopes, negligible, effort) for effort in efforts]
    return Adaptive(rough, finer, _CLUSTER_TOLERANCE * negligible, continuous=bool(small.sigma))
