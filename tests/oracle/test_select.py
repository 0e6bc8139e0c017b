"""Lazy subsets of an oracle."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import Counted, error_of, gram, low_rank, stored, watched

import lazycur as lc

A = low_rank(120, 96, 3)
COORDS = {"time": xr.date_range("2001", periods=120), "lat": np.arange(8.0), "lon": np.arange(12)}
CUBE = xr.DataArray(A.reshape(120, 8, 12), COORDS, name="v")
SOURCES = {
    "array": lambda: A,
    "function": lambda: Counted(A).oracle(),
    "sparse": lambda: scipy.sparse.csr_array(A),
    "zarr": lambda: stored(A, (16, 20)),
    "single rows": lambda: stored(A, (1, 96)),
    "cube": lambda: stored(CUBE.values, (25, 3, 5)),
    "sparse blocks": lambda: da.from_array(A, 32).map_blocks(scipy.sparse.csr_array),
    "transposed": lambda: lc.as_oracle(stored(A.T, (20, 16))).T,
}
CHOICES = {
    "slices": (slice(10, 90), slice(None, None, -2)),
    "masks": (A[:, 0] > 0, A[0] > 0),
    "shuffled": (np.random.default_rng(0).integers(-120, 120, 70), slice(None)),
}


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize("source", SOURCES)
def test_a_selection_is_that_part_of_the_matrix(source, choice):
    (rows, columns), whole = CHOICES[choice], lc.as_oracle(SOURCES[source]())
    part, expected = whole.select(rows, columns), A[rows][:, columns]
    assert part.shape == expected.shape and not whole.reads.entries
    assert_array_equal(part.entries([3, 0, -1], [1, 7, 2]), expected[[3, 0, -1], [1, 7, 2]])
    assert_array_equal(part.rows(slice(None)), expected)
    assert_array_equal(part.select([9, 2], [5]).rows(slice(None)), expected[[9, 2]][:, [5]])
    assert error_of(lc.svd(part, 3, rng=0), expected) < 1e-9
    assert error_of(lc.cur(part, 3, method="strips", rng=0), expected) < 1e-8


def test_a_pass_is_the_chunks_that_hold_the_selection():
    array, store = watched(stored(A, (10, 12)))
    whole = lc.as_oracle(array)
    part = whole.select([*range(10), 25, 77, 11, 26], np.arange(96) < 30)
    assert not store.served and part.chunks == (10, 12)
    reads = lc.svd(part, 3, method="pass", budget=1, rng=0).reads
    assert reads.chunks == len(store.served) == 4 * 3 and reads.fraction == pytest.approx(1, 1e-3)
    assert reads.bytes == pytest.approx(12 * 120 * 8, abs=12)
    assert whole.reads.bytes == part.reads.bytes and whole.reads.fraction == pytest.approx(
        1 / 8, 1e-3
    )


def test_whole_chunks_are_not_held_together():
    ones = da.ones((40_000, 250), chunks=(500, 250)).map_blocks(np.array)  # not mere views
    part = lc.as_oracle(ones).select(slice(0, None, 500))
    tracemalloc.start()
    try:
        assert part.rows(slice(None)).sum() == 80 * 250
        assert tracemalloc.get_traced_memory()[1] < 20e6  # all of them take 80 MB
    finally:
        tracemalloc.stop()


def test_a_box_keeps_its_dimensions():
    part = lc.as_oracle(CUBE.chunk(5)).select(CUBE.time.dt.month == 2, CUBE.lat > 4)
    found = lc.svd(part, 3, rng=0).to_xarray()
    expected = CUBE.sel(time="2001-02", lat=slice(5, None))
    xr.testing.assert_allclose((found.U * found.s).dot(found.Vh), expected)


def test_a_region_of_any_shape_unstacks_to_its_map(tmp_path):
    region = (CUBE.lon + CUBE.lat) % 3 > 0  # its dimensions are in the other order
    part = lc.as_oracle(CUBE.chunk(5)).select(columns=region)
    lc.svd(part, 3, rng=0).save(tmp_path / "result")
    result = lc.load(tmp_path / "result")
    found = result.to_xarray()
    xr.testing.assert_allclose((found.U * found.s).dot(found.Vh).unstack(), CUBE.where(region))
    assert_allclose(result.transform(CUBE), result.U * result.s, atol=1e-9)
    assert lc.verify(part, result).value < 1e-9


def test_a_labelled_mask_must_be_in_the_sources_order():
    with pytest.raises(ValueError, match="coordinate 'lat'"):
        lc.as_oracle(CUBE).select(columns=(CUBE.lat > 4)[::-1])
    frame = pd.DataFrame(A[:, :3], columns=list("abc"))
    mask = pd.Series([True, False, False], list("abc"))
    assert_array_equal(lc.as_oracle(frame).select(columns=mask).columns([0]), A[:, :1])
    with pytest.raises(ValueError, match="reindex"):
        lc.as_oracle(frame).select(columns=mask[::-1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rows": []}, "no row"),
        ({"rows": [120]}, "out of range"),
        ({"rows": [0.5]}, "integers"),
        ({"columns": np.ones(95, bool)}, "96 values"),
        ({"columns": np.ones((12, 8), bool)}, r"shape \(8, 12\)"),
        ({"rows": CUBE.lat > 4}, "runs along"),
    ],
)
def test_a_bad_selection_is_refused(options, words):
    with pytest.raises((IndexError, ValueError), match=words):
        lc.as_oracle(CUBE).select(**options)


def test_only_a_principal_submatrix_stays_semidefinite():
    whole = lc.as_oracle(gram(30, 3), psd=True)
    assert whole.select([1, 5, 8], [1, 5, 8]).psd and not whole.select([1, 5], [5, 1]).psd


def test_a_selection_pickles_and_has_a_checkpoint_of_its_own(tmp_path):
    def interrupt(state):
        if state.reads.chunks:
            raise KeyboardInterrupt

    whole = lc.as_oracle(stored(A, (16, 20), tmp_path / "a"))
    even, odd = (whole.select(slice(first, None, 2)) for first in (0, 1))
    assert_array_equal(pickle.loads(pickle.dumps(odd)).rows([1]), A[3:4])
    with pytest.raises(KeyboardInterrupt):
        lc.svd(even, 3, workdir=tmp_path / "w", rng=0, progress=interrupt)
    with pytest.raises(ValueError, match="different source"):
        lc.svd(odd, 3, workdir=tmp_path / "w", rng=0)


@pytest.mark.parametrize("method", ["auto", "strips", "uniform"])
@pytest.mark.filterwarnings("ignore::lazycur.AccuracyWarning")
def test_counts_and_budgets_hold_however_unevenly_chunks_are_chosen_from(method):
    array, store = watched(stored(low_rank(800, 800, 2, 1e-3), (20, 20)))
    lines = np.r_[0:200, 200:800:20]
    part = lc.as_oracle(array).select(lines, lines)
    part.rows([-1])
    assert part.reads.bytes == len(store.served) * 3200 == 40 * 3200
    store.served.clear()
    reads = lc.cur(part, 2, method=method, budget=0.8, rng=0).reads
    assert reads.bytes == len(store.served) * 3200 <= 0.8 * 800 * 800 * 8
