"""One channel of a card: its columns as samples, and its data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field

import numpy as np

from fftcls.arrays import Floats
from fftcls.errors import InputError, listed
from fftcls.histograms.binning import difference, name_bins
from fftcls.model.channel import NOTICEABLE_LOSS, Channel, channel_from_parts
from fftcls.model.findings import is_blinded, report
from fftcls.model.parts import Linear, LogNormal, Sample
from fftcls.model.shapes import COMBINE_FLOOR, ShapeTemplates, with_shapes
from fftcls.model.validation import require_finite
from fftcls.readers.datacard.card import Card, Entry, Nuisance, Row
from fftcls.readers.datacard.entries import warn_of_slips
from fftcls.readers.datacard.nuisances import factor_of, sideband_events
from fftcls.readers.datacard.shape_files import DATA, Histogram, Templates

# How far a number in the card may lie from its histogram's sum. All copied from Combine.
_RATE_TOLERANCE = 0.01  # relative, or in events below 1
_DATA_TOLERANCE, _NO_DATA_TOLERANCE = 0.005, 0.01  # relative; in events, for an observation of 0
_GMN_TOLERANCE = 0.05  # of the rate against the sideband's prediction, as for rates
_MORPHED_CLASSES = ("", "RooDataHist", "RooHistPdf")  # the first stands for TH1


@dataclass
class Effects:
    """All that acts on one column."""

    factors: list[LogNormal | Linear] = field(default_factory=list)
    shapes: list[tuple[Nuisance, Entry]] = field(default_factory=list)
    sidebands: list[tuple[Nuisance, Entry]] = field(default_factory=list)  # gmN lines


class ChannelReader:
    """Reads the nominal templates at once, since every channel needs the size of the largest."""

    def __init__(
        self, card: Card, name: str, name_in_model: str, in_use: Set[int], templates: Templates
    ) -> None:
        self.card, self.name, self.name_in_model = card, name, name_in_model
        self.templates, self.place = templates, f"{card.path}, channel {name!r}"
        self.columns = {p: index for p, index in card.by_channel[name].items() if index in in_use}
        self.has_data = card.observation_row is not None and not is_blinded(name_in_model)
        if is_blinded(name_in_model):
            templates.note_blind_data(name)
        processes = [*self.columns, *([DATA] if self.has_data else [])]
        self.lines = {process: templates.line_for(name, process) for process in processes}
        self.histograms = {
            process: templates.read(row, name, process)
            for process, row in self.lines.items()
            if row
        }
        dropped = self._drop_empty_templates()
        if all(card.columns[index].is_signal for index in self.columns.values()):
            empty = f" The templates of {listed(map(repr, dropped))} are empty." if dropped else ""
            card.rate_row.fail(
                f"channel {name!r} has no background with a rate other than 0.{empty} "
                "Give it one, however small, or remove the channel."
            )
        self.first = next(iter(self.histograms.values()), None)
        self.size = len(self.first.values) if self.first else 1
        self._check_binning()
        self.mc_stats = card.mc_stats.get(name)
        if self.mc_stats and not self.histograms.keys() & self.columns.keys():
            if self.mc_stats.row.words[0] != "*" or not card.shapes:
                message = "autoMCStats has no effect on a channel that has no histograms."
                card.warn("autoMCStats on counts", self.mc_stats.row, message, repr(name))
            self.mc_stats = None
        if self.mc_stats and any(each.roofit_class for each in self.histograms.values()):
            self.mc_stats.row.fail(
                f"channel {name!r} has shapes from a RooWorkspace, but autoMCStats is defined for "
                "TH1s only. Give its shapes as histograms, or leave the channel out of this line."
            )

    def channel(self, effects: Mapping[int, Effects], largest: int) -> Channel:
        """`largest` is the number of bins in the card's largest channel."""
        samples = [self._sample(index, effects[index], largest) for index in self.columns.values()]
        data = self._data()
        if self.histograms:
            self._warn_of_negative_bins()
            self._warn_of_flow_bins(samples)
            self._warn_of_unexplained_data(samples, data)
        axes = tuple(axis.to_hist() for axis in self.first.axes) if self.first else ()
        sources = (self.card.path,)
        return channel_from_parts(self.name_in_model, samples, data, axes=axes, sources=sources)

    def _warn(self, kind: str, within: str, message: str, *, about_data: bool = False) -> None:
        place = f"{self.place}, {within}" if within else self.place
        self.card.warnings.append(
            report(
                f"datacard: {kind}",
                place,
                message,
                channel=self.name_in_model,
                about_data=about_data,
            )
        )

    def _drop_empty_templates(self) -> list[str]:
        """A rate of -1 stands for the template's sum, and a column of rate 0 is dropped."""
        dropped = [
            process
            for process, index in self.columns.items()
            if self.card.columns[index].rate == -1
            and process in self.histograms
            and not self.histograms[process].values.any()
        ]
        for process in dropped:
            del self.columns[process], self.lines[process], self.histograms[process]
            message = (
                "its rate is -1 and its template is empty, so it is dropped, as for a rate of 0."
            )
            self._warn("empty template", f"process {process!r}", message)
        return dropped

    def _check_binning(self) -> None:
        if self.first is None:
            return
        shifted = []
        for process in self.lines:
            histogram = self.histograms.get(process)
            size = len(histogram.values) if histogram else 1
            if size != self.size:
                raise InputError(
                    f"{self.place}: {process!r} has {size} bins{'' if histogram else ' (FAKE)'}, "
                    f"but {next(iter(self.histograms))!r} has {self.size}. Give them the same bins."
                )
            if histogram and not _same_axes(histogram, self.first):
                shifted.append(process)
        for process in shifted:
            message = (
                f"its edges or labels differ from those of {next(iter(self.histograms))!r}. "
                "As in Combine, bins are matched by position."
            )
            self._warn("other edges", f"process {process!r}", message, about_data=process == DATA)

    def _sample(self, index: int, effects: Effects, largest: int) -> Sample:
        column = self.card.columns[index]
        place = f"{self.card.path}, {self.card.where(index)}"
        row, histogram = self.lines[column.process], self.histograms.get(column.process)
        factors = effects.factors
        shapes: list[ShapeTemplates] = []
        algorithms: set[str] = set()
        for line, entry in effects.shapes:
            if row and (shape := self._shape(row, index, line, entry)):
                shapes.append(shape)
                algorithms.add(line.kind.rstrip("U?"))
                if len(algorithms) > 1:
                    line.row.fail(
                        f"{self.card.where(index)} has both {' and '.join(sorted(algorithms))} "
                        "lines. Use one of these types for all its variations."
                    )
            elif "?" in line.kind:
                warn_of_slips(self.card, line, [entry])
                factors.append(factor_of(line, entry))
            else:
                message = "a shape has no effect on a column that has no histogram (FAKE)."
                self.card.warn("shape on counts", line.row, message, self.card.where(index))

        rate = self._rate(index, histogram, effects.sidebands)
        if histogram is not None and histogram.norm is not None:
            rate *= histogram.norm
        if histogram is None:
            yields = np.array([rate])
            return Sample(column.process, column.is_signal, yields, factors=tuple(factors))
        sample = Sample(
            column.process, column.is_signal, histogram.values, histogram.variances, tuple(factors)
        )
        return with_shapes(
            sample,
            shapes,
            place=place,
            logarithmic=any("shapeN" in algorithm for algorithm in algorithms),
            rate=rate,
            hist_mode=self.mc_stats.mode if self.mc_stats else None,
            floor_first=self.size < largest and not histogram.roofit_class,
        )

    def _shape(self, row: Row, index: int, line: Nuisance, entry: Entry) -> ShapeTemplates | None:
        process = self.card.columns[index].process
        where, nominal = (row, self.name, process), self.histograms[process]
        if "?" in line.kind and not self.templates.exists(*where, f"{entry.template}Up"):
            return None
        if entry.down is not None:
            line.row.fail(
                f"{self.card.where(index)} has templates for {line.name!r}, so its entry is a "
                "scale and cannot be a down/up pair. Give one number."
            )
        down, up = (self.templates.read(*where, entry.template + side) for side in ("Down", "Up"))
        if up.place == down.place:
            row.fail("the pattern for variations gives one name for Up and Down. Use $SYSTEMATIC.")
        if (kind := nominal.roofit_class) not in _MORPHED_CLASSES:
            line.row.fail(
                f"the shape of {self.card.where(index)} is a {kind}, which Combine interpolates in "
                f"a way that fftcls does not have. Give it and its {line.name!r} as histograms."
            )
        if {down.roofit_class, up.roofit_class} != {kind}:
            row.fail(f"{up.place} or its Down is of another class than the nominal shape.")
        totals = [float(h.values.sum()) for h in (nominal, down, up)]
        if not math.isfinite(sum(totals)):
            for histogram in (down, up):
                require_finite(histogram.values, histogram.place)
        if min(totals) > 0 and entry.value * math.log(max(totals) / min(totals)) > 200:
            line.row.fail(
                f"at the scale {entry.value:g}, one sigma of {line.name!r} changes "
                f"{self.card.where(index)} beyond all measure. Check the entry and the templates."
            )
        return ShapeTemplates(line.name, down.values, up.values, entry.value)

    def _rate(
        self, index: int, histogram: Histogram | None, sidebands: Sequence[tuple[Nuisance, Entry]]
    ) -> float:
        """The total that the sample's stored yields have."""
        rate, where = self.card.columns[index].rate, self.card.where(index)
        if histogram and histogram.norm is not None:
            if rate == -1:
                self.card.rate_row.fail(f"{where} is a density, which has no sum. Give its rate.")
        elif histogram:
            total = float(histogram.values.sum())
            if total == 0:
                raise InputError(f"{histogram.place} sums to zero. Give {where} the rate 0.")
            if rate == -1:
                rate = total
            elif rate and (
                abs(total - rate) > _RATE_TOLERANCE * max(1, abs(rate)) or total * rate < 0
            ):
                self.card.rate_row.fail(
                    f"{where} has the rate {rate:g}, but its template sums to {total:g} without "
                    "flow bins. Correct one, or write -1 to take the template's sum."
                )
        elif rate == -1:
            message = "it has no histogram, so its rate is minus one event."
            self.card.warn("rate of -1", self.card.rate_row, message, where)
        if not sidebands:
            return rate
        line, entry = sidebands[-1]
        if len(sidebands) > 1:
            line.row.fail(f"{where} has a second gmN line. Split it into two processes.")
        predicted = entry.value * line.arguments[0]
        if abs(predicted - rate) > max(_GMN_TOLERANCE * max(rate, 1), entry.value):
            line.row.fail(
                f"{line.arguments[0]:g} sideband events times {entry.value:g} is {predicted:g}, "
                f"but {where} has the rate {rate:g}. Correct one of the three."
            )
        return entry.value * sideband_events(line)

    def _data(self) -> Floats | None:
        row = self.card.observation_row
        if row is None or not self.has_data:
            return None
        stated, histogram = self.card.observations[self.name], self.histograms.get(DATA)
        if histogram is None:
            if stated < 0:
                row.fail(
                    f"channel {self.name!r} has no data histogram, so its observation cannot be "
                    f"{stated:g}. Give the count; for a blind analysis, remove the row."
                )
            return np.array([stated])
        if histogram.norm is not None:
            raise InputError(f"{histogram.place} is a density. Give the data as a RooDataHist.")
        total = float(histogram.values.sum())
        if stated != -1 and abs(total - stated) > (
            _DATA_TOLERANCE * stated if stated else _NO_DATA_TOLERANCE
        ):
            row.fail(
                f"channel {self.name!r} has the observation {stated:g}, but its data histogram "
                f"sums to {total:g} without flow bins. Correct one, or write -1."
            )
        return histogram.values

    def _warn_of_negative_bins(self) -> None:
        for process, histogram in self.histograms.items():
            if process == DATA or histogram.values.min() >= 0:
                continue
            if histogram.values.sum() < 0 and not self.mc_stats:
                message = (
                    "its template has a negative sum. It keeps its negative bins, scaled to the "
                    "rate, and any positive bin is emptied. Combine empties the negative bins "
                    "instead, and spreads the rate over the rest, so its result differs."
                )
                self._warn("negative sum", f"process {process!r}", message)
            else:
                message = (
                    f"there are negative bins in {process!r}. As in Combine, they are raised to "
                    f"{COMBINE_FLOOR:g}."
                )
                self._warn("negative bins", f"process {process!r}", message)

    def _warn_of_flow_bins(self, samples: Sequence[Sample]) -> None:
        signals = [sample.name for sample in samples if sample.is_signal]
        for role, names in (("signal", signals), ("data", [DATA])):
            chosen = [self.histograms[name] for name in names if name in self.histograms]
            lost = sum(histogram.in_flow for histogram in chosen)
            total = lost + sum(float(np.abs(histogram.values).sum()) for histogram in chosen)
            if lost > NOTICEABLE_LOSS * total:
                message = (
                    f"{lost / total:.1%} of the {role} is in underflow or overflow bins, which a "
                    "datacard leaves out. To use them, add them to the outermost bins."
                )
                self._warn(f"{role} in flow bins", "", message, about_data=role == "data")

    def _warn_of_unexplained_data(self, samples: Sequence[Sample], data: Floats | None) -> None:
        backgrounds = [sample.name for sample in samples if not sample.is_signal]
        if data is None or self.first is None or not set(backgrounds) <= self.histograms.keys():
            return
        empty = np.max([self.histograms[name].values for name in backgrounds], axis=0) <= 0
        if (bins := np.flatnonzero(empty & (np.rint(data) > 0))).size:
            message = (
                "there are data but no background, so results rest on Combine's floor of "
                f"{COMBINE_FLOOR:g}. Merge bins."
            )
            self._warn("no background", name_bins(bins, self.first.axes), message, about_data=True)


def _same_axes(one: Histogram, other: Histogram) -> bool:
    pairs = zip(one.axes, other.axes, strict=False)
    return not any(a.labels != b.labels or difference(a, b) for a, b in pairs)
