"""Variables that are formulas of other variables, and the chain rule through them.

For y = f(x), derivatives of a function F by y are passed on to the arguments x:

    F_x += F_y f_x        F_xx' += F_yy f_x f_x' + F_yx f_x' + F_yx' f_x + F_y f_xx'
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cache
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fftcls.arrays import Floats, Indices
from fftcls.errors import InputError
from fftcls.model.parts import MU

if TYPE_CHECKING:
    from fftcls.expressions.formula import Formula

# Steps for second derivatives. The first is about the cube root of a float's precision.
_RELATIVE_STEP, _STEP_PER_WIDTH, _LEAST_RELATIVE_STEP = 1e-5, 1e-2, 1e-13


class _Step(NamedTuple):
    target: int  # the variable that the formula gives
    formula: Formula
    arguments: Indices


def with_arguments(names: Iterable[str], formulas: Mapping[str, Formula]) -> list[str]:
    """The distinct `names`, followed by all that the formulas among them depend on."""
    found = list(dict.fromkeys(names))
    known = set(found)
    for name in found:  # grows on the way
        if name in formulas:
            new = [a for a in dict.fromkeys(formulas[name].arguments) if a not in known]
            known.update(new)
            found.extend(new)
    return found


class Formulas:
    """The formulas among some variables, each after those that it depends on."""

    def __init__(self, variables: Mapping[str, int], formulas: Mapping[str, Formula]) -> None:
        graph = {name: formulas[name].arguments for name in variables if name in formulas}
        try:
            order = list(TopologicalSorter(graph).static_order()) if graph else []
        except CycleError as error:
            circle = " -> ".join(map(repr, error.args[1]))
            raise InputError(
                f"formulas depend on each other: {circle}. Break the circle."
            ) from None
        self.steps = [
            _Step(
                variables[name],
                formulas[name],
                np.array([variables[a] for a in graph[name]], np.intp),
            )
            for name in order
            if name in graph
        ]

    def fill(self, values: Floats, rounding: float) -> None:
        """Evaluate the formulas in place, with their kinks rounded off over that width."""
        for target, formula, arguments in self.steps:
            values[:, target] = formula.value([values[:, a] for a in arguments], rounding)

    def chain(
        self,
        values: Floats,
        rounding: float,
        free_mu: bool,
        gradient: Floats,
        hessian: Floats,
        *others: Floats,
    ) -> None:
        """Pass derivatives on to the arguments, in place. `others` are first derivatives too."""
        for target, formula, arguments in reversed(self.steps):
            if not len(arguments):
                continue
            first, second = _derivatives(formula, values.take(arguments, axis=1), rounding)
            if not free_mu and MU in formula.arguments:  # that one may be infinite at mu = 0
                first[:, formula.arguments.index(MU)] = 0.0
            for array in (gradient, hessian, hessian.mT, *others):
                shape = (-1,) + (1,) * (array.ndim - 2)
                # One by one, since renaming can make two arguments the same variable.
                for argument, partial in zip(arguments.tolist(), first.T, strict=True):
                    array[..., argument] += array[..., target] * partial.reshape(shape)
            pairs = slice(None), arguments[:, None], arguments
            np.add.at(hessian, pairs, gradient[:, target, None, None] * second)  # type: ignore[arg-type]


def _derivatives(formula: Formula, inputs: Floats, rounding: float) -> tuple[Floats, Floats]:
    """At rows of arguments. The second ones are central differences of the exact first ones."""
    sizes, count = np.abs(inputs), inputs.shape[1]
    if rounding and formula.has_kinks:  # the step must resolve the rounded kink
        steps = np.maximum(_STEP_PER_WIDTH * rounding, _LEAST_RELATIVE_STEP * sizes)
    else:
        steps = _RELATIVE_STEP * np.where(sizes > 1e-30, sizes, 1.0)
    moved = inputs.T[:, None] + _moves(count) * steps.T[:, None]
    partials = np.array(formula.evaluate(list(moved), rounding)[1]).T  # (point, move, argument)
    second = (partials[:, :count] - partials[:, count:-1]) / (2 * steps[..., None])
    return partials[:, -1], np.where(np.isfinite(second), second, 0.0)


@cache
def _moves(count: int) -> Floats:
    """Each argument up, each down, and none, with the axes (argument, move, 1)."""
    return np.hstack([np.eye(count), -np.eye(count), np.zeros((count, 1))])[..., None]
