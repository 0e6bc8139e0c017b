"""Passes where no strip of chunks fits in memory."""

import errno
import gc
import shutil
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import zarr
from support import covers, error_of, low_rank, stored, unwarned, watched

import lazycur as lc
from lazycur._oracle import session

MEMORY = "3MB"


def field(dtype=float, wide=True, noise=0.05):
    """Return a matrix whose strips are 1.2 MB and 2.9 MB in the chunks that go with it."""
    matrix = low_rank(600, 3600, 12, noise, 0.7, dtype) + 3
    return (matrix, (100, 250)) if wide else (matrix.T.copy(), (250, 100))


def tiled(matrix, chunks, kind="pca"):
    source = lc.as_oracle(matrix, chunks=chunks)
    assert "tile by tile" in lc.plan(source, 5, kind=kind, memory=MEMORY).note
    return source


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("wide", [True, False])
def test_one_pass_gives_an_svd_near_the_best_and_its_error(dtype, wide):
    matrix, chunks = field(dtype, wide)
    result = lc.svd(tiled(matrix, chunks, "svd"), 5, memory=MEMORY, rng=0)
    error = error_of(result, matrix)
    assert (result.method, result.reads.fraction) == ("pass", 1)
    s = scipy.linalg.svdvals(matrix)
    assert error < 1.001 * np.linalg.norm(s[5:]) / np.linalg.norm(s)
    assert covers(result, error) and result.error.high < 1.01 * error and not result.error.exact
    np.testing.assert_allclose(result.s, s[:5], rtol=1e-3)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("wide", [True, False])
def test_one_pass_gives_a_cur_of_the_sources_own_lines(dtype, wide):
    matrix, chunks = field(dtype, wide)
    result = lc.cur(tiled(matrix, chunks, "cur"), 5, memory=MEMORY, rng=0)
    assert result.reads.fraction == 1
    np.testing.assert_array_equal(result.C, matrix[:, result.column_indices])
    np.testing.assert_array_equal(result.R, matrix[result.row_indices])
    assert covers(result, error_of(result, matrix))
    assert error_of(result, matrix) < 1.15 * lc.cur(matrix, 5, method="pass", rng=0).error.value


@pytest.mark.parametrize("decompose", [lc.svd, lc.cur])
def test_a_tolerance_is_met_by_tiles(decompose):
    matrix, chunks = field(noise=1e-6)
    result = decompose(tiled(matrix, chunks), tol=1e-4, method="pass", memory=MEMORY, rng=0)
    assert result.status == "converged" and error_of(result, matrix) < 1e-4 and result.rank <= 14


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("wide", [True, False])
@pytest.mark.parametrize("masked", [False, True])
def test_pca_settles_with_scaling_weights_and_a_mask(dtype, wide, masked, rng):
    matrix, chunks = field(dtype, wide)
    weights, rows, columns = 1 + rng.random(matrix.shape[1]), slice(None), slice(None)
    if masked:  # the land takes whole bands, and parts of others
        matrix[:, 50:520] = matrix[[3, 411]] = np.nan
        rows, columns = ~np.isnan(matrix[:, 0]), ~np.isnan(matrix[0])
    model = lc.pca(tiled(matrix, chunks), 5, scale=True, weights=weights, memory=MEMORY, rng=0)
    live = matrix[rows][:, columns]
    treated = (live - live.mean(axis=0)) / live.std(axis=0) * weights[columns]
    u, s, vh = scipy.linalg.svd(treated, full_matrices=False)
    assert model.reads.fraction == model.diagnostics["passes"] <= 5 and model.error.exact
    np.testing.assert_allclose(model.s, s[:5], rtol=5e-5)
    np.testing.assert_allclose(model.mean[columns], live.mean(axis=0))
    assert error_of(model.toarray()[rows][:, columns], u[:, :5] * s[:5] @ vh[:5]) < 1e-3
    assert model.error.value == pytest.approx(lc.verify(matrix, model).value, rel=1e-6)
    assert list(model.missing_rows) == [3, 411] * masked
    assert list(model.missing_columns) == list(range(50, 520)) * masked


@pytest.mark.parametrize("wide", [True, False])
def test_small_values_and_sparse_chunks_settle_too(wide):
    matrix, chunks = field(wide=wide, noise=1e-9)
    exact = lc.svd(tiled(matrix, chunks), 13, passes=5, memory=MEMORY, rng=0)
    assert exact.error.value == pytest.approx(error_of(exact, matrix), rel=1e-3)
    thinned = np.where(matrix > 3.5, matrix, 0)
    blocks = da.from_array(thinned, chunks).map_blocks(scipy.sparse.csr_array)
    model = lc.pca(tiled(blocks, None), 3, memory=MEMORY, rng=0)
    np.testing.assert_allclose(model.s, scipy.linalg.svdvals(thinned - thinned.mean(0))[:3], 5e-5)


@pytest.mark.parametrize("decompose", [lc.svd, lc.cur, lc.pca])
@pytest.mark.parametrize("lost", ["scattered", "first chunk", "later chunk"])
def test_gaps_are_filled_from_the_other_bands(decompose, lost, rng):
    whole = low_rank(600, 3600, 3, 0.01) + 3
    gaps = np.zeros(whole.shape, bool)
    if lost == "scattered":
        gaps = rng.random(whole.shape) < 0.05
    else:
        gaps[200:300, slice(0, 250) if lost == "first chunk" else slice(1000, 1250)] = True
    holed = np.where(gaps, np.nan, whole)
    result = decompose(tiled(holed, (100, 250)), 4, memory=MEMORY, rng=0)
    rebuilt = result.toarray() + (result.mean if decompose is lc.pca else 0)
    assert error_of(rebuilt[gaps], whole[gaps]) < 0.01
    assert covers(result, lc.verify(holed, result).value) and not len(result.missing_rows)


def test_the_chunks_of_a_cube_are_tiles_too():
    cube = (low_rank(120, 14_400, 6, 0.01, 0.7) + 3).reshape(120, 90, 160)
    array, store = watched(stored(cube, (10, 30, 40)))
    model = lc.pca(array, 4, memory=MEMORY, rng=0)
    assert len(store.served) == 144 * model.diagnostics["passes"] and model.method == "krylov"
    flat = cube.reshape(120, -1)
    assert error_of(model.inverse_transform(np.asarray(model.scores)), flat) < 0.1
    np.testing.assert_allclose(model.s, scipy.linalg.svdvals(flat - flat.mean(0))[:4], rtol=5e-5)


@pytest.mark.parametrize("decompose", [lc.svd, lc.cur, lc.pca])
def test_memory_depends_on_a_chunk_and_the_disk_is_as_planned(decompose, tmp_path):
    """The right factor is 19 MB, and a strip of rows 8 MB."""
    array = stored(low_rank(60, 100_000, 4, 0.01) + 3, (10, 2000), tmp_path / "a")
    options, used = {"memory": "4MB", "workdir": tmp_path / "w"}, []

    def weigh(progress):
        if progress.reads.chunks % 10 == 0:
            used.append(sum(f.stat().st_size for f in options["workdir"].rglob("*") if f.is_file()))

    plan = lc.plan(array, 4, kind=decompose.__name__, **options)
    decompose(array, 4, rng=0, progress=weigh, **options)
    assert plan.disk / 10 < max(used) <= plan.disk
    gc.collect()
    tracemalloc.start()
    try:
        result = decompose(array, 4, rng=0, memory="4MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * 4e6 + 4e6  # a few blocks come on top, whatever the memory
    assert covers(result, lc.verify(array, result).value)


def test_a_run_that_the_disk_cannot_hold_is_refused_before_it_reads(monkeypatch):
    source = tiled(*field())
    needed = lc.plan(source, 5, kind="pca", memory=MEMORY).disk
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=needed - 1))
    assert "peak disk" in repr(lc.plan(source, 5, kind="pca", memory=MEMORY))
    with pytest.raises(OSError, match=r"needs up to .* of disk.*workdir=") as refusal:
        lc.pca(source, 5, memory=MEMORY)
    assert (refusal.value.errno, source.reads.entries) == (errno.ENOSPC, 0)
    assert lc.plan(source, 5, kind="pca", memory="1GB").disk == 0


@pytest.mark.parametrize("decompose", [lc.svd, lc.cur, lc.pca])
@pytest.mark.parametrize("in_runs", [False, True])
def test_a_killed_pass_by_tiles_resumes(decompose, in_runs, tmp_path, monkeypatch):
    if in_runs:  # as the passes over a terabyte are logged
        monkeypatch.setattr(session, "MOST_LOGGED", 0)
    matrix, chunks = field()
    array, options = stored(matrix, chunks, tmp_path / "a"), {"memory": MEMORY, "rng": 0}
    whole = decompose(array, 5, workdir=tmp_path / "v", **options)

    def stop(progress):
        if progress.reads.fraction > 0.7 * whole.reads.fraction:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        decompose(array, 5, workdir=tmp_path / "w", progress=stop, **options)
    resumed = decompose(array, 5, workdir=tmp_path / "w", **options)
    assert resumed.reads.fraction < 0.31 * whole.reads.fraction
    np.testing.assert_array_equal(resumed.toarray(), whole.toarray())
    assert covers(resumed, lc.verify(matrix, resumed).value)


def test_progress_names_each_pass(capsys):
    seen = []
    model = lc.pca(tiled(*field()), 5, memory=MEMORY, rng=0, progress=seen.append)
    assert sorted({p.pass_number for p in seen}) == list(range(1, model.diagnostics["passes"] + 1))
    assert all(p.pass_number - 1 < p.reads.fraction <= p.pass_number for p in seen)
    lc.svd(field()[0], 5, method="pass", progress=True)
    assert "pass 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("chunks", "memory"), [((100, 250), MEMORY), ((20, 3600), "9MB"), (None, "1GB")]
)
def test_one_pass_is_the_same_by_either_name(chunks, memory):
    source = lc.as_oracle(field()[0], chunks=chunks)
    with unwarned():
        first, second = (
            lc.svd(source, 5, memory=memory, rng=0, **how)
            for how in ({"method": "pass"}, {"passes": 1})
        )
    np.testing.assert_array_equal(first.s, second.s)


def test_a_cap_too_low_for_a_step_by_tiles_is_named():
    with pytest.warns(lc.AccuracyWarning, match="after 1 pass.*raise passes="):
        model = lc.pca(tiled(*field()), 12, passes=2, memory=MEMORY, rng=0)
    assert model.least_correlation is None and covers(model, lc.verify(field()[0], model).value)


LAYOUTS = [
    ((745_000, 721, 1440), (1, 721, 1440), "float32"),
    ((372_552, 721, 1440), (372_552, 5, 5), "float32"),
    ((368_064, 1015, 1367), (144, 175, 175), "float32"),
    ((6443, 17_999, 36_000), (5, 1799, 3600), "int16"),
    ((367_439, 2_776_738), (672, 30_000), "int32"),
    ((488_377, 800_000), (1000, 10_000), "int8"),
    ((400_000_000, 768), (10_000, 768), "float16"),
]


@pytest.mark.parametrize(("shape", "chunks", "dtype"), LAYOUTS)
@pytest.mark.parametrize("kind", ["svd", "cur", "pca"])
def test_the_layouts_of_public_stores_are_planned(shape, chunks, dtype, kind):
    array = zarr.create_array({}, shape=shape, chunks=chunks, dtype=dtype)
    assert lc.plan(array, 10, kind=kind, memory="8GB").memory < 8e9
    assert lc.plan(array, 10, kind=kind, lazy=True, memory="8GB").expected.fraction < 0.1


@pytest.mark.parametrize("decompose", [lc.svd, lc.cur])
@pytest.mark.parametrize(("dtype", "tol"), [("f4", 1e-4), ("f8", 1e-10)])
def test_the_error_by_tiles_has_no_floor_above_rounding(decompose, dtype, tol):
    matrix = low_rank(600, 3600, 3, dtype=dtype)
    source = tiled(matrix, (200, 400), "svd")
    result = decompose(source, tol=tol, method="pass", memory=MEMORY, rng=0)
    assert result.status == "converged" and covers(result, error_of(result, matrix))
    zeros = decompose(tiled(0 * matrix, (200, 400), "svd"), 3, method="pass", memory=MEMORY)
    assert (zeros.rank, zeros.error.exact, zeros.error.value) == (0, True, 0)


def test_a_cur_by_tiles_warns_of_a_row_that_it_did_not_keep(rng):
    matrix = low_rank(600, 3600, 4, 0.05)
    matrix[77] = 40 * rng.standard_normal(3600)
    with pytest.warns(lc.AccuracyWarning, match="miss part of the matrix.*memory="):
        result = lc.cur(tiled(matrix, (100, 250), "cur"), 5, memory=MEMORY, rng=0)
    assert result.status == "stalled" and covers(result, error_of(result, matrix))
