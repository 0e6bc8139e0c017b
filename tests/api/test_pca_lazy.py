"""``lazy=True``: one factor from a sample of strips, and the other unread."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from support import clustered, covers, error_of, low_rank, real_matrix, stored, watched

import lazycur as lc

TALL = low_rank(12_000, 60, 30, 0.05, 0.85) + 4


def keeps_promise(result, matrix, within=1.15):
    s = scipy.linalg.svdvals(matrix)
    error, best = error_of(result, matrix), np.linalg.norm(s[result.rank :]) / np.linalg.norm(s)
    return error <= within * best and within * (1 - error**2) >= 1 - best**2


@pytest.mark.parametrize("chunks", [(100, 60), (100, 20), None])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("function", [lc.pca, lc.svd])
def test_any_grid_either_way_up(chunks, wide, function):
    matrix = TALL.T if wide else TALL
    source = lc.as_oracle(matrix, chunks=chunks and chunks[:: -1 if wide else 1])
    result = function(source, 5, lazy=True, rng=0)
    assert result.method == "row_sample"
    assert source.reads.fraction == result.reads.fraction < 0.07
    held, unread = (result.U, result.Vh) if wide else (result.Vh, result.U)
    assert isinstance(held, np.ndarray) and hasattr(unread, "dask")
    exact = matrix - matrix.mean(axis=0) if function is lc.pca else matrix
    assert keeps_promise(result, exact)
    assert covers(result, lc.verify(matrix, result).value)
    np.testing.assert_allclose(result.s, scipy.linalg.svdvals(exact)[:5], rtol=0.15)


@pytest.mark.parametrize("wide", [False, True])
def test_a_lazy_model_transforms_saves_and_pickles(wide, tmp_path, rng):
    matrix = (TALL.T if wide else TALL).copy()
    matrix[:, 3] = np.nan
    weights = 1 + rng.random(matrix.shape[1])
    model = lc.pca(matrix, 4, scale=True, weights=weights, lazy=True, rng=0)
    model.save(tmp_path / "model")
    loaded = lc.load(tmp_path / "model")
    assert np.isnan(loaded.components[:, 3]).all()
    np.testing.assert_allclose(loaded.scores, np.asarray(pickle.loads(pickle.dumps(model)).scores))
    np.testing.assert_allclose(loaded.transform(matrix), model.transform(matrix))
    assert error_of(model.transform(matrix), loaded.scores) < (0.2 if wide else 1e-12)
    np.testing.assert_allclose(model.scale[4:], matrix[:, 4:].std(axis=0), rtol=0.2)


def test_some_scores_read_only_their_own_rows():
    array, store = watched(stored(TALL, (100, 60)))
    model = lc.pca(array, 3, lazy=True, rng=0, memory="4MB")
    store.served.clear()
    np.testing.assert_allclose(model.scores[:50].compute(), model.transform(TALL[:50]))
    assert len(store.served) < 120 / 2


def test_ten_times_the_height_takes_no_more_rows():
    def entries(height):
        source = lc.from_function(lambda i, j: TALL[i % 11_999, j], (height, 60))
        return lc.pca(source, 5, lazy=True, rng=0).reads.entries

    assert entries(10**8) <= entries(10**7) <= 1600 * 60


def test_unlike_stretches_and_a_tight_promise_take_more_strips(seeds):
    matrix = clustered(24_000, 60, clusters=12, rank=1, noise=0.05)
    for seed in seeds(20):
        result = lc.svd(lc.as_oracle(matrix, chunks=(100, 60)), 12, lazy=True, rng=seed)
        assert keeps_promise(result, matrix)
    loose, tight = (lc.svd(TALL, 5, lazy=True, within=w, rng=0) for w in (1.15, 1.002))
    assert tight.reads.fraction > loose.reads.fraction
    assert keeps_promise(tight, TALL, 1.002)


def test_a_sample_that_never_agrees_ends_in_a_pass_or_warns():
    source = lc.as_oracle(clustered(6000, 60, clusters=60, rank=1), chunks=(100, 60))
    exact = lc.svd(source, 10, lazy=True, rng=0)
    assert (exact.method, exact.error.exact) == ("gram", True)
    assert exact.reads.fraction <= 1.5
    with pytest.warns(lc.AccuracyWarning, match="budget"):
        assert lc.svd(source, 10, lazy=True, budget=0.3, rng=0).reads.fraction <= 0.3


def test_a_pass_in_place_of_a_sample_keeps_small_values():
    matrix = lc.gallery.hilbert(200).rows(slice(None))
    result = lc.svd(matrix, 16, lazy=True, rng=0)
    np.testing.assert_allclose(result.s, scipy.linalg.svdvals(matrix)[:16], rtol=1e-3)


def test_empty_strips_are_not_taken_for_an_answer():
    matrix = np.zeros((12_000, 60))
    matrix[7000:7050] = TALL[:50]
    result = lc.svd(lc.as_oracle(matrix, chunks=(100, 60)), 3, lazy=True, rng=0)
    assert keeps_promise(result, matrix)


def test_a_share_of_the_variance_gaps_and_sparse_rows(rng):
    share = lc.pca(TALL, 0.9, lazy=True, rng=0)
    assert 0.89 < 1 - lc.verify(TALL, share).value ** 2 < 0.95
    holed = np.where(rng.random(TALL.shape) < 0.1, np.nan, TALL)
    sparse = scipy.sparse.csr_array(np.where(TALL > 6, TALL, 0))
    for source in (lc.as_oracle(holed, chunks=(100, 60)), sparse):
        model = lc.pca(source, 5, lazy=True, rng=0)
        assert model.reads.fraction < 0.3
        assert lc.verify(source, model).value < 1.15 * lc.pca(source, 5, rng=0).error.value


@pytest.mark.parametrize("rank", [3, 10])
def test_indian_pines_from_a_few_strips(data, rank, seeds):
    pixels = real_matrix(data, "indian_pines")
    centred = pixels - pixels.mean(axis=0)
    best = lc.pca(pixels, rank).error.value
    for seed in seeds(20):
        model = lc.pca(lc.as_oracle(pixels, chunks=(145, 200)), rank, lazy=True, rng=seed)
        rebuilt = model.inverse_transform(model.transform(pixels))
        assert np.linalg.norm(rebuilt - pixels) <= 1.15 * best * np.linalg.norm(centred)
        assert model.reads.fraction <= 0.15
