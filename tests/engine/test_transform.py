import numpy as np
import pytest

from fftcls.engine.compound_poisson import equal_groups
from fftcls.engine.phases import complex_exp
from fftcls.engine.transform import cosine_sums, fourier_sums


@pytest.mark.parametrize(
    ("rows", "angle_rows", "terms"),
    [(1, 1, 30), (1, 1, 20_000), (99, 1, 30), (9, 9, 30), (2, 1, 200)],
)
def test_every_route_equals_the_direct_sum(rows, angle_rows, terms):
    rng = np.random.default_rng(terms)
    amounts, angles = rng.random((rows, terms)), rng.normal(0, 3, (angle_rows, terms))
    direct = (np.expm1(1j * angles[:, None] * np.arange(64)[:, None]) * amounts[:, None]).sum(
        axis=2
    )
    assert fourier_sums(amounts, angles, 256)[:, :64] == pytest.approx(direct, abs=1e-9 * terms)
    assert cosine_sums(amounts, angles, 128)[:, :64] == pytest.approx(direct.real, abs=0.05)


@pytest.mark.parametrize(("rows", "terms"), [(1, 900), (2, 900), (1, 40_000)])
def test_a_long_series_equals_the_direct_sum_up_to_its_last_term(rows, terms):
    rng = np.random.default_rng(rows)
    amounts, angles = rng.random((rows, terms)) / terms, rng.normal(0, 3, (rows, terms))
    k = np.array([0, 1, 77, 2048, 4095])
    direct = (np.expm1(1j * angles[:, None] * k[:, None]) * amounts[:, None]).sum(axis=2)
    assert fourier_sums(amounts, angles, 4096)[:, k] == pytest.approx(direct, abs=1e-12)


def test_the_quick_exponential_equals_numpys():
    exponents = np.linspace(-50, 2, 1001) + 1j * np.pi * np.linspace(-125, 125, 1001)
    assert complex_exp(exponents) == pytest.approx(np.exp(exponents), rel=1e-14, abs=0)


def test_huge_amounts_at_small_angles_keep_their_digits():
    sums = fourier_sums(np.array([[1e18]]), np.array([[1e-9]]), 4)
    assert sums[0].real == pytest.approx(-0.5 * np.arange(4) ** 2)


def test_a_chain_of_near_neighbours_is_not_one_weight():
    weights = 1 + 5e-7 * np.arange(10_000)
    _, first = equal_groups(weights)
    assert np.diff(weights[first]).max() < 3e-6
    assert len(first) < len(weights) / 3
