import numpy as np
import pytest

from ddesweep.kernels.compiled.linear import solve


@pytest.mark.parametrize("size", [3, 20])
def test_a_complex_system_of_any_size(size):
    real, imaginary = np.random.default_rng(0).normal(size=(2, size, size + 1, 2))
    whole = real + 1j * imaginary
    matrix, right = whole[:, :-1], whole[:, -1]
    np.testing.assert_allclose((matrix * solve(matrix, right)).sum(axis=1), right, atol=1e-10)
