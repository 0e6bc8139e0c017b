"""What must hold for any source, grid, type, method and core."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    CORES,
    CUR_METHODS,
    PSD_METHODS,
    SVD_METHODS,
    Counted,
    error_of,
    gram,
    low_rank,
    stored,
    unwarned,
    watched,
)

import lazycur as lc

DTYPES = st.sampled_from(["f8", "f4", "c16", "c8"])


@st.composite
def sources(draw, matrix):
    """Return an oracle, and a function that counts its chunks at the source, if there is one."""
    kind = draw(
        st.sampled_from(
            ["numpy", "sparse", "function", "zarr", "sharded", "dask", "priced", "cube"]
        )
    )
    chunks = tuple(draw(st.integers(max(1, size // 12), size)) for size in matrix.shape)
    if kind == "function":
        function = Counted(matrix)
        return function.oracle(missing="fit"), lambda: sum(function.sizes)
    if kind in ("zarr", "cube"):
        split = 2 if kind == "cube" and not len(matrix) % 2 else 1
        array, store = watched(
            stored(matrix.reshape(split, -1, matrix.shape[1]).transpose(1, 2, 0), (*chunks, split))
        )
        return lc.as_oracle(array, row_dims=(2, 0)), lambda: len(store.served)
    if kind == "sharded":
        return lc.as_oracle(stored(matrix, chunks, shards=(2 * chunks[0], 3 * chunks[1]))), None
    if kind in ("dask", "priced"):
        cuts = (sorted(draw(st.lists(st.integers(0, size), max_size=12))) for size in matrix.shape)
        uneven = tuple(
            tuple(np.diff([0, *at, size]).tolist())
            for at, size in zip(cuts, matrix.shape, strict=True)
        )
        return lc.as_oracle(da.from_array(matrix, uneven)) if kind == "dask" else lc.as_oracle(
            matrix, chunks=uneven
        ), None
    return lc.as_oracle(scipy.sparse.csr_array(matrix) if kind == "sparse" else matrix), None


@settings(max_examples=150)
@given(st.data(), st.integers(1, 30), st.integers(1, 30), DTYPES)
def test_oracles_equal_numpy_and_count_as_their_source_does(data, m, n, dtype):
    matrix = low_rank(m, n, 0, 1.0, dtype=dtype)
    oracle, count = data.draw(sources(matrix))
    rows, columns = (
        data.draw(st.lists(st.integers(-size, size - 1), max_size=8) | st.slices(size))
        for size in (m, n)
    )
    np.testing.assert_array_equal(
        oracle.block(rows, columns), matrix[rows][:, columns], strict=True
    )
    np.testing.assert_array_equal(oracle.T.diagonal(), matrix.diagonal())
    assert count is None or oracle.reads.chunks == count()


@st.composite
def requests(draw):
    method = draw(st.sampled_from([*CUR_METHODS, *PSD_METHODS, "subspace", "auto", "auto", "auto"]))
    m, n, dtype, seed = (
        draw(st.integers(1, 160)),
        draw(st.integers(1, 160)),
        draw(DTYPES),
        draw(st.integers(0, 99)),
    )
    true_rank, noise = draw(st.integers(0, 6)), draw(st.sampled_from([0, 1e-3, 1.0]))
    if method in PSD_METHODS:
        matrix = (gram(m, true_rank, dtype, seed) + noise * np.eye(m)).astype(dtype)
    else:
        matrix = low_rank(m, n, true_rank, noise, dtype=dtype, seed=seed)
        matrix[: draw(st.integers(0, m - 1)) * draw(st.booleans())] = 0
    rank = draw(st.integers(1, min(8, *matrix.shape)))
    options = draw(st.sampled_from([{"rank": rank}, {"tol": 0.01}, {"rank": rank, "tol": 1e-5}]))
    options = options | {"method": method, "rng": seed}
    if method == "subspace" or (method in SVD_METHODS and draw(st.booleans())):
        return lc.svd, matrix, options
    if draw(st.booleans()):
        options["n_columns"] = draw(st.integers(rank, matrix.shape[1]))
    core = draw(st.sampled_from(["auto"] * 4 + CORES))
    return (
        lc.cur,
        matrix,
        options | {"core": core, "lazy": method == core == "auto" and draw(st.booleans())},
    )


@settings(max_examples=400)
@given(st.data(), requests(), st.sampled_from([None, 1.0, 1.3, 3.0]))
def test_a_budget_is_never_exceeded_and_a_result_is_finite(data, request, slack):
    decompose, matrix, options = request
    oracle, count = data.draw(sources(matrix))
    settings = {name: value for name, value in options.items() if name != "rng"}
    budget = slack and slack * lc.plan(oracle, kind=decompose.__name__, **settings).reads.fraction
    with unwarned():
        result = decompose(oracle, budget=budget, **options)
    assert result.reads == oracle.reads and (count is None or result.reads.chunks == count())
    assert budget is None or result.reads.fraction <= budget * (1 + 1e-9)
    assert np.isfinite(result.toarray()).all() and result.dtype == matrix.dtype
    assert (
        result.rank <= options.get("rank", np.inf)
        and result.error.low <= result.error.value <= result.error.high
    )
    if result.error.exact and matrix.any():
        assert result.error.value == pytest.approx(
            error_of(result, matrix), rel=0.01, abs=300 * float(np.finfo(matrix.dtype).eps)
        )
    if decompose is lc.cur:
        np.testing.assert_array_equal(result.C, matrix[:, result.column_indices])
        assert len(set(result.row_indices)) == len(result.row_indices)
        assert len(set(result.column_indices)) == len(result.column_indices)
