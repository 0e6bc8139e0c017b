"""Budgets, memory, spilled factors and lazy ones."""

import gc
import re
import subprocess
import sys
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import zarr
from support import (
    CORES,
    CUR_METHODS,
    PSD_METHODS,
    SVD_METHODS,
    clustered,
    covers,
    error_of,
    gram,
    low_rank,
    stored,
    unwarned,
    watched,
)

import lazycur as lc
from lazycur._linalg.threads import cores
from lazycur._oracle.limits import process_memory
from lazycur._units import parse_bytes, parse_passes

RUNS = [(lc.cur, {"method": m}) for m in CUR_METHODS + PSD_METHODS]
RUNS += [(lc.svd, {"method": m}) for m in [*SVD_METHODS, "rpcholesky"]]
RUNS += [(lc.cur, {"core": core}) for core in CORES[1:]]
every_run = pytest.mark.parametrize(
    ("decompose", "options"), RUNS, ids=lambda value: getattr(value, "__name__", str(value))
)


@every_run
@pytest.mark.parametrize("chunks", [None, (20, 20), (20, 600)])
@pytest.mark.parametrize("goal", [{"rank": 4}, {"tol": 1e-7}])
def test_the_least_budget_that_is_named_works(decompose, options, chunks, goal):
    oracle = lc.as_oracle(gram(600, 4) + 1e-3 * gram(600, 40, seed=1), chunks=chunks)
    with pytest.raises(lc.BudgetError, match="the least that works") as caught:
        decompose(oracle, budget=1e-4, **goal, **options)
    assert oracle.reads.entries == 0
    least = float(re.search(r"budget=([\d.e-]+)", str(caught.value))[1])
    with unwarned():
        result = decompose(
            oracle,
            budget=least,
            memory="2MB"
            if chunks and options.get("method") not in ("block", "deterministic")
            else None,
            rng=0,
            **goal,
            **options,
        )
    assert result.reads.fraction <= least and result.rank and np.isfinite(result.toarray()).all()


def test_a_budget_that_ends_the_search_says_so():
    matrix = clustered(1600, 1600)
    array, store = watched(stored(matrix, (50, 50)))
    with pytest.warns(lc.AccuracyWarning, match="budget ended"):
        result = lc.svd(array, 16, budget="17%", rng=0)
    assert result.status == "budget_exhausted" and len(store.served) <= 0.17 * 32**2
    assert covers(result, error_of(result, matrix))


def test_a_budget_below_one_pass_suggests_lazy():
    with pytest.raises(lc.BudgetError, match=r"budget=1 .*lazy=True"):
        lc.cur(lc.as_oracle(np.ones((5000, 40)), chunks=(50, 40)), 2, budget=0.5)


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("2GB", 2e9),
        ("2 gb", 2e9),
        ("1.5GiB", 1.5 * 2**30),
        (" 512 M ", 512e6),
        ("1e6", 1e6),
        (4096, 4096),
        ("3 bytes", 3),
    ],
)
def test_sizes_parse_as_people_type_them(text, size):
    assert parse_bytes(text, "memory") == size


@pytest.mark.parametrize(
    ("text", "passes"),
    [("5 %", 0.05), ("5%", 0.05), (2, 2), ("0.5", 0.5), ("2 passes", 2), ("20GB", 0.2)],
)
def test_budgets_parse_as_people_type_them(text, passes):
    assert parse_passes(text, 10**11) == pytest.approx(passes)


def test_what_cannot_fit_is_refused_before_allocating():
    huge = lc.gallery.factor_gaussian((10**6, 10**6), 1)
    with pytest.raises(lc.MemoryLimitError, match="lower the rank"):
        lc.svd(huge, 200_000)
    with pytest.raises(lc.MemoryLimitError, match="in parts"):
        huge.rows(slice(None))
    one_chunk = zarr.create_array({}, shape=(10**6, 10**6), chunks=(10**6, 10**6), dtype="f8")
    for read in (lambda: lc.cur(one_chunk, 2), lambda: lc.as_oracle(one_chunk).entries(0, 0)):
        with pytest.raises(lc.MemoryLimitError, match="smaller chunks"):
            read()
    assert huge.reads.entries == 0
    with pytest.raises(lc.MemoryLimitError, match="to_dask"):
        lc.svd(huge, tol=1e-8, rng=0).toarray()


def test_the_least_memory_that_is_named_works():
    oracle = lc.as_oracle(low_rank(3000, 3000, 5), chunks=(300, 300))
    with pytest.raises(lc.MemoryLimitError) as caught:
        lc.cur(oracle, 5, memory="100kB")
    assert (
        lc.cur(
            oracle, 5, memory=re.search("memory='(.*?)'", str(caught.value))[1], rng=0
        ).error.value
        < 1e-12
    )


class Generated(lc.Oracle):
    """Rank 10 plus noise, made a chunk at a time."""

    def __init__(self, shape, chunks):
        super().__init__(shape, float, chunks=chunks, threads=4)

    def read(self, rows, columns):
        left, right = (
            np.random.default_rng([side, index[0]]).standard_normal((len(index), 10))
            for side, index in enumerate((rows, columns))
        )
        return left @ right.T + 1e-3 * (
            np.random.default_rng([rows[0], columns[0]]).random((len(rows), len(columns))) - 0.5
        )


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
@pytest.mark.parametrize(
    ("shape", "chunks"),
    [((40_000, 40_000), (400, 400)), ((400_000, 40), (2000, 40))],
    ids=["strips", "factors"],
)
def test_memory_holds_when_strips_and_factors_exceed_it(decompose, shape, chunks, tmp_path):
    oracle = Generated(shape, chunks)
    tracemalloc.start()
    result = decompose(oracle, 10, memory="24MB", workdir=tmp_path, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 24e6 and result.error.value < (2.5e-4 if decompose is lc.cur else 1.05e-4)
    assert result.reads.fraction <= (0.03 if chunks[1] < shape[1] else 1)
    rows, columns = np.arange(chunks[0]), np.arange(chunks[1])
    assert error_of(result.block(rows, columns), oracle.block(rows, columns)) < 3e-4


@every_run
def test_spilled_factors_give_the_same_answers(decompose, options, tmp_path):
    points = np.random.default_rng(0).standard_normal((2500, 6)) + 0j
    oracle = lc.from_kernel(
        lambda x, y: x @ y.conj().T,
        points,
        points if options.get("method") in PSD_METHODS else points[:40],
    )
    memory = "2.2MB" if options.get("method") == "deterministic" else "200kB"
    result = decompose(oracle, 6, memory=memory, workdir=tmp_path, rng=0, **options)
    assert options.get("method") == "deterministic" or isinstance(
        result.C if decompose is lc.cur else result.U, da.Array
    )
    error = error_of(result.block(slice(None), range(40)), points @ points[:40].T)
    if result.rank == 6 and options.get("core") != "unbiased":
        assert error < 1e-9
    else:  # a line was drawn twice, or the core is only right on average
        assert result.rank >= 4 and error == pytest.approx(result.error.value, rel=0.3)


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
def test_a_spilled_result_does_everything_and_cleans_up(decompose, tmp_path, rng):
    matrix, workdir = low_rank(30_000, 50, 5), tmp_path / "work"
    result = decompose(
        lc.as_oracle(matrix, chunks=(500, 50)), 5, memory="1MB", workdir=workdir, rng=0
    )
    left = result.C if decompose is lc.cur else result.U
    assert isinstance(left, da.Array) and list(workdir.glob("*.zarr/zarr.json"))
    x, y = rng.standard_normal(50), rng.standard_normal((30_000, 2))
    assert error_of(result @ x, matrix @ x) < 1e-12 and error_of(result.T @ y, matrix.T @ y) < 1e-12
    assert (
        error_of(result.to_dask().compute(), matrix) < 1e-12
        and lc.verify(matrix, result).value < 1e-12
    )
    np.testing.assert_array_equal(left[7:20:3, 1].compute(), left.compute()[7:20:3, 1])
    result.save(tmp_path / "saved")
    loaded = lc.load(tmp_path / "saved", memory="1MB")
    assert (
        isinstance(loaded.C if decompose is lc.cur else loaded.U, da.Array)
        and error_of(loaded, matrix) < 1e-12
    )
    del result
    gc.collect()
    assert np.isfinite(left.compute()).all()  # the view keeps its file
    del left
    gc.collect()
    assert not list(workdir.iterdir())


@pytest.mark.parametrize("transposed", [False, True])
def test_lazy_leaves_the_costly_factor_unread(transposed, tmp_path):
    matrix = low_rank(60_000, 60, 8, 1e-3, 0.8)
    matrix = matrix.T.copy() if transposed else matrix
    array, store = watched(stored(matrix, (60, 150) if transposed else (150, 60)))
    result = lc.cur(array, 8, lazy=True, rng=0)
    unread, held = (result.R, result.C) if transposed else (result.C, result.R)
    assert isinstance(unread, da.Array) and isinstance(held, np.ndarray)
    if not transposed:
        assert error_of(result.inverse_transform(result.transform(matrix[:50])), matrix[:50]) < 3e-3
    assert len(store.served) == result.reads.chunks <= 4
    truth = error_of(result, matrix)
    assert truth < 3e-3 and covers(result, truth)
    store.served.clear()
    result.save(tmp_path / "saved")
    assert len(store.served) <= 400
    loaded = lc.load(tmp_path / "saved")
    np.testing.assert_array_equal(loaded.C, matrix[:, result.column_indices])
    np.testing.assert_array_equal(loaded.R, matrix[result.row_indices])
    assert error_of(result.svd(), matrix) == pytest.approx(truth)


def test_lazy_reads_on_while_new_bands_disagree():
    matrix = clustered(40_000, 60, 4, noise=1e-6)
    for seed in range(5):
        result = lc.cur(lc.as_oracle(matrix, chunks=(100, 60)), 8, lazy=True, rng=seed)
        assert error_of(result, matrix) < 1e-4 and result.reads.fraction < 0.1


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "5000000",
                "job/cpu.max": "50000 100000",
                "job/step/memory.max": "max",
                "job/step/cpu.max": "max 100000",
            },
        ),
        (
            "4:memory:/job\n2:cpu,cpuacct:/the/hosts/name\n0::/",
            {
                "memory/job/memory.limit_in_bytes": "5000000",
                "memory/memory.limit_in_bytes": str(2**63 - 4096),
                "cpu,cpuacct/cpu.cfs_quota_us": "50000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_a_containers_limits_are_respected(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr("lazycur._cgroups._MOUNT", tmp_path)
    monkeypatch.setattr("lazycur._cgroups._MEMBERSHIP", tmp_path / "membership")
    assert (process_memory.__wrapped__(), cores.__wrapped__()) == (5_000_000, 1)


def test_importing_lazycur_imports_no_engine_or_store():
    code = "import sys, lazycur; print(*{'dask', 'zarr', 'pandas', 'fsspec'} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", code]).strip()
