"""The stopping rule, the test tiles, and the error estimate made from them."""

import numpy as np
import pytest
from support import low_rank, with_spectrum

import lazycur as lc
from lazycur._estimation.stopping import Decision, Round, StoppingRule
from lazycur._results.report import ErrorEstimate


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
