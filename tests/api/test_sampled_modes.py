"""A streamed sample, and how far each of its modes can be trusted."""

import shutil
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
from support import clustered, covers, error_of, low_rank, real_matrix, stored

import lazycur as lc
import lazycur.plot


def correlations(result, vh):
    rows = np.asarray(result.Vh)
    return np.abs(np.sum(rows * vh[: len(rows)].conj(), axis=1)) / np.linalg.norm(rows, axis=1)


def trials(matrix, chunks, rank, seeds, decompose=lc.pca):
    """Return the true correlations, their bounds, and whether each interval held."""
    treated = matrix - matrix.mean(axis=0) if decompose is lc.pca else matrix
    _, s, vh = scipy.linalg.svd(treated, full_matrices=False)
    runs = [decompose(lc.as_oracle(matrix, chunks=chunks), rank, lazy=True, rng=i) for i in seeds]
    assert {run.method for run in runs} == {"row_sample"}
    low, high = np.transpose([run.s_interval for run in runs], (2, 0, 1))
    true = np.array([correlations(run, vh) for run in runs])
    bounds = np.array([run.least_correlation for run in runs])
    return true, bounds, (low <= s[:rank]) & (s[:rank] <= high), high / low


@pytest.mark.parametrize(("name", "height"), [("indian_pines", 145), ("jester", 50)])
def test_the_bounds_hold_on_real_matrices_and_are_of_use(data, name, height):
    matrix = real_matrix(data, name)
    true, bounds, held, _ = trials(matrix, (height, matrix.shape[1]), 10, range(20))
    assert np.mean(bounds <= true) >= 0.9 and held.mean() >= 0.9
    assert np.mean(bounds[true > 0.99] >= 0.9) >= 0.7


@pytest.mark.parametrize("decompose", [lc.pca, lc.svd])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("wide", [False, True])
def test_distinct_modes_are_trusted_and_tied_ones_are_not(decompose, dtype, wide, rng):
    sizes = np.array([8, 4, 2, 2, 2, 2])
    left, right = (np.linalg.qr(low_rank(n, 6, 6, dtype=dtype, seed=n))[0] for n in (20_000, 80))
    matrix = left * sizes @ right.T + low_rank(20_000, 80, 80, dtype=dtype) * 1e-4
    matrix, chunks = (matrix.T, (80, 20)) if wide else (matrix, (20, 80))
    true, bounds, held, widths = trials(matrix, chunks, 4, range(10), decompose)
    assert bounds[:, :2].min() > 0.9 and np.median(bounds[:, 2:]) < 0.6
    assert np.mean(bounds <= true) >= 0.85 and held.mean() >= 0.85 and widths.max() < 1.4


def test_noise_outside_the_directions_kept_lowers_the_bound(seeds):
    """Long rows: the modes are far apart, and it is the noise that turns them."""
    matrix = low_rank(4000, 1500, 2, 3, 0.5, "f4")
    true, bounds, held, _ = trials(matrix, (4, 1500), 2, seeds(10))
    assert (
        true[:, 1].max() < 0.98 and (bounds <= true + 0.005).all() and (bounds > true - 0.1).all()
    )
    assert held.mean() >= 0.9


def test_settled_results_are_sure_and_other_methods_do_not_say():
    matrix = low_rank(3000, 600, 8, 0.1, 0.7)
    for settled in (lc.pca(matrix, 3, rng=0), lc.svd(matrix, 3, method="pass", rng=0)):
        assert (settled.least_correlation == 1).all() and "correlation" not in settled.summary()
        np.testing.assert_array_equal(settled.s_interval, np.column_stack([settled.s] * 2))
    searched = lc.svd(matrix, 3, method="strips", rng=0)
    streamed = lc.svd(matrix, 3, method="pass", memory="8MB", rng=0)
    for result in (searched, streamed, lc.cur(matrix, 3, rng=0).svd()):
        assert result.least_correlation is None and result.s_interval is None


@pytest.mark.parametrize("size", [1.0, 1e200])
def test_the_bounds_are_shown_saved_and_narrowed_by_within(size, tmp_path):
    matrix = size * low_rank(40_000, 60, 30, 0.05, 0.9)
    model, closer = (lc.svd(matrix, 5, lazy=True, within=w, rng=0) for w in (1.15, 1.005))
    low, high = model.s_interval.T
    assert (low < model.s).all() and (model.s < high).all() and (high < 1.3 * low).all()
    assert np.ptp(closer.s_interval, axis=1).sum() < 0.7 * (high - low).sum()
    assert "a smaller within=" in model.summary()
    assert f"at least {np.floor(100 * model.least_correlation[0]) / 100:.2f}" in model.summary()
    for _ in range(2):
        model.save(tmp_path / "model", overwrite=True)
    loaded = lc.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.least_correlation, model.least_correlation)
    np.testing.assert_array_equal(loaded.s_interval, model.s_interval)
    for name in ("least_correlation", "s_interval"):  # as earlier releases saved it
        shutil.rmtree(tmp_path / "model" / name)
    assert lc.load(tmp_path / "model").s_interval is None


def test_the_variance_plot_draws_the_intervals_and_marks_doubtful_modes():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model = lc.pca(low_rank(40_000, 60, 30, 0.05, 0.9), 8, lazy=True, rng=0)
    ax = lc.plot.variance(model)
    ends = np.array(ax.collections[0].get_segments())[:, :, 1]
    shares = model.explained_variance_ratio[:, None] * (model.s_interval / model.s[:, None]) ** 2
    np.testing.assert_allclose(ends, shares)
    assert [bool(bar.get_hatch()) for bar in ax.patches] == list(model.least_correlation < 0.9)
    assert "within=" in ax.get_xlabel()
    pyplot.close("all")


@pytest.mark.parametrize("decompose", [lc.pca, lc.svd, lc.cur])
def test_a_sample_larger_than_memory_is_streamed(decompose):
    """The sample of an SVD is 82 MB, and the longer axis cannot be sampled."""
    left, right = low_rank(4000, 4, 4), low_rank(4, 20_000, 4, seed=1)
    source = lc.as_oracle(da.from_array(left, (2, 4)) @ da.from_array(right, -1))
    tracemalloc.start()
    try:
        result = decompose(source, 4, lazy=True, memory="30MB", rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.reads.fraction < 0.13 and "But" not in result.reason and peak < 45e6
    rows = left[::400] @ right
    assert error_of(result.inverse_transform(result.transform(rows)), rows) < 1e-10


@pytest.mark.parametrize("decompose", [lc.pca, lc.svd, lc.cur])
@pytest.mark.parametrize("flipped", [False, True])
def test_a_sample_goes_by_tiles_and_so_does_its_unread_factor(decompose, flipped):
    matrix, chunks = low_rank(4000, 2400, 4, 0.05, 0.7) + 2, (100, 600)
    matrix, chunks = (matrix.T, chunks[::-1]) if flipped else (matrix, chunks)
    options = (
        {"scale": True}
        if decompose is lc.pca
        else {"method": "pass"}
        if decompose is lc.cur
        else {}
    )
    result = decompose(stored(matrix, chunks), 5, lazy=True, memory="4MB", rng=0, **options)
    best = decompose(matrix, 5, rng=0, **options).error.value
    true = lc.verify(matrix, result).value
    assert result.reads.fraction <= 0.4 and covers(result, true)
    assert true < (1.3 if decompose is lc.cur else 1.15) * best


def test_a_lazy_run_that_makes_a_pass_says_why(tmp_path):
    few = lc.as_oracle(low_rank(600, 60, 3, 0.1), chunks=(100, 60))
    why = "would need 8 strips of rows, which is too much of the 6 that"
    assert why in lc.plan(few, 3, kind="pca", lazy=True).reason
    assert why in lc.pca(few, 3, lazy=True).reason and why not in lc.pca(few, 3).reason
    assert "within=1" in lc.svd(low_rank(9000, 60, 3), 3, lazy=True, within=1).reason
    assert (
        "too much of the 2 that"
        in lc.cur(lc.as_oracle(low_rank(200, 60, 3), chunks=(100, 60)), 3, lazy=True).reason
    )
    unlike = lc.as_oracle(clustered(6000, 60, clusters=60, rank=1), chunks=(100, 60))
    result = lc.svd(unlike, 10, lazy=True, rng=0)
    assert "did not meet within=" in result.reason and result.reason in result.summary()
    result.save(tmp_path / "result")
    assert lc.load(tmp_path / "result").reason == result.reason
