"""Gaps that come in blocks: a sea floor, a season of ice, stations that start late."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from support import covers, error_of, low_rank

import lazycur as lc
from lazycur._linalg.completion import HeldOut, fit_rows
from lazycur._linalg.posterior import MaskedGrams, RowModel

PATTERNS = {
    "late": lambda i, j: (i < 0.75) & (j < 1 / 3),
    "season": lambda i, j: (np.arange(len(i))[:, None] % 12 < 6) & (j > 0.7),
    "floor": lambda i, j: i > 0.6 + 0.5 * np.sin(9 * j),
}
patterns = pytest.mark.parametrize("pattern", PATTERNS)


def with_gaps(matrix, pattern):
    i, j = (np.arange(size) / size for size in matrix.shape)
    return np.where(PATTERNS[pattern](i[:, None], j[None]), np.nan, matrix)


def fill_error(complete, gappy, rank):
    """Return the fill's error over that of each column's observed mean."""
    filled = fit_rows(gappy, rank, None, np.random.default_rng(0)).fill(gappy)
    means = np.where(np.isnan(gappy), np.nanmean(gappy, axis=0), gappy)
    return np.linalg.norm(filled - complete) / np.linalg.norm(means - complete)


def kinds_of_row():
    rng = np.random.default_rng(1)
    return np.repeat(3 * rng.normal(size=(10, 200)), 20, axis=0) + 0.3 * rng.normal(size=(200, 200))


@patterns
@pytest.mark.parametrize(("shape", "dtype"), [((150, 90), "f8"), ((90, 150), "c16")])
def test_exact_data_give_their_true_mean_and_values(pattern, shape, dtype):
    complete = low_rank(*shape, 3, dtype=dtype) + np.arange(shape[1])
    model, centred = lc.pca(with_gaps(complete, pattern), 3, rng=0), complete - complete.mean(0)
    np.testing.assert_allclose(model.mean, complete.mean(axis=0), atol=1e-7)
    np.testing.assert_allclose(model.s, np.linalg.svd(centred, compute_uv=False)[:3])


@patterns
@pytest.mark.parametrize("rank", [4, 12])
def test_what_the_data_cannot_tell_is_filled_no_worse_than_by_means(pattern, rank):
    complete = kinds_of_row()
    assert fill_error(complete, with_gaps(complete, pattern), rank) < 1.1


@patterns
@pytest.mark.parametrize(
    ("name", "step"), [("indian_pines", 20), ("coil20", 4), ("ersst_sst", 1), ("jester", 10)]
)
def test_measured_data_are_filled_no_worse_than_by_means(data, pattern, name, step):
    cube = np.load(data / f"{name}.npz")["A"].astype(float)
    rows = (
        cube.reshape(-1, cube.shape[-1]) if name == "indian_pines" else cube.reshape(len(cube), -1)
    )
    complete = rows[::step, ~np.isnan(rows[0])]
    complete = complete[:, :: 1 + complete.shape[1] // 600]
    assert fill_error(complete, with_gaps(complete, pattern), 8) < 1.15


@pytest.mark.parametrize("rank", [3, 5, 10])
def test_the_sea_floor_makes_no_mode(data, rank):
    with xr.open_dataset(data / "arctic_temperature_packed.nc") as dataset:
        matrix = dataset.temperature.values.reshape(85, -1).astype(float)
    model = lc.pca(matrix, rank, rng=0)
    assert model.s[0] < 1.2 * np.sqrt(np.nansum((matrix - model.mean) ** 2))
    for scores in (model.scores, model.transform(matrix)):
        fit = model.inverse_transform(scores)
        assert np.nanmin(fit) > np.nanmin(matrix) - 4 and np.nanmax(fit) < np.nanmax(matrix) + 4
    assert model.error.value == pytest.approx(lc.verify(matrix, model).value, rel=0.05)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("ratio", [1e4, 1e8])
def test_columns_in_small_units_are_not_swamped_by_the_others(ratio, wide):
    complete = low_rank(400, 60, 3, 0.1) * np.where(np.arange(60) < 20, 1, ratio)
    gappy = with_gaps(complete, "late")
    block = gappy.T if wide else gappy
    filled = fit_rows(block, 3, None, np.random.default_rng(0)).fill(block)
    errors = ((filled.T if wide else filled) - complete)[:300, :20]
    assert np.linalg.norm(errors) < 1.1 * np.linalg.norm(complete[:300, :20])


def test_a_needless_factor_does_not_hide_in_the_gaps():
    for seed in range(6):
        complete = low_rank(200, 250, 4, seed=seed)
        gappy = with_gaps(complete, "late")
        means = np.nanmean(gappy, axis=0)
        model = fit_rows(gappy - means, 6, None, np.random.default_rng(seed))
        np.testing.assert_allclose(model.fill(gappy - means) + means, complete, atol=1e-7)


def ill_posed_model(noise):
    """Two factors that differ only where a row is missing, and a row with a little more to it."""
    factors = np.ones((40, 2))
    factors[:, 1] = np.r_[1 + 0.01 * np.linspace(-1, 1, 20), -np.ones(20)]
    row = np.r_[0.1 * np.linspace(-1, 1, 20), np.full(20, np.nan)]
    return RowModel(np.zeros(40), factors, noise), row[None]


def test_a_row_that_fits_badly_gets_a_larger_ridge():
    model, row = ill_posed_model(1e-9)
    assert abs(model.fill(row)).max() == pytest.approx(20, rel=0.01)  # it fits exactly
    assert abs(model.fill(row + 0.03 * np.cos(np.arange(40) * 2))).max() < 5


def test_filled_values_are_penalised_in_proportion_to_the_noise():
    model, row = ill_posed_model(0.004)
    factors = model.factors[:20]
    plain = model.factors @ np.linalg.solve(
        factors.T @ factors + 0.004 * np.eye(2), row[0, :20] @ factors
    )
    assert 0.1 < model.fill(row)[0, -1] / plain[-1] < 0.7


def staggered():
    i, j = np.ogrid[:1200, :100]
    return np.where(abs(i / 1200 - j / 100) > 0.2, np.nan, low_rank(1200, 100, 3, 0.1))


def test_gaps_that_a_pass_could_not_fill_are_warned_of():
    with pytest.warns(lc.AccuracyWarning, match="could not be filled.*memory="):
        lc.svd(lc.as_oracle(staggered(), chunks=(50, 20)), 3, memory="2MB", rng=0)


def test_a_lazy_cur_reads_its_sample_again_if_columns_show_late():
    source = lc.as_oracle(staggered(), chunks=(20, 100))
    lazy, eager = (lc.cur(source, 3, lazy=lazy, rng=0) for lazy in (True, False))
    assert not len(lazy.missing_columns)
    assert lc.verify(source, lazy).value < 1.5 * lc.verify(source, eager).value


def test_held_out_entries_raise_the_ridge_only_where_it_helps():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 200)
    waves = np.cos(np.pi * np.outer(x, np.arange(30))) / (1 + np.arange(30))
    rows = rng.normal(size=(400, 30)) @ waves.T
    model = RowModel(np.zeros(200), waves[:, :6], float(np.mean(waves[:, 6:] ** 2) * 24))
    scattered, blocked = rng.random(rows.shape) < 0.3, np.outer(np.arange(400) % 2, x > 0.5)
    inflations = [
        HeldOut(np.where(gaps, np.nan, rows), rng).validated(model)[0].inflation
        for gaps in (scattered, blocked)
    ]
    assert inflations[0] == 1 and inflations[1] >= 4


@pytest.mark.parametrize("shape", [(40, 3), (3000, 12)], ids=["at_once", "row_by_row"])
def test_masked_gram_matrices(shape):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    mask = rng.random((4, shape[0])) < np.array([[0], [0.2], [0.8], [1]])
    expected = [vectors[row].conj().T @ vectors[row] for row in mask]
    np.testing.assert_allclose(MaskedGrams(vectors)(mask), expected, atol=1e-9)


ROUTES = {
    "whole": (lc.svd, (100, 120), {}),
    "streamed": (lc.svd, (100, 120), {"memory": "3MB"}),
    "cur": (lc.cur, (100, 120), {}),
    "pca": (lc.pca, (100, 120), {"memory": "4MB", "scale": True}),
    "lazy_svd": (lc.svd, (10, 120), {"lazy": True}),
    "lazy_pca": (lc.pca, (10, 120), {"lazy": True}),
    "lazy_cur": (lc.cur, (10, 120), {"lazy": True}),
}


@patterns
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("route", ROUTES)
def test_the_stated_error_agrees_with_verify(route, wide, pattern):
    decompose, chunks, options = ROUTES[route]
    matrix = with_gaps(low_rank(2400, 120, 3, 0.05), pattern)
    source = (
        lc.as_oracle(matrix.T, chunks=chunks[::-1]) if wide else lc.as_oracle(matrix, chunks=chunks)
    )
    result = decompose(source, 3, rng=0, **options)
    truth = lc.verify(source, result).value
    assert covers(result, truth) and truth < 1.25 * result.error.value
    assert truth < (0.25 if decompose is lc.cur else 0.12)


@patterns
@pytest.mark.filterwarnings("ignore:reading more stopped helping")
@pytest.mark.parametrize("decompose", [lc.svd, lc.cur])
def test_a_search_by_strips_leaves_filled_entries_out_of_its_error(decompose, pattern):
    matrix = with_gaps(low_rank(600, 120, 12, 0.05), pattern)
    result = decompose(lc.as_oracle(matrix, chunks=(5, 2)), 3, method="strips", rng=0)
    assert result.error.value == pytest.approx(lc.verify(matrix, result).value, rel=0.15)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.filterwarnings("ignore:.*could not be filled")
@pytest.mark.parametrize("memory", [None, "2MB"])
@pytest.mark.parametrize("decompose", [lc.svd, lc.cur, lc.pca])
def test_a_pass_takes_the_filled_entries_out_of_its_error(decompose, memory, wide):
    trend = np.outer(np.linspace(0, 1, 1500), np.ones(60))
    complete = low_rank(1500, 60, 5, dtype="c16")
    matrix = with_gaps(complete + trend * complete.std(), "floor")
    source = lc.as_oracle(matrix, chunks=(50, 60))
    source = source.T if wide else source
    result = decompose(source, 2, memory=memory, rng=0)
    truth = lc.verify(source, result).value
    assert covers(result, truth) and result.error.value == pytest.approx(truth, rel=0.03)


def test_a_lazy_cur_fills_chosen_rows_that_are_missing_where_it_did_not_look():
    complete = low_rank(240, 2000, 3, 0.003)
    complete_in_sample = complete.copy()
    complete_in_sample[np.arange(240) % 12 < 6, 1950:] = np.nan
    result = lc.cur(lc.as_oracle(complete_in_sample, chunks=(240, 50)), 3, lazy=True, rng=0)
    assert np.isnan(complete_in_sample[result.row_indices]).any()
    assert error_of(result, complete) < 2 * result.error.high


@pytest.mark.parametrize("decompose", [lc.svd, lc.pca])
def test_unread_components_of_the_wrong_length_still_rebuild_the_rows(decompose):
    matrix = low_rank(40, 20_000, 3, 0.01, dtype="c16") * np.linspace(0.05, 1, 20_000) ** 4
    model = decompose(lc.as_oracle(matrix, chunks=(40, 100)), 3, lazy=True, rng=0)
    back = model.inverse_transform(model.transform(matrix))
    assert np.linalg.norm(back - matrix) < model.error.high * np.linalg.norm(matrix)


@pytest.mark.parametrize("decompose", [lc.svd, lc.cur])
def test_new_rows_with_a_block_missing_get_bounded_scores(decompose):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 200)
    rows = (
        rng.normal(size=(300, 30))
        @ (np.cos(np.pi * np.outer(np.arange(30), x)).T / np.arange(1, 31)).T
    )
    model = decompose(rows, 8, rng=0)
    back = model.inverse_transform(model.transform(np.where(x > 0.3, np.nan, rows)))
    assert np.linalg.norm(back - rows) < 1.2 * np.linalg.norm(rows)
    assert np.isnan(model.transform(np.full(200, np.nan))).all()


@pytest.mark.parametrize("decompose", [lc.pca, lc.svd, lc.cur])
def test_gaps_stay_within_memory(decompose):
    matrix = low_rank(600, 200, 40, 0.3)
    matrix[np.random.default_rng(0).random(matrix.shape) < 0.1] = np.nan
    tracemalloc.start()
    try:
        decompose(lc.as_oracle(matrix, chunks=(50, 200)), 40, memory="10MB", rng=0)
        assert tracemalloc.get_traced_memory()[1] < 12e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("scale", [False, True])
def test_gaps_that_show_late_cost_no_second_pass(scale):
    complete = 288 + low_rank(2000, 60, 3, 0.01, dtype="c16")
    gappy = complete.copy()
    gappy[1900:, :20][complete[1900:, :20].real > 288] = np.nan
    source = lc.as_oracle(gappy, chunks=(20, 60))
    model = lc.pca(source, 3, scale=scale, budget=1, memory="2MB", rng=0)
    assert model.method == "gram" and source.reads.fraction == 1
    exact = lc.pca(complete, 3, scale=scale)
    np.testing.assert_allclose(model.mean, exact.mean, atol=1e-3 * complete.std())
    np.testing.assert_allclose(model.s, exact.s, rtol=0.01)
    assert covers(model, lc.verify(gappy, model).value)
