"""The fits to one dataset: at fixed values of mu, and with mu free. Each is made once.

Every fit is the lowest minimum that `minima.py` finds. Where there may be several, those at mu = 0
and those with mu free are carried to each other, and then to every other mu. So a fit does not
depend on which values of mu were asked for before it. Those minima are the *anchors*.
A fit from any other start is kept only if it leaves no room for a second minimum, and is otherwise
*in doubt*: good for an estimate, but no result.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fftcls.arrays import Floats
from fftcls.fitting.failures import FailedFitError, approach, failure
from fftcls.fitting.fitter import NOT_NEGATIVE, Fitted, FittedMany, Fitter, Range
from fftcls.fitting.head_starts import HeadStart, head_starts, rough_best_mu
from fftcls.fitting.local_fit import SAME_NLL
from fftcls.fitting.minima import FOR_THE_LOWEST, THOROUGH
from fftcls.fitting.objective import FAR_ABOVE
from fftcls.fitting.warm_starts import warm_start
from fftcls.likelihood.compiled import Dataset, Likelihood

_NLL_NOISE = 1e-6  # by which a fit at a fixed mu may undercut the best fit
_OTHER_MU_STARTS = (1e-2, 1.0, 1e2)  # for yields that are not linear in mu
_MAX_EXCHANGES = 3  # of minima, between mu = 0 and the best fit


class NllRange(NamedTuple):
    """Where -ln L at the lowest minimum lies."""

    found: float  # at a minimum, which need not be the lowest
    least: float
    is_final: bool  # whether the lowest minimum is known, so that both are its value


class FitCache:
    def __init__(self, likelihood: Likelihood, data: Dataset) -> None:
        self.likelihood, self.data = likelihood, data
        # Each list has the lowest minimum first.
        self._at_mu: dict[float, list[Fitted]] = {}
        self._with_mu_free: dict[Range, list[Fitted]] = {}
        self._failures: dict[float | Range, FailedFitError] = {}
        self._truth: Fitted | None = None  # the values that made an Asimov dataset
        self._inherited: list[Fitted] = []  # the minima at 0 in the data that it was made from
        self._has_one_minimum = True  # until the fit at 0 leaves room for more, or some are found
        self._in_doubt: dict[float, Fitted] = {}  # by mu, fits that left room for another minimum
        self._began_at: dict[float, Floats] = {}  # by mu, the start of that fit
        self._head_starts: dict[float | Range, HeadStart] = {}  # from `anticipate`
        self._source: FitCache | None = None  # the fits that an Asimov dataset came from

    @cached_property
    def fitter(self) -> Fitter:
        return Fitter(self.likelihood, self.data)

    def _made_from(self, source: FitCache, mu: float, theta: Floats) -> None:
        """Note that the data are those expected at these values, which `source` had fitted."""
        self._truth, self._source = Fitted(mu, theta, 0.0, True), source
        self._at_mu[mu] = [self._truth]
        self._inherited = [fit for fit in source._at_mu.get(0.0, []) if fit.theta is not theta]

    def at(self, mu: float) -> Fitted:
        """The nuisance parameters fitted at `mu`. A fit that fails is not tried again."""
        if mu not in self._at_mu:
            if mu in self._failures:
                raise self._failures[mu]
            try:
                self._at_mu[mu] = self._searched_at(mu)
            except FailedFitError as error:
                self._failures[mu] = error
                raise
        return self._at_mu[mu][0]

    def minima_at(self, mu: float) -> Sequence[Fitted]:
        """All that are known at `mu`, from the lowest up."""
        self.at(mu)
        return self._at_mu[mu]

    def anticipate(self, *mus: float) -> None:
        """Begin the fits at `mus` in one batch, and the best fit if the data seem to have signal.

        It saves time in later calls of `at`, and changes none of their results.
        """
        new = [mu for mu in dict.fromkeys(mus) if not (mu in self._at_mu or mu in self._failures)]
        if len(new) > 1 and self.likelihood.names and self.fitter.batches_well:
            starts = [self._start(mu) for mu in new]
            guess, layout = 0.0, self.likelihood.layout
            # With floors, a further row is dear, and the search for other minima often voids it.
            if not self._at_mu and layout.is_linear_in_mu and not layout.has_template_floors:
                guess = rough_best_mu(self.likelihood, self.data, max(new))
            if with_best := 0 < guess < math.inf:
                new, starts = [*new, guess], [*starts, self.likelihood.fit_start]
            self._head_starts.update(head_starts(self.fitter, new, starts, with_best))

    def nll_range(self, mu: float) -> NllRange:
        """What is known of `at(mu).nll` without a search for other minima."""
        if mu != 0 and mu not in self._at_mu and len(self.likelihood.nonlinear.positions):
            with contextlib.suppress(FailedFitError):  # `at` has more ways to try
                if (only := self._only_minimum(mu)) is None:
                    return self._unsearched(mu)
                self._at_mu[mu] = [only]
        nll = self.at(mu).nll
        return NllRange(nll, nll, is_final=True)

    def best(self, within: Range = NOT_NEGATIVE) -> Fitted:
        """The fit with mu free, by default not below zero."""
        if within in self._failures:
            raise self._failures[within]
        if within not in self._with_mu_free:
            origins = self._null_minima() if within == NOT_NEGATIVE else self._anchors
            if within not in self._with_mu_free:  # the search at mu = 0 may have needed it
                if within == NOT_NEGATIVE and (only := self._only_best()):
                    self._with_mu_free[within] = [only]
                else:
                    self._fit_mu(origins, within)
        inside = [found[0] for mu, found in self._at_mu.items() if within[0] <= mu <= within[1]]
        ceiling = self._with_mu_free[within][0].nll - _NLL_NOISE
        if lower := [fit for fit in inside if fit.nll < ceiling]:
            self._fit_mu([min(lower, key=lambda fit: fit.nll)], within)
        return self._with_mu_free[within][0]

    def fitted_mus(self) -> list[float]:
        """The mu of each minimum that is known with mu free, from the lowest minimum up."""
        self.best()
        return [fit.mu for fit in self._with_mu_free[NOT_NEGATIVE]]

    def _only_best(self) -> Fitted | None:
        """The best fit, if it is at hand and nothing has left room for another minimum."""
        if not (self.likelihood.names and self.likelihood.layout.is_linear_in_mu):
            return None
        if self._truth is not None or not self._has_one_minimum:
            return None
        null, begun = self.at(0.0), self._head_starts.pop(NOT_NEGATIVE, None)
        if begun and begun.fit.mu > 0:
            is_lowest = not begun.may_have_others and begun.fit.nll < null.nll
            return begun.fit if is_lowest else None
        is_null = begun is not None and abs(begun.fit.nll - null.nll) < _NLL_NOISE
        # A copy, since `described` knows the best fit by identity.
        return null._replace() if is_null or self.fitter.rises_from_zero(null) else None

    def _searched_at(self, mu: float) -> list[Fitted]:
        likelihood = self.likelihood
        if not likelihood.names:
            nll = float(likelihood.nll(mu, likelihood.initial, self.data))
            return [Fitted(mu, likelihood.initial, nll, True)]
        if (best := self._with_mu_free.get(NOT_NEGATIVE)) and best[0].mu == mu != 0:
            return [best[0]._replace()]  # a copy, since `described` knows the best fit by identity
        if not len(likelihood.nonlinear.positions):
            return [self._from_neighbours(mu).fit]
        if mu == 0 and self._truth is None:
            return self._search_at_zero()
        if only := self._only_minimum(mu):
            return [only]
        anchors = self._worth_carrying(self._anchors, mu)
        left = [anchor for anchor in anchors if anchor.theta is not self._began_at.get(mu)]
        carried = [self._in_doubt[mu]] if len(left) < len(anchors) else []
        carried += self._carried(left, mu)
        carried = carried or [self._nearest(mu, likelihood.fit_start)]
        effort = FOR_THE_LOWEST if mu != 0 and likelihood.layout.is_additive else THOROUGH
        minima = self.fitter.minima(carried, effort=effort)
        self._in_doubt[mu] = minima[0]
        self._has_one_minimum &= len(minima) == 1
        return minima

    def _only_minimum(self, mu: float) -> Fitted | None:
        """The fit from its neighbours. Any start will do if it leaves no room for another minimum.

        It is not tried where the nearest neighbour left room.
        """
        if self._truth is None:
            self.at(0.0)
        nearest = min([*self._in_doubt, *self._at_mu], key=lambda other: abs(other - mu))
        if not self._has_one_minimum or nearest in self._in_doubt:
            return None
        fitted, may_have_others = self._from_neighbours(mu)
        if not may_have_others:
            return fitted
        self._in_doubt[mu] = fitted
        return None

    def _from_neighbours(self, mu: float) -> HeadStart:
        if begun := self._head_starts.pop(mu, None):
            return begun
        fitted = self._nearest(mu, self._start(mu))
        return HeadStart(fitted, self.fitter.may_have_others(fitted))

    def _start(self, mu: float) -> Floats:
        """From the fits that left no room for another minimum."""
        known = [fit for fit in self._lowest_so_far() if fit.mu not in self._in_doubt]
        if len(known) == 1 and (similar := self._in_source(mu)):
            return similar.theta
        if (best := self._with_mu_free.get(NOT_NEGATIVE)) and best[0].mu > 0:
            known = self._worth_carrying([*known, best[0]], mu)
        return warm_start(self.likelihood, known, mu)

    def _in_source(self, mu: float) -> Fitted | None:
        """The fit at `mu` to the data that this Asimov dataset came from, if it is the only one."""
        source = self._source
        if source and source._has_one_minimum and mu in source._at_mu.keys() - source._in_doubt:
            return source._at_mu[mu][0]
        return None

    def _unsearched(self, mu: float) -> NllRange:
        if mu not in self._in_doubt:
            known = [*self._lowest_so_far(), *self._in_doubt.values()]
            known += [minima[0] for minima in self._with_mu_free.values()]
            known = self._worth_carrying(known, mu)
            self._in_doubt[mu] = self._nearest(mu, warm_start(self.likelihood, known, mu))
        fitted = self._in_doubt[mu]
        # Another known minimum may be the lower one here, by moves that no single parameter shows.
        made = [*self._at_mu.values(), *self._with_mu_free.values()]
        has_several = bool(self._inherited) or any(len(minima) > 1 for minima in made)
        fall = math.inf if has_several else self.fitter.largest_fall(fitted)
        return NllRange(fitted.nll, fitted.nll - fall, is_final=False)

    def _lowest_so_far(self) -> list[Fitted]:
        return [minima[0] for minima in self._at_mu.values()]

    def _search_at_zero(self) -> list[Fitted]:
        fitted, may_have_others = self._from_neighbours(0.0)
        if not may_have_others:
            return [fitted]
        self._has_one_minimum = False
        minima: list[Fitted] = []
        new = [fitted]
        for _ in range(_MAX_EXCHANGES):
            try:
                with_mu_free = self._fit_mu(new, NOT_NEGATIVE)
            except FailedFitError:  # it is reported if the best fit is asked for
                with_mu_free = []
            # Those that stayed at mu = 0 are minima here too, and need no second search.
            searched = minima + [fit for fit in with_mu_free if fit.mu == 0]
            starts = new + self._carried([fit for fit in with_mu_free if fit.mu > 0], 0.0)
            minima = self.fitter.minima(starts, searched=searched)
            if not (new := _not_among(minima, searched + starts)):
                break
        return minima

    def _null_minima(self) -> list[Fitted]:
        """Where the fit with mu free starts."""
        if self._truth is not None and self._truth.mu >= 0:
            return [self._truth]
        self.at(0.0)
        return self._at_mu[0.0]

    @cached_property
    def _anchors(self) -> list[Fitted]:
        """The minima that are carried to every other mu."""
        if self._truth is not None:
            return [self._truth, *self._inherited]
        null = self._null_minima()
        if NOT_NEGATIVE not in self._with_mu_free and NOT_NEGATIVE not in self._failures:
            with contextlib.suppress(FailedFitError):
                self._fit_mu(null, NOT_NEGATIVE)
        return null + [fit for fit in self._with_mu_free.get(NOT_NEGATIVE, []) if fit.mu > 0]

    def _worth_carrying(self, fits: list[Fitted], mu: float) -> list[Fitted]:
        """Beyond the best fit, a fit that lies far above it on its other side says nothing."""
        if self._truth is not None or not (best := self._with_mu_free.get(NOT_NEGATIVE)):
            return fits
        ceiling = best[0].nll + FAR_ABOVE
        return [fit for fit in fits if not (fit.mu < best[0].mu <= mu and fit.nll > ceiling)]

    def _carried(self, origins: Sequence[Fitted], mu: float) -> list[Fitted]:
        """The fits at `mu` that converge from the nuisance parameters of `origins`."""
        if not origins:
            return []
        return self.fitter.fit_many(mu, np.array([fit.theta for fit in origins])).converged_rows()

    def _fit_mu(self, origins: Sequence[Fitted], within: Range) -> list[Fitted]:
        """Free mu in each of `origins`. Keeps all minima, and returns those that are new."""
        fitter, likelihood = self.fitter, self.likelihood
        mus, thetas = np.array([o.mu for o in origins]), np.array([o.theta for o in origins])
        attempt = self._afresh(origins, within) or fitter.fit_many(mus, thetas, within)
        found = attempt.converged_rows() or fitter.fit_many(mus[0], None, within).converged_rows()
        if not likelihood.layout.is_linear_in_mu:
            # Interference can make mu = 0 a minimum of its own, or infinitely steep.
            found += fitter.fit_many(np.array(_OTHER_MU_STARTS), None, within).converged_rows()
        before = self._with_mu_free.get(within, [])
        found.sort(key=lambda fit: fit.nll)
        if found and len(likelihood.nonlinear.positions):
            minima = fitter.minima(found, within, searched=before)
        else:
            minima = found[:1]
        inside = [origin.nll for origin in origins if within[0] <= origin.mu <= within[1]]
        if not minima or minima[0].nll > min(inside, default=math.inf) + SAME_NLL:
            self._failures[within] = failure(likelihood, self.data, attempt.row(0), mu_is_free=True)
            raise self._failures[within]
        self._with_mu_free[within] = minima
        return _not_among(minima, before)

    def _afresh(self, origins: Sequence[Fitted], within: Range) -> FittedMany | None:
        """The fit from the initial values and mu = 1, if it ends far below `origins`.

        If the data have a large signal, the fit without it pulls all parameters a long way off.
        """
        if (lowest := min(origin.nll for origin in origins)) < self.fitter.poor_fit:
            return None
        fitted = self.fitter.fit_many(1.0, None, within)
        return fitted if fitted.converged[0] and fitted.nll[0] < lowest - FAR_ABOVE else None

    def _nearest(self, mu: float, start: Floats) -> Fitted:
        """A converged fit: from `start`, or else the initial values, or else by way of other mu."""
        fitted = self.fitter.fit(mu, start)
        if fitted.converged:
            self._began_at[mu] = start
        elif start is not self.likelihood.fit_start:
            fitted = self.fitter.fit(mu)
        if fitted.converged:
            return fitted
        error = failure(self.likelihood, self.data, fitted, mu_is_free=False)
        if mu != 0:
            self.at(0.0)
            origin = self._at_mu[min(self._at_mu, key=lambda other: abs(other - mu))][0]
            if reached := approach(self.fitter, origin, mu, error.negative_yield):
                return reached
        raise error


def _not_among(minima: Sequence[Fitted], before: Sequence[Fitted]) -> list[Fitted]:
    return [fit for fit in minima if all(abs(fit.nll - old.nll) > _NLL_NOISE for old in before)]
