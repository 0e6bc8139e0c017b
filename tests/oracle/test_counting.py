"""An oracle as the matrix of someone else's algorithm, and `assert_reads` around it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as strategies

import lazycur as lc
from lazycur.testing import assert_reads

A = np.arange(42.0).reshape(6, 7)
MASK = A % 5 == 0


def along(size):
    arrays = strategies.arrays(
        int, st.sampled_from([(0,), (1,), (3,), (2, 1)]), elements=st.integers(-size, size - 1)
    )
    return st.integers(-size, size - 1) | st.slices(size) | arrays


def assert_indexes_as_numpy(key):
    oracle = lc.from_function(lambda i, j: A[i, j], A.shape, dtype=float)
    try:
        expected = A[key]
    except IndexError:
        with pytest.raises(IndexError):
            oracle[key]
        return
    with assert_reads(oracle, max_entries=expected.size) as made:
        found = oracle[key]
    assert type(found) is type(expected)
    np.testing.assert_array_equal(found, expected, strict=True)
    rows, columns = np.divmod(np.ravel(expected).astype(int), 7)
    assert (set(made.rows), set(made.columns)) == (set(rows), set(columns))


@given(strategies.basic_indices(A.shape, allow_newaxis=True))
def test_basic_indexing(key):
    assert_indexes_as_numpy(key)


@given(along(6), along(7), st.sampled_from([(), (None,), (...,)]), st.integers(0, 2))
def test_advanced_indexing(i, j, extra, place):
    assert_indexes_as_numpy((*(i, j)[:place], *extra, *(i, j)[place:]))


@pytest.mark.parametrize(
    "key",
    [
        MASK,
        MASK[:, 0],
        (1, MASK[0]),
        np.ix_([4, 0], [1, 6]),
        [],
        (6, 0),
        1.5,
        (0, 0, 0),
        MASK[:2],
        MASK[0],
    ],
)
def test_masks_crossed_lists_and_bad_keys(key):
    assert_indexes_as_numpy(key)


def test_numpy_reads_an_oracle_if_it_fits():
    oracle = lc.as_oracle(A)
    assert (oracle.ndim, len(oracle), np.shape(oracle), oracle.reads.entries) == (2, 6, (6, 7), 0)
    np.testing.assert_array_equal(np.asarray(oracle, "f4"), A.astype("f4"), strict=True)
    assert oracle.reads.fraction == 1 and not np.shares_memory(np.asarray(oracle), A)
    with pytest.raises(ValueError, match="copy=False"):
        np.asarray(oracle, copy=False)
    with pytest.raises(lc.MemoryLimitError):
        np.asarray(lc.gallery.hilbert(10**7))


VIEWS = {
    "itself": lambda oracle: oracle,
    "transpose": lambda oracle: oracle.T,
    "selection": lambda oracle: oracle.select(rows=slice(1, None)),
    "standardized": lambda oracle: lc.standardize(oracle, center=np.ones(7)),
}


@pytest.mark.parametrize("view", VIEWS)
def test_the_block_starts_with_an_empty_cache(view):
    oracle = lc.as_oracle(A, chunks=(2, 7))
    np.asarray(seen := VIEWS[view](oracle))
    with pytest.raises(AssertionError, match="chunks 3 > 2"), assert_reads(oracle, max_chunks=2):
        np.asarray(seen)
    with assert_reads(oracle, max_chunks=3):
        np.asarray(seen), np.asarray(seen)


def test_made_counts_its_own_block_only():
    oracle = lc.as_oracle(A, chunks=(2, 4))
    oracle[5]
    with assert_reads(oracle, max_fraction=1) as outer:
        oracle[0, 0]
        assert outer.entries == 1
        with assert_reads(oracle, max_chunks=1) as inner:
            oracle[3, 4:6]
    oracle[4]
    assert (inner.entries, inner.chunks, inner.bytes, inner.calls) == (2, 1, 48, 1)
    assert outer.fraction == outer.reads.fraction == 14 / 42
    assert (outer.rows.tolist(), outer.columns.tolist()) == ([0, 3], [0, 4, 5])


def test_touched_lines_are_numbered_as_in_the_oracle_that_is_watched():
    oracle = lc.as_oracle(A)
    view = oracle.select(rows=[5, 1, 3], columns=slice(2, 6)).T
    with assert_reads(oracle, max_entries=2) as whole, assert_reads(view, max_entries=2) as part:
        view[1, [0, 2]]
    assert (whole.rows.tolist(), whole.columns.tolist()) == ([3, 5], [3])
    assert (part.rows.tolist(), part.columns.tolist()) == ([1], [0, 2])


@pytest.mark.parametrize("transposed", [False, True])
def test_a_runs_reads_are_seen_too(transposed):
    asked = []

    def entries(i, j):
        asked.append(np.broadcast_arrays(i, j))
        return 1 / (i + j + 1)

    oracle = lc.from_function(entries, (3000, 2000), dtype=float)
    with assert_reads(oracle, max_fraction=0.1) as made:
        result = lc.cur(oracle.T if transposed else oracle, 4, rng=0)
    assert made.reads == result.reads
    for axis, touched in enumerate([made.rows, made.columns]):
        assert set(touched) == {line for call in asked for line in call[axis].flat}
