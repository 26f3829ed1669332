"""Formulas in the syntax of ROOT's TFormula: parsed, never executed, and with derivatives.

A formula is a tree of operations. Its value comes from one sweep from the leaves to the root, and
all its derivatives from one sweep back, by the chain rule.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fftcls.arrays import Floats
from fftcls.errors import InputError, nearest
from fftcls.expressions.dialects import FORMULAS
from fftcls.expressions.operations import (
    INTEGER_DIVISION,
    KINKED,
    OPERATIONS,
    Operation,
    rounded_operations,
)
from fftcls.expressions.syntax import Step, parse

_SYNONYMS = {"power": "pow", "fabs": "abs", "fmin": "min", "fmax": "max"}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_TESTS = frozenset({"<", "<=", ">", ">=", "==", "!=", "&&", "||"})
_KEEP_INTEGERS = frozenset({"abs", "min", "max"})  # C++ overloads them; fabs and fmax it does not


class _Node(NamedTuple):
    """One value: a constant, an argument, or an operation on earlier nodes."""

    operation: str
    operands: tuple[int, ...] = ()
    number: float = 0  # the constant, or the index of the argument


@dataclass(frozen=True)
class Formula:
    """A function of named `arguments`, each of which is listed once.

    >>> formula = parse_formula("@0*@1/@2", ["b", "c", "d"])
    >>> value, derivatives = formula.evaluate([50.0, 100.0, 500.0])
    >>> float(value), [float(d) for d in derivatives]
    (10.0, [0.2, 0.1, -0.02])
    """

    text: str
    arguments: tuple[str, ...]
    _nodes: tuple[_Node, ...]
    _pattern: str = field(compare=False)  # the text, with {0}, {1}, ... for the arguments

    @property
    def has_kinks(self) -> bool:
        """Whether it may have a kink or a step, where its derivatives jump."""
        return any(node.operation in KINKED for node in self._nodes)

    @property
    def divides_integers(self) -> bool:
        """Whether it drops a remainder, as ROOT does in `max(1,2)/4`."""
        return any(node.operation == INTEGER_DIVISION for node in self._nodes)

    def renamed(self, names: Mapping[str, str]) -> Formula:
        """The same function, with other names for some arguments."""
        return replace(self, arguments=tuple(names.get(name, name) for name in self.arguments))

    def written_with(self, texts: Sequence[str]) -> str:
        """Its text without spaces, and with one of `texts` in the place of each argument.

        >>> parse_formula("b * (1 + @0)", ["a", "b"]).written_with(["@0", "@1"])
        '@0*(1+@1)'
        """
        return "".join(self._pattern.split()).format(*texts)

    def value(self, values: Sequence[Floats], rounding: float = 0.0) -> Floats:
        """As `evaluate`, without the derivatives."""
        operations = OPERATIONS | rounded_operations(rounding) if rounding else OPERATIONS
        with np.errstate(all="ignore"):
            value: Floats = self._node_values(values, operations)[-1]
        return value

    def _node_values(
        self, arrays: Sequence[Floats], operations: Mapping[str, Operation]
    ) -> list[Any]:
        results: list[Any] = []
        for operation, operands, number in self._nodes:
            if operation == "constant":
                results.append(np.float64(number))
            elif operation == "argument":
                results.append(arrays[int(number)])
            else:
                results.append(operations[operation].value(*[results[i] for i in operands]))
        return results

    def evaluate(
        self, values: Sequence[ArrayLike], rounding: float = 0.0
    ) -> tuple[Floats, list[Floats]]:
        """The value, and its derivative by each argument, all in the broadcast shape.

        Outside the formula's domain the value is NaN or infinite, without a warning.
        Kinks and steps are rounded off over the width `rounding`.
        """
        operations = OPERATIONS | rounded_operations(rounding) if rounding else OPERATIONS
        arrays = [np.asarray(value, dtype=np.float64) for value in values]
        shapes = {array.shape for array in arrays}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        derivatives = [np.zeros(shape) for _ in self.arguments]
        with np.errstate(all="ignore"):
            results = self._node_values(arrays, operations)
            slopes: dict[int, Any] = {len(results) - 1: np.float64(1.0)}
            for index in reversed(range(len(results))):
                operation, operands, number = self._nodes[index]
                slope = slopes.pop(index)
                if operation == "argument":
                    derivatives[int(number)] += slope
                elif operands:
                    inputs = (results[i] for i in operands)
                    partials = operations[operation].partials(results[index], *inputs)
                    for i, partial in zip(operands, partials, strict=True):
                        slopes[i] = product = slope * partial
                        # A branch that is not taken may be NaN, and must not spoil the other.
                        if np.count_nonzero(np.isnan(product)):
                            slopes[i] = np.where((slope == 0) | (partial == 0), 0.0, product)
        return results[-1] + np.zeros(shape), derivatives


def parse_formula(text: str, arguments: Sequence[str], place: str = "formula") -> Formula:
    """Parse `text`, in which the i-th of `arguments` is written `@i`, `x[i]` or by its name."""
    builder = _Builder(arguments, f"{place}: cannot read the formula {text[:200]!r}")
    stack: list[int] = []
    for step in parse(text, FORMULAS, builder.place):
        rest = len(stack) - step.operands
        stack[rest:] = [builder.add(step, stack[rest:])]
    pieces, end = list[str](), 0
    for step, index in builder.mentions:
        pieces += text[end : step.offset], f"{{{index}}}"
        end = step.offset + len(step.name)
    return Formula(text, tuple(builder.used), tuple(builder.nodes), "".join(pieces) + text[end:])


class _Integer(NamedTuple):
    """A node that C++ holds in an int."""

    value: float  # NaN if it depends on the arguments
    is_evident: bool = True  # False once it has passed through a function or `?:`


class _Builder:
    """Turns steps into nodes. Each method returns the index of the node that holds its value."""

    def __init__(self, arguments: Sequence[str], place: str) -> None:
        self.arguments, self.names, self.place = arguments, set(arguments), place
        self.nodes: list[_Node] = []
        self.used: dict[str, int] = {}
        self.mentions: list[tuple[Step, int]] = []
        self.integers: dict[int, _Integer] = {}

    def fail(self, reason: str) -> NoReturn:
        raise InputError(f"{self.place}: {reason}.")

    def emit(self, operation: str, *operands: int, number: float = 0) -> int:
        self.nodes.append(_Node(operation, operands, number))
        return len(self.nodes) - 1

    def add(self, step: Step, operands: list[int]) -> int:
        if step.kind == "constant":
            if re.fullmatch("0[0-9]{2,}", step.name):
                self.fail(f"ROOT reads {step.name} as an octal number. Leave out the leading zero")
            return self.constant(float(step.name), is_integer=step.name.isdigit())
        if step.kind == "name":
            return self.named(step)
        if step.kind == "function":
            return self.call(step.name, operands)
        if step.name == "?":
            node = self.emit("?", *operands)
            if all(side in self.integers for side in operands[1:]):
                self.integers[node] = _Integer(math.nan, is_evident=False)
            return node
        if step.name in ("^", "**"):
            return self.emit("pow", *operands)
        if len(operands) == 1:  # -a is 0 - a, and !a is 0 == a
            operands = [self.constant(0.0, is_integer=True), *operands]
        return self.arithmetic("==" if step.name == "!" else step.name, *operands)

    def constant(self, number: float, *, is_integer: bool = False) -> int:
        node = self.emit("constant", number=number)
        if is_integer:
            self.integers[node] = _Integer(number)
        return node

    def arithmetic(self, symbol: str, left: int, right: int) -> int:
        result = _Integer(math.nan) if symbol in _TESTS else self.folded(symbol, [left, right])
        if symbol == "/" and result and not result.value.is_integer():
            if result.is_evident:
                self.fail(
                    "it divides two integers, which ROOT rounds down (1/2 is 0). "
                    "Write one of them with a decimal point"
                )
            symbol, result = INTEGER_DIVISION, self.folded(INTEGER_DIVISION, [left, right])
        node = self.emit(symbol, left, right)
        if result:
            self.integers[node] = result
        return node

    def folded(self, operation: str, operands: list[int]) -> _Integer | None:
        """The result of an operation, if all its operands are integers."""
        if not all(operand in self.integers for operand in operands):
            return None
        values, evident = zip(*(self.integers[operand] for operand in operands), strict=True)
        with np.errstate(all="ignore"):
            return _Integer(float(OPERATIONS[operation].value(*np.array(values))), all(evident))

    def named(self, step: Step) -> int:
        name = step.name
        if numbered := re.fullmatch(r"(?:@|x\[)([0-9]+)\]?", name):
            if int(numbered[1]) >= len(self.arguments):
                self.fail(f"it uses {name}, but has only {len(self.arguments)} arguments")
            name = self.arguments[int(numbered[1])]
        elif name not in self.names:
            if name not in _CONSTANTS:
                self.fail(f"{name!r} is not one of its arguments")
            return self.constant(_CONSTANTS[name])
        index = self.used.setdefault(name, len(self.used))
        self.mentions.append((step, index))
        return self.emit("argument", number=index)

    def call(self, written: str, operands: list[int]) -> int:
        plain = written.rpartition("::")[2].lower()
        name = _SYNONYMS.get(plain, plain)
        if name not in OPERATIONS and name not in _CONSTANTS:
            known = nearest(name, filter(str.isalnum, OPERATIONS))
            self.fail(f"the function {written!r} is not supported; the nearest are {known}")
        arity = OPERATIONS[name].arity if name in OPERATIONS else 0
        if len(operands) != arity:
            self.fail(f"{written} takes {arity} arguments, not {len(operands)}")
        if name in _CONSTANTS:
            return self.constant(_CONSTANTS[name])
        node = self.emit(name, *operands)
        if plain in _KEEP_INTEGERS and (result := self.folded(name, operands)):
            self.integers[node] = result._replace(is_evident=False)
        return node
