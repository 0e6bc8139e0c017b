"""The stopping rule, the test tiles, and the error estimate made from them."""

import numpy as np
import pytest
from support import error_of, low_rank, with_spectrum

import lazycur as lc
from lazycur._estimation.estimate import Known, control_of, estimate_error, with_interval
from lazycur._estimation.holdout import SamplingWeights, draw_holdout
from lazycur._estimation.stopping import Decision, Round, StoppingRule
from lazycur._linalg.lowrank import LowRank
from lazycur._oracle.reader import direct_reader
from lazycur._results.report import ErrorEstimate


def reader_of(matrix, chunks=None):
    oracle = lc.as_oracle(matrix, chunks=chunks)
    return direct_reader(oracle._source, oracle._ledger, 1 << 30)


@pytest.mark.parametrize("chunks", [None, (10, 10), (70, 70)])
def test_sums_over_aimed_tiles_are_unbiased(chunks, rng):
    sizes = np.linspace(0.5, 2, 420)
    matrix = np.outer(sizes, sizes) + 30 * np.eye(420)
    reader = reader_of(matrix, chunks)
    aim = SamplingWeights(reader.grid.rows.totals(sizes**2))
    tests = [draw_holdout(reader, rng, aim, aim) for _ in range(60)]
    joined = [first.joined(second) for first, second in zip(tests[::2], tests[1::2], strict=True)]
    for holdouts in (tests, joined):
        sums = [holdout.sums(holdout.values).sum() for holdout in holdouts]
        assert np.mean(sums) == pytest.approx(np.sum(matrix**2), rel=0.06)


def test_what_a_model_says_of_missing_entries_is_no_error(rng):
    holdout = draw_holdout(reader_of(np.where(rng.random((300, 300)) < 0.3, np.nan, 1)), rng)
    error = estimate_error(holdout, np.full(holdout.values.shape, 0.9))
    assert error.value == pytest.approx(0.1)


def test_known_lines_and_perfect_controls_give_the_exact_error(rng):
    left, right = rng.standard_normal((2, 300, 4)) * rng.pareto(3, (2, 300, 1))
    matrix, model = LowRank(left, right), LowRank(left[:, :3], right[:, :3])
    dense, fitted = left @ right.T, model.left @ model.right.T
    rows, columns, read = np.arange(40), np.arange(100, 150), np.zeros((300, 300), bool)
    read[rows] = read[:, columns] = True
    known = Known(rows, columns, np.sum((dense - fitted)[read] ** 2), np.sum(dense[read] ** 2))
    holdout = draw_holdout(reader_of(dense), rng).outside(rows, columns, dense.shape)
    controls = (control_of(part, holdout, known) for part in (matrix, matrix.minus(model)))
    error = estimate_error(holdout, holdout.predict(model), known, *controls)
    assert error.value == pytest.approx(error_of(fitted, dense), rel=1e-9)


def test_the_interval_covers_and_is_no_wider_than_it_need_be(rng):
    strata, covered, widths, values = np.arange(40) % 2, 0, [], []
    for _ in range(400):
        total = rng.gamma(4, size=40)
        residual = 0.01 * total * rng.gamma(4, 1 / 4, size=40)
        error = with_interval(residual.sum(), total.sum(), residual, total, strata)
        covered += error.low <= 0.1 <= error.high
        widths.append(error.high - error.low)
        values.append(error.value)
    assert covered >= 0.94 * 400 and np.mean(widths) < 7.5 * np.std(values)


def history_of(*values):
    """Rounds at ranks 1, 2, ..., whose intervals reach a fifth to each side."""
    return [Round(k, ErrorEstimate(v, v / 1.2, v * 1.2)) for k, v in enumerate(values, 1)]


@pytest.mark.parametrize(
    ("errors", "options", "decision"),
    [
        ((0.1, 8e-4), {}, Decision.CONVERGED),
        ((0.1, 9e-4), {}, Decision.CONTINUE),  # the interval still reaches above tol
        ((0.5, 0.5, 0.49, 0.5), {}, Decision.CONTINUE),
        ((0.5, 0.5, 0.49, 0.5, 0.48), {}, Decision.STALLED),
        ((0.5, 0.9, 0.6, 0.9, 0.6), {}, Decision.STALLED),  # regaining lost ground is no progress
        (0.96 ** np.arange(20), {}, Decision.CONTINUE),
        (0.99 ** np.arange(5), {}, Decision.STALLED),
        ((0.5,) * 20, {"patience": np.inf}, Decision.CONTINUE),
        ((0.5, 0.4), {"most_rank": 2}, Decision.CONTINUE),
        ((0.5, 0.49), {"most_rank": 2}, Decision.STALLED),
        ((2e-15,), {"tol": 1e-20}, Decision.STALLED),
        ((2e-14,), {"tol": 1e-20}, Decision.CONTINUE),
        ((2e-14, 2e-14), {"tol": 1e-20}, Decision.STALLED),
        ((2e-12, 2e-12), {"tol": 1e-20}, Decision.CONTINUE),
    ],
)
def test_the_stopping_rule(errors, options, decision):
    rule = StoppingRule(**{"tol": 1e-3, "rounding": 1e-15} | options)
    assert rule.decide(history_of(*errors)) is decision


def test_no_higher_rank_is_tried_once_only_rounding_error_is_left():
    matrix = low_rank(2000, 2000, 3)
    with pytest.warns(lc.AccuracyWarning, match="rounding error"):
        result = lc.cur(matrix, tol=1e-20, method="uniform", core="intersection", rng=0)
    assert result.status == "stalled" and len(result.history) == 1


def test_growing_ranks_follow_a_slow_decay_and_give_up_on_noise():
    slow = with_spectrum(400, 400, 1 / np.arange(1, 401))
    assert lc.cur(slow, tol=0.1, method="adaptive", rng=0).status == "converged"
    noisy = lc.from_function(lambda i, j: 1 + 0.1 * np.sin(1e3 * np.hypot(i, j) ** 3), (5000, 5000))
    with pytest.warns(lc.AccuracyWarning, match="stopped helping"):
        result = lc.cur(noisy, tol=1e-3, method="uniform", rng=0)
    assert result.reads.fraction < 0.25
