import pickle
import threading
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from support import Counted, low_rank, stored, watched

import lazycur as lc

A = np.arange(1.0, 1 + 23 * 17).reshape(23, 17)


class Custom(lc.Oracle):
    def __init__(self, matrix, **options):
        super().__init__(matrix.shape, matrix.dtype, **options)
        self.matrix, self.asked = matrix, []

    def read(self, rows, columns):
        self.asked.append((len(rows), len(columns)))
        return self.matrix[np.ix_(rows, columns)]


def memmap(path):
    np.save(path / "a.npy", A)
    return np.load(path / "a.npy", mmap_mode="r")


SOURCES = {
    "numpy": lambda _: A,
    "fortran": lambda _: np.asfortranarray(A),
    "list": lambda _: A.tolist(),
    "memmap": memmap,
    "priced": lambda _: lc.as_oracle(A, chunks=(5, (3, 0, 14))),
    "sparse": lambda _: scipy.sparse.coo_matrix(A),
    "zarr2": lambda path: stored(A, (5, 4), path / "a", zarr_format=2, compressors="auto"),
    "zarr3": lambda path: stored(A, (5, 4), path / "a", compressors="auto"),
    "zarr in memory": lambda _: stored(A, (5, 4)),
    "sharded": lambda path: stored(A, (3, 2), path / "a", shards=(9, 8)),
    "dask": lambda _: da.from_array(A, chunks=((1, 0, 12, 10), (7, 10))),
    "function": lambda _: lc.from_function(lambda i, j: A[i, j], A.shape),
    "kernel": lambda _: lc.from_kernel(
        lambda x, y: 1 + 17 * x[:, None] + y, np.arange(23), np.arange(17)
    ),
    "subclass": lambda _: Custom(A),
    "chunked subclass": lambda _: Custom(A, chunks=(5, 4)),
    "transposed": lambda _: lc.as_oracle(stored(A.T, (4, 5))).T,
    "3-d": lambda _: lc.as_oracle(stored(A.T.reshape(17, 1, 23), (4, 1, 5)), row_dims=2),
}


def read_only(values):
    array = np.array(values)
    array.flags.writeable = False
    return array


INDICES = [
    [9, 2, 2, -1],
    np.array([3, 1], np.uint8),
    np.arange(12, 2, -1),
    [],
    read_only([-2, 0]),
    slice(None),
    slice(14, 1, -3),
    slice(5, 5),
    range(4),
]


@pytest.fixture(params=SOURCES)
def oracle(request, tmp_path):
    return lc.as_oracle(SOURCES[request.param](tmp_path))


def test_values_equal_numpys(oracle):
    assert (oracle.shape, oracle.dtype) == (A.shape, np.float64)
    for index in INDICES:
        before = np.copy(index)
        np.testing.assert_array_equal(oracle.rows(index), A[index])
        np.testing.assert_array_equal(oracle.columns(index), A[:, index])
        np.testing.assert_array_equal(oracle.block(index, [5, -1, 5]), A[index][:, [5, -1, 5]])
        np.testing.assert_array_equal(oracle.T.rows(index), A.T[index])
        np.testing.assert_array_equal(index, before)
    i, j = np.array([[3], [-1], [3]]), np.array([0, 16, -2, 0])
    np.testing.assert_array_equal(oracle.entries(i, j), A[i, j])
    np.testing.assert_array_equal(oracle.diagonal(), A.diagonal())
    np.testing.assert_array_equal(oracle.rows(A[:, 0] > 300), A[A[:, 0] > 300])
    assert oracle.entries([], []).shape == (0,)


def test_returned_blocks_are_the_callers_own(oracle):
    oracle.block(slice(0, 2), slice(0, 2))[:] = -1
    np.testing.assert_array_equal(oracle.block(slice(0, 2), slice(0, 2)), [[1, 2], [18, 19]])


@pytest.mark.parametrize(
    ("index", "words"),
    [
        ([23], "23 is out of range"),
        ([-24], "out of range"),
        ([0.5], "integers"),
        ([[1]], "one-dim"),
        ([True], "mask"),
        (np.array([2**63], np.uint64), "out of range"),
    ],
)
def test_bad_indices_are_named(index, words):
    with pytest.raises(IndexError, match=words):
        lc.as_oracle(A).rows(index)


@pytest.mark.parametrize("row_dims", [0, 1, -1, (0, 1), (2, 0), (3, 1, 0)])
@pytest.mark.parametrize(
    "wrap",
    [lambda x: x, lambda x: stored(x, (2, 3, 4, 1)), lambda x: da.from_array(x, (2, (1, 3), 4, 2))],
)
def test_nd_arrays_unfold_in_c_order(row_dims, wrap):
    cube = np.arange(5.0 * 4 * 6 * 3).reshape(5, 4, 6, 3)
    axes = np.atleast_1d(row_dims) % 4
    expected = np.moveaxis(cube, axes, range(len(axes))).reshape(
        np.prod(np.take(cube.shape, axes)), -1
    )
    oracle = lc.as_oracle(wrap(cube), row_dims=row_dims)
    np.testing.assert_array_equal(oracle.rows(slice(None)), expected)
    np.testing.assert_array_equal(
        oracle.block([2, 0], [3, 1, 2]), expected[np.ix_([2, 0], [3, 1, 2])]
    )


@pytest.mark.parametrize("options", [{}, {"zarr_format": 2}, {"shards": (20, 30)}])
def test_reads_equal_the_stores_own_count(options):
    array, store = watched(stored(low_rank(95, 90, 3), (10, 10), **options))
    oracle = lc.as_oracle(array)
    assert (oracle.chunks, store.served, oracle.reads.chunks) == ((10, 10), [], 0)
    oracle.rows([3, 94])
    first = oracle.reads
    assert (first.entries, first.chunks, first.bytes) == (180, 18, 15 * 90 * 8)
    assert first.fraction == pytest.approx(15 / 95)
    oracle.T.rows([0])
    oracle.entries([50, 51, 3], [50, 52, 88])
    assert (oracle.reads - first).chunks == 8 + 1  # the others were cached
    if "shards" not in options:  # newer zarr joins neighbouring ranges into one request
        assert oracle.reads.chunks == len(store.served)


def test_chunks_of_a_shard_are_asked_for_in_runs_and_without_their_neighbours():
    array, _ = watched(stored(low_rank(40, 80, 3), (5, 5), shards=(40, 40)))
    oracle = lc.as_oracle(array)
    oracle.rows([7])
    assert (oracle.reads.chunks, oracle.reads.calls) == (16, 2)
    oracle.block([20], [0, 12, 39])
    assert oracle.reads.chunks == 19


def test_reads_are_immutable():
    with pytest.raises(AttributeError):
        lc.as_oracle(A).reads.entries = 3


def test_chunks_are_read_concurrently():
    array, store = watched(stored(low_rank(64, 640, 2), (8, 8)), delay=0.05)
    lc.as_oracle(array).rows([0])
    assert store.most_at_once >= 16


def test_only_touched_dask_blocks_run_and_the_graph_is_built_once(monkeypatch):
    ran = []

    def block(block_id=None):
        ran.append(block_id)
        return np.full((2, 2), float(block_id[0]))

    array = da.map_blocks(block, chunks=((2,) * 120, (2,) * 120), meta=np.empty((0, 0)))
    oracle, graphs, original = lc.as_oracle(array), [], da.Array.__dask_graph__
    monkeypatch.setattr(da.Array, "__dask_graph__", lambda self: graphs.append(1) or original(self))
    for _ in range(20):
        np.testing.assert_array_equal(oracle.rows([0, 101, 239])[:, 7], [0, 50, 119])
    assert len(ran) == len(set(ran)) == oracle.reads.chunks == 360
    assert len(graphs) == 1


def test_dask_problems_are_named():
    array = da.ones((10, 10), chunks=5)
    with pytest.raises(ValueError, match=r"compute_chunk_sizes\(\)"):
        lc.as_oracle(array[array[:, 0] > 0])
    with pytest.raises(lc.ReadError, match=r"chunk \(0, 0\).*declares"):
        lc.as_oracle(array.map_blocks(lambda block: block[:1], dtype=float)).rows([0])


def test_nothing_is_allocated_for_each_chunk():
    array = zarr.create_array({}, shape=(10**7, 10**7), chunks=(100, 100), dtype="f4", fill_value=1)
    tracemalloc.start()
    oracle = lc.as_oracle(array)
    values, plan = oracle.entries([5, -1], [-1, 7]), lc.plan(oracle, 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values.tolist() == [1, 1] and plan.expected.fraction < 1e-4 and peak < 5e6


def test_a_subclass_is_asked_for_whole_chunks_and_keeps_its_own_attributes():
    oracle = Custom(A, chunks=(5, 4))
    oracle.entries([22], [16])
    oracle.entries([0], [0])
    assert oracle.asked == [(3, 1), (5, 4)]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(oracle)).rows([1]), A[[1]])


def test_incomplete_subclasses_are_told_what_they_lack():
    class WithoutInit(Custom):
        def __init__(self):
            pass

    with pytest.raises(TypeError, match=r"super\(\).__init__"):
        lc.svd(WithoutInit(), 1)
    with pytest.raises(TypeError, match="must define read"):
        lc.Oracle((2, 2), float)


def test_an_oracle_is_safe_to_share_between_threads():
    function = Counted(A)
    oracle = function.oracle()
    threads = [
        threading.Thread(target=lambda: [oracle.rows([i]) for i in range(23)]) for _ in range(8)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert oracle.reads.entries == sum(function.sizes) == 8 * A.size


@pytest.mark.parametrize(
    ("source", "options", "error", "words"),
    [
        (np.ones(5), {}, ValueError, "two or more dimensions"),
        (np.ones((0, 5)), {}, ValueError, "at least one row"),
        (np.array([["a"]]), {}, TypeError, "not numbers"),
        (lambda i, j: i, {}, TypeError, "from_function"),
        (None, {}, TypeError, "no matrix"),
        (A, {"row_dims": 2}, ValueError, "no dimension"),
        (A, {"row_dims": (0, 1)}, ValueError, "leave at least one"),
        (A, {"variable": "x"}, ValueError, "drop it"),
        (A, {"missing": "ignore"}, ValueError, "'fit', 'raise'"),
        (A, {"psd": True}, ValueError, "square"),
        (A, {"chunks": (0, 3)}, ValueError, "positive length"),
        (lc.as_oracle(A), {"row_dims": 1}, ValueError, "already open"),
    ],
)
def test_bad_sources_are_explained(source, options, error, words):
    with pytest.raises(error, match=words):
        lc.as_oracle(source, **options)


def test_assert_reads_counts_only_its_own_block():
    oracle = lc.as_oracle(stored(A, (5, 4)))
    oracle.rows([0])
    with lc.testing.assert_reads(oracle, max_entries=17, max_chunks=5, max_fraction=5 / 23):
        oracle.rows([5])
    for row, limit in enumerate([{"max_entries": 16}, {"max_chunks": 4}, {"max_fraction": 0.1}]):
        with (
            pytest.raises(AssertionError, match="too much was read"),
            lc.testing.assert_reads(oracle, **limit),
        ):
            oracle.rows([10 + 5 * row])
    with pytest.raises(TypeError, match="nothing could fail"), lc.testing.assert_reads(oracle):
        pass
    with pytest.raises(TypeError, match="as_oracle"), lc.testing.assert_reads(A, max_entries=1):
        pass
