"""The leading eigenpairs of a Gram matrix, where Lanczos steps alone would go wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import eigsh
from support import with_spectrum

import lazycur as lc
from lazycur._linalg import eigen

SIZE = 300
SPECTRA = {
    "falling": 0.8 ** np.arange(SIZE),
    "flat": np.linspace(1, 0.9, SIZE),
    "in pairs": np.repeat(1 / np.arange(1, SIZE // 2 + 1), 2),
    "all equal": np.ones(SIZE),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize(("dtype", "rtol"), [("f8", 1e-10), ("f4", 1e-4)])
def test_a_small_array_has_its_exact_svd_every_time(name, dtype, rtol):
    matrix = with_spectrum(SIZE, SIZE, SPECTRA[name]).astype(dtype)
    first, second = (lc.svd(matrix, 6, rng=0) for _ in range(2))
    assert_allclose(first.s, SPECTRA[name][:6], rtol=rtol)
    assert_array_equal(first.Vh, second.Vh)


@pytest.mark.parametrize(("dtype", "scale"), [("f8", 1e-30), ("f4", 1e-12)])
def test_tiny_values_are_found_as_accurately_as_others(dtype, scale):
    values = 1 / np.arange(1, SIZE + 1) ** 0.1
    matrix = with_spectrum(SIZE, SIZE, values)
    found, _ = eigen.leading_eigenpairs((scale * matrix @ matrix.T).astype(dtype), 6)
    assert_allclose(found[::-1] / scale, values[:6] ** 2, rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", ["falling", "flat"])
def test_a_value_that_lanczos_misses_is_found(name, monkeypatch):
    def without_the_last_but_one(gram, count, **options):
        values, vectors = eigsh(gram, count + 1, which="LA")
        return np.delete(values, 1), np.delete(vectors, 1, axis=1)

    monkeypatch.setattr(eigen, "eigsh", without_the_last_but_one)
    matrix = with_spectrum(SIZE, SIZE, SPECTRA[name])
    values, _ = eigen.leading_eigenpairs(matrix @ matrix.T, 6)
    assert_allclose(values[::-1], SPECTRA[name][:6] ** 2)
