"""The checks that the contents of every channel pass, whichever reader built it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakSet

import numpy as np

from fftcls.arrays import Floats, Mask
from fftcls.errors import InputError
from fftcls.histograms.binning import Axis, axis_of, name_bins
from fftcls.histograms.templates import Binning
from fftcls.model.counts import ALMOST_WHOLE, is_prediction, is_round_off, rounding_matters
from fftcls.model.findings import Finding, announce, report
from fftcls.model.nominal import nominal_template
from fftcls.model.parts import AnyChannel, ChannelParts, Morphing, UnbinnedParts, altered

_ASIMOV_REMEDY = "For Asimov data, use the model's asimov() or with_data(..., asimov=True)."
_FINITE: WeakSet[Morphing] = WeakSet()  # already checked: the points of a scan share most


def place_of(name: str, sources: Sequence[str] = ()) -> str:
    """How a message names a channel."""
    return f"{sources[0]}, channel {name!r}" if sources else f"channel {name!r}"


def binning_of(channel: ChannelParts) -> Binning:
    """The bins that a further template of this channel must have."""
    if channel.binning is not None:
        return channel.binning
    axes = tuple(axis_of(axis) for axis in channel.axes)
    return Binning(tuple(axis.size for axis in axes) or (channel.size,), axes, "the channel")


def bins_of(channel: ChannelParts, chosen: Mask) -> str:
    """How a message names some bins of a channel."""
    bins = np.flatnonzero(chosen)
    if isinstance(channel, UnbinnedParts):
        return channel._name_cells(bins)
    return name_bins(bins, binning_of(channel).axes)


def require_finite(values: Floats, place: str, axes: Sequence[Axis] = ()) -> None:
    finite = np.isfinite(values)
    if np.count_nonzero(finite) < finite.size:
        raise InputError(
            f"{place}, {name_bins(np.flatnonzero(~finite), axes)}: {values[~finite][0]} is not a "
            "finite number. Look for a division by zero or a bad weight where it was filled."
        )


def checked(
    channel: AnyChannel, *, clip: bool | None = False, norms: Sequence[float] | None = None
) -> AnyChannel:
    """Refuse contents that have no meaning, and note doubtful ones in the returned channel.

    `clip` is None where the reader has no such option.
    `norms` are the samples' nominal factors, where those are not all 1.
    """
    _check_finite(channel)
    channel = with_checked_data(channel, norms)
    if channel.floor is not None:
        return channel
    background = _total(channel, norms, of_signal=False)
    if _has_negative(background):
        return _without_negative_background(channel, background, clip)
    return channel


def with_checked_data(channel: AnyChannel, norms: Sequence[float] | None = None) -> AnyChannel:
    """Refuse negative counts, and treat fractional ones by the rules in `counts`."""
    data = channel.data
    if data is None or not np.count_nonzero(data != np.abs(np.rint(data))):
        return channel
    if _has_negative(data):
        raise InputError(
            f"{_place(channel)}, data, {bins_of(channel, data < 0)}: the count is "
            f"{data[data < 0][0]:g}. Give the observed events, with nothing subtracted."
        )
    return channel if channel.is_asimov else _with_fractional_data(channel, data, norms)


def exposure_of(channel: ChannelParts, data: Floats | None) -> Floats | None:
    """Drop the bins that have no background left, if they have neither signal nor data."""
    if channel.emptied is None:
        return None
    dropped = emptied_without_signal(channel)
    if data is not None:
        dropped &= data == 0
    return np.where(dropped, 0.0, 1.0) if dropped.any() else None


def emptied_without_signal(channel: ChannelParts) -> Mask:
    """The bins whose negative background was set to zero, and in which nothing else is expected."""
    if channel.emptied is None:
        return np.zeros(channel.size, dtype=bool)
    return channel.emptied & ~_has_signal(channel)


def _has_negative(values: Floats) -> bool:
    # For a few bins, signbit is several times as fast as a comparison. It is also true of -0.
    return bool(np.count_nonzero(np.signbit(values)) and values.min() < 0)


def _has_signal(channel: ChannelParts) -> Mask:
    found = np.zeros(channel.size, dtype=bool)
    for sample in channel.samples:
        if sample.is_signal:
            found |= sample.yields != 0
    return found


def _total(channel: ChannelParts, norms: Sequence[float] | None, *, of_signal: bool) -> Floats:
    total: Floats | None = None
    for index, sample in enumerate(channel.samples):
        if sample.is_signal == of_signal:
            yields = nominal_template(sample)
            yields = yields if norms is None else norms[index] * yields
            total = yields if total is None else total + yields
    return np.zeros(channel.size) if total is None else total


def _place(channel: ChannelParts) -> str:
    return place_of(channel.name, channel.sources)


def _check_finite(channel: ChannelParts) -> None:
    arrays: list[tuple[Floats | None, str, str | None]] = [(channel.data, "data", None)]
    for sample in channel.samples:
        arrays.append((sample.yields, "sample", sample.name))
        arrays.append((sample.variances, "variances of sample", sample.name))
        if sample.morphing is None or _is_finite(sample.morphing):
            continue
        for variation in sample.morphing.variations:
            what = f"variation {variation.parameter!r} of sample"
            arrays += (variation.down, what, sample.name), (variation.up, what, sample.name)
    for values, what, name in arrays:
        if values is not None and np.count_nonzero(np.isfinite(values)) < values.size:
            place = f"{_place(channel)}, {what}" + ("" if name is None else f" {name!r}")
            require_finite(values, place, binning_of(channel).axes)


def _is_finite(morphing: Morphing) -> bool:
    if morphing not in _FINITE:
        sides = [side for each in morphing.variations for side in (each.down, each.up)]
        if sides and not np.isfinite(np.concatenate(sides)).all():  # all at once: they are many
            return False
        _FINITE.add(morphing)
    return True


def _with_fractional_data(
    channel: AnyChannel, data: Floats, norms: Sequence[float] | None
) -> AnyChannel:
    whole = np.rint(data)
    round_off = is_round_off(data)
    if round_off.all():
        return altered(channel, data=whole)
    warnings = list(channel.warnings)

    def note(kind: str, bins: Mask, verdict: str) -> None:
        place = f"{_place(channel)}, data, {bins_of(channel, bins)}"
        detail = f"the count {data[bins][0]:.9g} is not a whole number. {verdict}"
        warnings.append(report(kind, place, detail, channel=channel.name, about_data=True))

    background, signal = (_total(channel, norms, of_signal=role) for role in (False, True))
    if is_prediction(data, background, signal):
        verdict = "The data equal a prediction, so they are used as they are, as Asimov data."
        note("Asimov data", ~round_off, verdict)
        return altered(channel, is_asimov=True, warnings=tuple(warnings))

    rounded = round_off | (np.abs(data - whole) <= ALMOST_WHOLE)
    counts = np.where(rounded, whole, data)
    if (doubtful := rounding_matters(data, counts, background) & ~round_off).any():
        verdict = f"It is within {ALMOST_WHOLE:g} of one, and is read as that. {_ASIMOV_REMEDY}"
        note("rounded counts", doubtful, verdict)
    if not rounded.all():
        verdict = "It is used as it is, which suits Asimov data; real data should be unweighted."
        note("fractional counts", ~rounded, verdict)
    return altered(channel, data=counts, warnings=tuple(warnings))


def _without_negative_background(
    channel: AnyChannel, total: Floats, clip: bool | None
) -> AnyChannel:
    """Set the background to zero where it is negative, if `clip` allows it or nothing is there."""
    negative = total < 0
    with_signal = negative & _has_signal(channel)
    without_signal = negative & ~with_signal
    with_data = without_signal & (False if channel.data is None else channel.data != 0)

    def finding(kind: str, bins: Mask, verdict: str, about_data: bool = False) -> Finding:
        first = int(np.argmax(bins))
        backgrounds = [sample for sample in channel.samples if not sample.is_signal]
        lowest = min(backgrounds, key=lambda sample: sample.yields[first])
        detail = (
            f"the total background is {total[first]:.3g} "
            f"(sample {lowest.name!r} has {lowest.yields[first]:.3g}){verdict}"
        )
        place = f"{_place(channel)}, {bins_of(channel, bins)}"
        return Finding.of(kind, place, detail, channel=channel.name, about_data=about_data)

    if (with_signal | with_data).any() and not clip:
        remedy = (
            "Merge bins or samples."
            if clip is None
            else "Rebin, or ask for clipping (clip=True, --clip), which sets the background of "
            "such bins to zero."
        )
        verdict = f", so ln(1 + s/b) is undefined. {remedy}"
        raise InputError(str(finding("refused", with_signal | with_data, verdict)))

    was_clipped = ". It was clipped to zero."
    was_dropped = ". With neither signal nor data there, it was dropped."
    findings = [finding("clipped", with_signal, was_clipped)] if with_signal.any() else []
    if with_data.any():  # here the data decide between clipping and dropping
        findings.append(finding("clipped", with_data, was_clipped, about_data=True))
        findings[-1].if_blind = (finding("dropped", without_signal, was_dropped),)
        if (rest := without_signal & ~with_data).any():
            findings.append(finding("dropped", rest, was_dropped, about_data=True))
    elif without_signal.any():
        findings.append(finding("dropped", without_signal, was_dropped))
    samples = tuple(
        sample if sample.is_signal else replace(sample, yields=np.where(negative, 0, sample.yields))
        for sample in channel.samples
    )
    warnings = (*channel.warnings, *map(announce, findings))
    channel = altered(channel, samples=samples, emptied=negative, warnings=warnings)
    return altered(channel, exposure=exposure_of(channel, channel.data))
