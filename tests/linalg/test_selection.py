"""Greedy selection, and the small factorisations of a one-pass CUR."""

import numpy as np
import pytest
from support import error_of, normal, with_spectrum

import lazycur as lc
from lazycur._linalg.selection import forward_selection, selection_error
from lazycur._skeleton.selection import core_from
from lazycur.methods._passes.compression import wide_svd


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


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("last", [1e-9, 1e-18, 0])
def test_a_core_inverts_its_factors_down_to_rounding(dtype, last, rng):
    r = np.linalg.qr(normal(rng, (12, 8), dtype), mode="r")
    r[-1, -1] = last
    middle = normal(rng, (8, 8), dtype)
    core, left_out = core_from(r, middle, r, None, dtype)
    assert core.left.shape[1] == (8 if last > 1e-15 else 7)
    missed = np.linalg.norm(middle - (r @ core.left) @ (r @ core.right).T)
    assert missed == pytest.approx(np.sqrt(left_out), abs=1e-4)


@pytest.mark.parametrize("length", [50, 200_000])
def test_a_wide_matrix_is_rebuilt_from_its_svd(length, rng):
    b = normal(rng, (6, length), complex)
    left, s, vectors = wide_svd(b)
    assert error_of(left * s @ vectors.conj().T, b) < 1e-13


def test_a_pass_to_a_high_rank_makes_few_large_svds(monkeypatch):
    matrix, svd, sides = with_spectrum(150, 200, 0.9 ** np.arange(150)), np.linalg.svd, []

    def counted(a, **options):
        sides.append(min(a.shape))
        return svd(a, **options)

    monkeypatch.setattr(np.linalg, "svd", counted)
    result = lc.cur(matrix, tol=1e-6, method="pass", rng=0)
    assert sum(side >= result.rank for side in sides) <= 3
    assert error_of(result, matrix) <= 1e-6
