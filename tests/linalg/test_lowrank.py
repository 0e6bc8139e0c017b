"""Bases of factors."""

import numpy as np
import pytest

from lazycur._linalg.lowrank import column_range


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_column_near_underflow_counts_as_zero(dtype, rng):
    tall = rng.standard_normal((50, 3)).astype(dtype)
    tall[:, 2] *= np.finfo(dtype).tiny / 1000
    mix, coordinates = column_range(tall)
    np.testing.assert_allclose(tall @ mix.astype(dtype) @ coordinates, tall, atol=1e-5)
