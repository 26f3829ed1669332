"""CLs of one outcome, from one set of stratified toys, at its own mu and at those nearby.

    CLs+b = P(q-tilde >= q | mu, theta fitted to the data at mu)
    CLb   = P(q-tilde >= q | 0,  theta fitted to the data at 0)

For the observed outcome, q is the q-tilde of the data. For an edge of the band, it is the
quantile at which CLb is Phi(-2), ..., Phi(2).
"""

from __future__ import annotations

import math

from scipy.special import log_ndtr

from fftcls.calculators.frequentist.design import Design
from fftcls.calculators.frequentist.estimates import Cut, Error, quantile
from fftcls.calculators.frequentist.guides import guides_for_exclusion
from fftcls.calculators.pseudo_experiments.toy_fits import Side
from fftcls.engine.simple_hypotheses import BAND_SIGMAS, Tails

TAILS_SLACK = 2.0
"""CLs+b and CLb may each be this much less precise than CLs, in which their errors cancel."""

_STREAM = 0


class ExclusionToys:
    """`outcome` is an index into the band, or None for the data."""

    def __init__(self, design: Design, mu: float, outcome: int | None, attempt: int = 0) -> None:
        self._design, self._outcome = design, outcome
        self._signal_set = 0 if outcome is None else 1  # if the hypotheses get separate toys
        stream = (_STREAM, 0 if outcome is None else 1 + outcome, attempt)
        self.toys = design.toys(
            guides_for_exclusion(design.fits, design.asimov, mu, outcome), stream
        )

    def tails(self, mu: float, each_tail: bool = False) -> tuple[Tails, Error]:
        """The error is that of CLs, unless `each_tail` counts too and is worse beyond the slack."""
        design, toys = self._design, self.toys
        sample = toys.sample(mu, Side.BELOW)
        signal = toys.weights(design.hypothesis(mu), self._signal_set)
        background = toys.weights(design.hypothesis(0.0), 1 - self._signal_set)
        if self._outcome is not None:
            level = float(log_ndtr(BAND_SIGMAS[self._outcome]))
            q, log_clb, log_clsb, error = quantile(
                sample, background, signal, level, inclusive=True, ratio=True
            )
            return _tails(log_clsb, log_clb, error, q), error

        q = design.fits.q_tilde(mu)
        cut = Cut.at(sample, q)
        clsb, clb = cut.tail(signal), cut.tail(background)
        error = cut.error(clsb, over=clb)
        tails = _tails(clsb.log_value, clb.log_value, error, q)
        if each_tail:
            slack = (cut.error(tail).scaled(1 / TAILS_SLACK) for tail in (clsb, clb))
            error = max(error, *slack, key=lambda each: each.total)
        return tails, error

    def log_p(self, mu: float) -> tuple[float, Error]:
        tails, error = self.tails(mu)
        return tails.log_cls, error

    def grow(self, error: Error, rtol: float) -> bool:
        return self.toys.grow(error, rtol)


def _tails(log_clsb: float, log_clb: float, error: Error, q: float) -> Tails:
    return Tails(log_clsb, log_clb, math.nan, error.total, q)
