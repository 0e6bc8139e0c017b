"""Matrices with one long side, such as videos: tall panels, and small integers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import best_error, error_of, low_rank, real_array, stored, watched

import lazycur as lc


def streamed(source, rank):
    return lc.svd(source, rank, method="pass", memory="256MB", rng=0)


def wandering_blobs(frames=192, side=288):
    """Return a film in bytes, each of whose frames is much like the one before."""
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, side)
    paths = np.cumsum(rng.normal(0, 0.02, (2, frames, 60, 1)), axis=1) + rng.random((2, 1, 60, 1))
    down, across = np.exp(-(((paths % 1 - axis) / 0.05) ** 2))
    film = 60 + 50 * down.swapaxes(1, 2) @ across + rng.normal(0, 2, (frames, side, side))
    return film.clip(0, 255).astype("u1")


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
@pytest.mark.parametrize("row_dims", [0, (1, 2)])
def test_a_field_in_few_strips_ends_with_a_pass_that_reads_no_chunk_again(decompose, row_dims):
    array, store = watched(stored(wandering_blobs(), (8, 36, 36)))
    result = decompose(lc.as_oracle(array, row_dims=row_dims), 10, rng=0)
    assert result.method == "pass" and 0 < result.diagnostics["sampled_first"] < 0.4
    assert len(store.served) == len(set(store.served)) == 24 * 64


@pytest.mark.parametrize("kind", ["noise", "smooth"])
def test_a_long_matrix_that_is_no_field_is_still_sampled(kind):
    if kind == "noise":
        matrix = low_rank(1024, 100_000, 3, 1e-3, dtype="f4")
    else:
        matrix = 1 / np.add.outer(np.linspace(3, 4, 1024), np.linspace(0, 1, 100_000)).astype("f4")
    result = lc.svd(lc.as_oracle(matrix, chunks=(32, 2000)), 3, rng=0)
    assert result.method == "strips" and result.reads.fraction < 0.25


def test_small_integers_keep_the_type_and_the_accuracy_of_doubles(tmp_path):
    film = wandering_blobs()
    stored(film, (32, 36, 36), tmp_path)
    result = streamed(tmp_path, 10)
    reference = streamed(lc.as_oracle(film.astype(float), chunks=(32, 36, 36)), 10)
    assert result.U.dtype == result.s.dtype == result.Vh.dtype == np.float64
    assert_allclose(result.Vh @ result.Vh.T, np.eye(10), atol=1e-13)
    assert_allclose(result.s, reference.s, rtol=1e-6)
    truth = error_of(result, film.reshape(len(film), -1))
    assert result.error.exact and result.error.value == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("noisy_rows", [0, 95_000])
def test_integers_of_low_rank_are_recovered_to_the_last_digit(noisy_rows, rng):
    matrix = rng.integers(-60, 60, (100_000, 4)) @ rng.integers(-60, 60, (4, 200))
    noise = rng.integers(-300, 300, (noisy_rows, 200))
    matrix = np.vstack([matrix[:noisy_rows] + noise, matrix[noisy_rows:]]).astype("i2")
    result = streamed(lc.as_oracle(matrix, chunks=(5000, 200)), 4)
    assert result.error.value == pytest.approx(error_of(result, matrix), rel=1e-4, abs=1e-14)
    assert noisy_rows or result.error.value < 1e-14


def test_a_real_video_streams_to_within_half_a_percent_of_the_best(data):
    video = real_array(data, "street_video").round().astype("u1")
    matrix = video.reshape(len(video), -1)
    oracle = lc.as_oracle(video, chunks=(159, 48, 64))
    result = lc.svd(oracle, 10, method="pass", memory="600MB", rng=0)
    assert error_of(result, matrix) < 1.005 * best_error(matrix, 10)


def test_a_few_odd_rows_of_a_tall_panel_are_not_lost(rng):
    matrix = low_rank(100_000, 300, 4, 1e-2)
    matrix[rng.choice(100_000, 6)] = 100 * rng.standard_normal((6, 300))
    result = streamed(lc.as_oracle(matrix, chunks=(5000, 300)), 10)
    assert error_of(result, matrix) < 1.012 * best_error(matrix, 10)  # others drop 2% of noise


def test_a_small_array_is_taken_whole_unless_its_reads_are_counted():
    matrix = low_rank(500, 500, 3, 1e-3)
    assert lc.svd(matrix, 3, rng=0).error.exact and lc.plan(matrix, 3, kind="svd").method == "pass"
    assert lc.plan(lc.as_oracle(matrix), 3, kind="svd").method == "strips"
    assert lc.svd(matrix, 3, budget=0.5, rng=0).method == "strips"


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
def test_a_tol_that_memory_puts_out_of_reach_asks_for_memory(decompose):
    film = lc.as_oracle(wandering_blobs(side=144), chunks=(16, 72, 72))
    with pytest.warns(lc.AccuracyWarning, match="raise memory="):
        assert decompose(film, tol=0.03, memory="60MB", rng=0).status == "stalled"
    assert decompose(film, tol=0.03, memory="1GB", rng=0).status == "converged"


@pytest.mark.parametrize("seed", range(5))
def test_a_streamed_cur_of_many_columns_finds_rows_unlike_its_sample(seed):
    rng, matrix = np.random.default_rng(seed), low_rank(4000, 3000, 12, 1e-3, dtype="f4")
    odd = rng.choice(4000, 2, replace=False)
    matrix[odd] += 0.1 * rng.standard_normal((2, 3000))
    source = lc.as_oracle(matrix, chunks=(20, 3000))
    result = lc.cur(source, 14, method="pass", memory="30MB", rng=seed)
    assert set(odd) <= set(result.row_indices)
    assert result.error.value == pytest.approx(error_of(result, matrix), rel=1e-3)


@pytest.mark.parametrize("row_dims", [0, (1, 2)])
@pytest.mark.parametrize(("memory", "whole_frames"), [("50MB", False), ("30MB", True)])
def test_a_pass_avoids_thin_strips_where_memory_allows(row_dims, memory, whole_frames):
    film = wandering_blobs(frames=320, side=128)
    array, store = watched(stored(film, (4, 32, 32)))
    source = lc.as_oracle(array, row_dims=row_dims)
    result = lc.svd(source, 5, method="pass", memory=memory, rng=0)
    patches = {tuple(key.split("/")[2:]) for key in store.served[:16]}
    assert (len(patches) > 1) == whole_frames and result.reads.fraction == 1
    assert result.error.value < 1.01 * best_error(film.reshape(320, -1).astype(float), 5)
