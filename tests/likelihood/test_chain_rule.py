"""Derivatives through formulas."""

import numpy as np
import pytest

from fftcls.expressions.formula import parse_formula
from fftcls.likelihood.chain_rule import Formulas


def test_two_arguments_that_were_renamed_to_one_both_count():
    cube = parse_formula("@0*@1*@1", ["a", "b"]).renamed({"b": "a"})
    formulas = Formulas({"y": 0, "a": 1}, {"y": cube})
    values, gradient, hessian = np.array([[0.0, 2.0]]), np.array([[1.0, 0.0]]), np.zeros((1, 2, 2))
    formulas.fill(values, 0.0)
    formulas.chain(values, 0.0, False, gradient, hessian)
    assert [values[0, 0], gradient[0, 1], hessian[0, 1, 1]] == pytest.approx([8, 12, 12])
