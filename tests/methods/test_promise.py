"""`within`, the choice between sampling and a pass, and the plan: on real data first."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse
from chunked_suite import Case, energy_share, genotypes, keeps_promise, waves, weak_signal
from support import best_error, covers, error_of, gram, low_rank, real_array, stored, watched

import lazycur as lc
from lazycur._estimation.promise import best_from_fuller, overshoot

both = pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
named = cache(Case.named)


@pytest.mark.parametrize(
    ("error", "best", "kept"),
    [
        (0.114, 0.1, True),
        (0.116, 0.1, False),
        (0.955, 0.95, True),
        (0.96, 0.95, False),
        (1, 1, False),
    ],
)
def test_the_promise_bounds_the_error_and_the_energy(error, best, kept):
    assert (overshoot(error, best, 1.15) <= 1) == kept


def test_a_fuller_model_bounds_the_best_by_what_it_really_adds():
    assert best_from_fuller(0.5, 0.3, between=1) == pytest.approx(0.4)
    assert best_from_fuller(0.5, 0.3, between=0.1) == 0.1
    assert best_from_fuller(0.3, 0.5, between=1) == 0


@both
@pytest.mark.parametrize("rank", [3, 10])
@pytest.mark.parametrize("name", ["relief", "sea anomalies", "objects", "spectra"])
def test_real_data_keep_the_promise_in_one_pass_at_most(data, decompose, name, rank, seeds):
    case = named(name, data)
    reference = case.best(rank)
    if decompose is lc.cur:
        reference = case.error(lc.cur(case.oracle(), rank, method="pass", rng=0))
    kept = []
    for seed in seeds(10):
        result = decompose(case.oracle(), rank, rng=seed)
        error = case.error(result)
        assert error <= 1.25 * reference and result.reads.fraction <= 1
        assert result.error.best == pytest.approx(case.best(rank), rel=0.25)
        kept.append(keeps_promise(error, reference))
    assert kept.count(False) <= 1


def test_real_data_are_sampled_where_that_pays_and_a_larger_within_reads_less(data):
    case = named("spectra", data)
    close, loose = (lc.svd(case.oracle(), 3, within=within, rng=0) for within in (1.1, 1.5))
    assert close.method == loose.method == "strips"
    assert loose.reads.fraction < 0.1 and loose.reads.fraction < close.reads.fraction < 0.4
    assert keeps_promise(case.error(close), case.best(3), 1.1)
    assert keeps_promise(case.error(loose), case.best(3), 1.5)
    assert lc.svd(case.oracle(), 3, within=1).error.exact


def test_many_blocks_never_pass_for_few(seeds):
    rng = np.random.default_rng(1)
    labels = np.sort(rng.integers(12, size=2000))
    blocks = rng.standard_normal((12, 12))[labels][:, labels]
    case = Case(blocks + 0.5 * rng.standard_normal(blocks.shape), (32, 32))
    for seed in seeds(20):
        result = lc.svd(case.oracle(), 5, rng=seed)
        assert result.error.value <= 1.15 * result.error.best
        assert case.error(result) <= 1.25 * case.best(5)


def test_the_relief_map_is_never_taken_for_zero(data):
    relief = real_array(data, "etopo5").astype("f4")
    for seed in range(2):
        result = lc.svd(lc.as_oracle(relief, chunks=(32, 32)), 5, rng=seed)
        assert error_of(result, relief) < 1.15 * 0.301


def test_a_slow_spectrum_needs_a_number_of_strips_whatever_the_side():
    shares = []
    for side in (4096, 16384):
        left, right = waves(side, rank=60)

        class Waves(lc.Oracle):
            def read(self, rows, columns, left=left, right=right):
                return left[rows] @ right[columns].T

        result = lc.svd(Waves((side, side), float, chunks=(32, 32)), 3, rng=0)
        s = np.linalg.svd(np.linalg.qr(left)[1] @ np.linalg.qr(right)[1].T, compute_uv=False)
        overlap = np.vdot(left.T @ result.U * result.s, (result.Vh @ right).T)
        error = np.sqrt(1 - (2 * overlap - result.s @ result.s) / (s @ s))
        assert keeps_promise(error, np.linalg.norm(s[3:]) / np.linalg.norm(s))
        shares.append(result.reads.fraction)
    assert shares[0] < 0.3 and shares[1] < shares[0] / 2.5


@pytest.mark.slow
def test_a_long_search_is_not_prolonged_by_a_small_test(seeds):
    shares, widths = [], []
    for seed in seeds(10):
        left, right = waves(4096, seed=seed)
        matrix = (left @ right.T).astype("f4")
        result = lc.svd(lc.as_oracle(matrix, chunks=(16, 16)), 5, method="strips", rng=seed)
        shares.append(result.reads.fraction)
        widths.append((result.error.high - result.error.low) / result.error.value)
    assert max(shares) < 0.3 and np.median(widths) < 0.25


@both
def test_a_pass_is_chosen_early_reuses_the_sample_and_says_so(decompose):
    case, seen = Case(weak_signal(1500)), []
    array, store = watched(stored(case.array, (30, 30)))
    result = decompose(array, 2, rng=0, progress=seen.append)
    assert result.method == "pass" and result.error.exact
    assert len(store.served) == len(set(store.served)) == result.reads.chunks == 2500
    assert 0 < result.diagnostics["sampled_first"] < 0.2
    assert "sampling would not pay" in result.summary()
    assert seen[0].note is None and "one pass" in seen[-1].note and seen[-1].expected == 1
    assert decompose is lc.cur or case.error(result) == pytest.approx(case.best(2))


@pytest.mark.parametrize("kind", ["array", "function", "sparse", "gaps"])
def test_every_source_catches_a_weak_signal(kind):
    case = Case(weak_signal(1200))
    gaps = np.random.default_rng(1).random(case.matrix.shape) < 0.02
    source = {
        "array": lambda: case.matrix,
        "function": lambda: lc.from_function(lambda i, j: case.matrix[i, j], case.matrix.shape),
        "sparse": lambda: scipy.sparse.csr_array(case.matrix),
        "gaps": lambda: np.where(gaps, np.nan, case.matrix),
    }[kind]()
    result = lc.svd(source, 2, rng=0)
    assert keeps_promise(case.error(result), case.best(2)) and result.reads.fraction <= 1.25


def test_a_psd_matrix_keeps_the_promise_where_pivots_alone_would_not():
    matrix = 0.01 * gram(600, 2) + gram(600, 600, seed=1) / 600
    case = Case(matrix)
    result = lc.svd(lc.as_oracle(matrix, psd=True), 2, rng=0)
    assert keeps_promise(case.error(result), case.best(2))


def test_without_a_pass_the_budget_goes_on_evenly_spread_strips_and_warns():
    case, firsts = Case(weak_signal(1500)), set()
    for seed in range(3):
        array, store = watched(stored(case.array, (30, 30)))
        with pytest.warns(lc.AccuracyWarning, match="budget ended.*within=1.15 may not hold"):
            result = lc.svd(array, 2, budget=0.25, rng=seed)
        assert result.status == "budget_exhausted" and 0.2 < result.reads.fraction <= 0.25
        assert covers(result, case.error(result))
        counts = np.bincount([int(key.split("/")[1]) for key in set(store.served)], minlength=50)
        strips = np.flatnonzero(counts == 50)
        assert np.diff([-1, *strips, 50]).max() <= 2.5 * 50 / len(strips)
        firsts.add(store.served[0])
    assert len(firsts) > 1


@pytest.mark.parametrize("rank", [2, 10])
@pytest.mark.parametrize("make", [weak_signal, genotypes])
def test_a_pass_is_exact_in_memory_and_nearly_so_streamed(make, rank):
    case = Case(make(1200), (20, 20))
    whole, streamed = (
        lc.svd(case.oracle(), rank, method="pass", memory=memory, rng=0)
        for memory in (None, "40MB")
    )
    np.testing.assert_allclose(whole.s, np.sqrt(case.squares[:rank]), rtol=1e-4)
    assert energy_share(case.error(streamed), case.best(rank)) > 0.97
    for result in (whole, streamed):
        assert result.error.exact and result.error.value == pytest.approx(case.error(result))


def test_a_pass_too_narrow_for_the_noise_says_so():
    case = Case(low_rank(2500, 2500, 0, 1.0), (10, 2500))
    with pytest.warns(lc.AccuracyWarning, match="cannot tell weak components from noise"):
        result = lc.svd(case.oracle(), 5, memory="4MB", rng=0)
    assert result.status == "stalled" and not keeps_promise(case.error(result), case.best(5))
    assert 1 - result.error.best**2 == pytest.approx(1 - case.best(5) ** 2, rel=0.1)


@both
def test_a_streamed_pass_sees_one_outlier_in_single_precision(decompose):
    matrix = low_rank(3000, 3000, 5, 2e-5, dtype="f4")
    matrix[2099, 1234] += 1e-4 * np.linalg.norm(matrix)
    result = decompose(lc.as_oracle(matrix, chunks=(50, 3000)), 5, memory="40MB", rng=0)
    assert result.error.value == pytest.approx(error_of(result, matrix), rel=0.01)


def test_copies_and_zeros_are_the_last_lines_chosen():
    result = lc.cur(np.repeat(low_rank(20, 30, 6), 5, axis=0), 6, n_rows=20, rng=0)
    assert len(set(result.row_indices // 5)) == 20
    padded = np.hstack([np.zeros((100, 26)), low_rank(100, 4, 4)])
    assert set(lc.cur(padded, 4, n_columns=10, rng=0).column_indices[:4]) == {26, 27, 28, 29}


@both
def test_the_best_is_shown_and_saved(decompose, tmp_path):
    case = Case(low_rank(1500, 1500, 4, 0.1), (50, 50))
    result = decompose(case.oracle(), 4, within=1.3, rng=0)
    assert result.method == "strips" and result.error.best == pytest.approx(case.best(4), rel=0.05)
    assert f"the error is {result.error.value / result.error.best:.2f} times" in result.summary()
    result.save(tmp_path / "saved")
    assert lc.load(tmp_path / "saved").error == result.error
    assert lc.cur(case.matrix, 4, method="uniform", rng=0).error.best is None


@pytest.mark.parametrize("chunks", [None, (25, 25)])
@pytest.mark.parametrize("hard", [False, True])
def test_the_plan_bounds_the_run_and_a_probe_forecasts_it(chunks, hard):
    oracle = lc.as_oracle(weak_signal() if hard else low_rank(2000, 2000, 2, 0.1), chunks=chunks)
    rank = 6 if hard else 2
    plan = lc.plan(oracle, rank, kind="svd")
    assert plan.forecast is None and not oracle.reads.entries and "data decide" in repr(plan)
    probed = lc.plan(oracle, rank, kind="svd", probe=True)
    assert 0 < probed.probed.fraction == oracle.reads.fraction <= 0.035
    read = lc.svd(oracle, rank, rng=0).reads.fraction
    assert plan.reads.fraction <= read <= plan.most.fraction <= 1.25
    assert 0.5 < probed.forecast / read < 2 and ("forecast       one pass" in repr(probed)) == hard
    assert lc.plan(oracle, 2, budget=0.5).most.fraction == 0.5


@pytest.mark.parametrize(
    ("within", "error", "words"), [(0.15, ValueError, "within=1.15"), ("2", TypeError, "a number")]
)
def test_a_bad_within_is_explained(within, error, words):
    with pytest.raises(error, match=words):
        lc.svd(np.ones((9, 9)), 1, within=within)


@pytest.mark.parametrize(
    ("chunks", "options", "shares"),
    [
        ((100, 200), {"within": 1.5}, (1 / 20, 1 / 15)),
        ((100, 200), {"method": "pass"}, (1, 1)),
        ((20, 3000), {"method": "pass", "memory": "20MB"}, (0.05, 1)),
        ((2000, 10), {"lazy": True}, (1, 0.01)),
    ],
)
def test_a_cur_says_what_it_was_chosen_among(chunks, options, shares, tmp_path):
    oracle = lc.as_oracle(low_rank(2000, 3000, 3, 1e-3), chunks=chunks)
    lc.cur(oracle, 3, rng=0, **options).save(tmp_path / "saved")
    result = lc.load(tmp_path / "saved")
    found = [result.diagnostics[name] for name in ("candidate_rows", "candidate_columns")]
    assert (
        found == pytest.approx(shares) and f"{100 * shares[1]:.3g}% of the col" in result.summary()
    )


@pytest.mark.slow
def test_a_smooth_kernel_is_tested_where_it_is_furthest_from_any_strip(seeds):
    x = np.sort(np.random.default_rng(77).random(2048))
    matrix = np.exp(-(((x[:, None] - x) / 0.2) ** 2))
    best, oracle = best_error(matrix, 14), lc.as_oracle(matrix, chunks=(32, 32))
    assert max(error_of(lc.svd(oracle, 14, rng=seed), matrix) for seed in seeds(60)) < 1.25 * best


def test_the_interval_allows_for_busy_chunks_that_the_tiles_miss(data):
    case = named("video", data)
    results = [lc.svd(case.oracle(), 3, rng=seed) for seed in range(200, 208)]
    sampled = [result for result in results if result.method == "strips"]
    assert sampled and all(covers(result, case.error(result)) for result in sampled)
