"""Signal and background yields to the per-event log-likelihood-ratio PDF."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from fftcls.arrays import Floats
from fftcls.errors import InputError

if TYPE_CHECKING:
    import hist


@dataclass(frozen=True, kw_only=True, eq=False)
class EventPDF:
    """What one event adds to ln Q, and how likely each value is: the paper's rho_1.

    There is one entry per distinct value, in ascending order. `llr` is infinite where there is
    signal and no background.
    """

    llr: Floats  # ln(1 + mu s / b)
    b: Floats  # expected events under background only
    sb: Floats  # expected events under signal plus background
    data: Floats | None  # observed events

    def pdf(self, hypothesis: Literal["b", "sb"]) -> Floats:
        """The probability of each value of `llr`; all zero if no events are expected."""
        if hypothesis not in ("b", "sb"):
            raise InputError(f"the hypothesis is 'b' or 'sb', not {hypothesis!r}.")
        events = self.b if hypothesis == "b" else self.sb
        return events / (float(events.sum()) or 1.0)

    def to_hist(self, hypothesis: Literal["b", "sb"], bins: int = 100) -> hist.Hist:
        """The probability per bin of `llr`. Infinite values are in the flow bins."""
        import hist

        finite = self.llr[np.isfinite(self.llr)]
        low, high = finite.min(initial=0.0), finite.max(initial=0.0)
        margin = 1e-3 * (high - low) or 0.5
        axis = hist.axis.Regular(
            bins, low - margin, high + margin, name="llr", label="ln(1 + s/b) per event"
        )
        result = hist.Hist(axis, storage=hist.storage.Weight())
        result.fill(self.llr, weight=self.pdf(hypothesis))
        result.view(flow=True)["variance"] = 0.0  # probabilities have no Poisson errors
        return result
