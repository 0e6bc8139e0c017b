"""Greedy selection, and the small factorisations of a one-pass CUR."""

import numpy as np
import pytest
from support import normal

from lazycur._linalg.selection import forward_selection, selection_error


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("noise", [0, 1e-9])
@pytest.mark.parametrize("decay", [0.9, 0.3])
def test_each_pick_is_the_best_one(dtype, noise, decay, rng):
    scales = decay ** np.arange(24)[:, None]
    candidates, target = scales * normal(rng, (24, 40), dtype), scales * normal(rng, (24, 9), dtype)
    outside = noise * rng.random(40)
    picked = forward_selection(candidates, target, 20, outside if noise else None).tolist()
    assert len(picked) == 20
    for step, pick in enumerate(picked):
        trials = {j: [*picked[:step], j] for j in range(40) if j not in picked[:step]}
        errors = {
            j: selection_error(candidates[:, at], target, outside[at]) for j, at in trials.items()
        }
        assert errors[pick] <= 1.001 * min(errors.values())


def test_combinations_of_the_picks_are_not_picked(rng):
    candidates = normal(rng, (30, 6)) @ normal(rng, (6, 50))
    assert len(forward_selection(candidates, normal(rng, (30, 30)), 20)) <= 7
