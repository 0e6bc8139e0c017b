"""Saving, loading, verifying and plotting hierarchical matrices."""

import json
import pickle
import shutil
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import zarr
from kernel_support import covariance, matern, relative, single_layer, sphere, uniform, whole

import lazycur as lc
from lazycur._cli import main

ORACLES = {
    "hss": covariance(uniform(500)),
    "h2": single_layer(sphere(2100)),
    "dense": covariance(uniform(30)),
    "unsymmetric": lc.from_kernel(lambda X, Y: matern(X + 0.01, Y), uniform(300), nugget=1j),
    "error bars": covariance(uniform(300), nugget=np.where(np.arange(300) % 30, 0.01, 1e12)),
    "mixed units": lc.from_kernel(
        lambda X, Y: matern(X, Y) * np.where(Y[:, 0] < 0.3, 1e9, 1), uniform(300)
    ),
}
RECTANGULAR = lc.from_kernel(matern, uniform(500), uniform(700, rng=1) + 0.3)


@cache
def built(kind):
    if kind == "rectangular":
        return lc.hierarchical(RECTANGULAR, rng=0)
    return lc.hierarchical(ORACLES[kind], accuracy="solve", rng=0)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("hierarchical") / "matrix.zarr"
    built("hss").save(path)
    return path


@pytest.fixture
def saved(original, tmp_path):
    return shutil.copytree(original, tmp_path / "matrix.zarr")


@pytest.mark.parametrize("kind", ORACLES)
def test_a_loaded_matrix_is_the_saved_one(kind, tmp_path, rng):
    H = built(kind)
    H.save(tmp_path / "matrix.zarr")
    loaded, b = lc.load(tmp_path / "matrix.zarr"), rng.standard_normal(H.shape[0])
    assert isinstance(loaded, lc.Hierarchical)
    assert (loaded.error, loaded.reads, loaded.status) == (H.error, H.reads, H.status)
    assert (loaded.nbytes, loaded.method, loaded.rank) == (H.nbytes, H.method, H.rank)
    assert loaded.residual == pytest.approx(H.residual, abs=1e-12)
    assert relative(loaded @ b, H @ b) < 1e-14
    assert relative(loaded.solve(b), H.solve(b)) < 1e-10


@pytest.mark.parametrize("kind", ["hss", "unsymmetric"])
def test_the_documented_format_is_enough_to_rebuild_the_matrix(kind, tmp_path):
    built(kind).save(tmp_path / "matrix.zarr")
    group = zarr.open_group(tmp_path / "matrix.zarr", mode="r")
    facts, arrays = group.attrs["lazycur"]["hierarchical"], group["hierarchical"]
    order, leaves = arrays["order"][:], 2 ** facts["depth"]
    streams = {name: iter(array[:].ravel()) for name, array in arrays.arrays()}

    def take(name, *shape):
        return np.fromiter(streams[name], arrays[name].dtype, np.prod(shape)).reshape(shape)

    size, ranks = len(order), [0, 0, *arrays["ranks"][:]]
    V = dict(enumerate(np.split(np.eye(size), np.arange(1, leaves) * size // leaves), 2 * leaves))
    matrix = sum(v.T @ take("diagonal", len(v), len(v)) @ v for v in V.values())
    interpolations = {}
    for box in range(2, 2 * leaves):
        width = sum(ranks[2 * box : 2 * box + 2]) if box < leaves else len(V[box + leaves])
        T = take("coefficients", ranks[box], width - ranks[box])
        interpolations[box] = np.c_[np.eye(ranks[box]), T][:, np.argsort(take("pivots", width))]
    for box in reversed(interpolations):
        candidates = np.r_[V[2 * box], V[2 * box + 1]] if box < leaves else V[box + leaves]
        V[box] = interpolations[box] @ candidates
    for s, t in arrays["pairs"][:]:  # in this form, each has one partner
        block = V[s].T @ take("couplings", ranks[s], ranks[t]) @ V[t]
        matrix = matrix + block + (0 if facts["symmetry"] == "none" else block.T)
    assert relative(matrix / facts["scale"], built(kind).block(order, order)) < 1e-13


def test_a_rectangular_matrix_is_saved_in_the_third_format(tmp_path):
    H, path = built("rectangular"), tmp_path / "matrix.zarr"
    H.save(path)
    loaded = lc.load(path)
    assert zarr.open_group(path).attrs["lazycur"]["format"] == 3
    assert (loaded.shape, loaded.nbytes, loaded.error) == (H.shape, H.nbytes, H.error)
    assert relative(loaded.toarray(), H.toarray()) < 1e-14
    zarr.open_array(path / "hierarchical" / "row_edges", mode="r+")[1] = 501
    with pytest.raises(lc.FormatError, match="edges are out of order"):
        lc.load(path)


def test_it_pickles_without_its_kernel():
    H = built("unsymmetric")
    assert pickle.loads(pickle.dumps(H)).slogdet() == H.slogdet()


def test_only_this_kind_needs_the_second_format(original, tmp_path):
    lc.cur(lc.gallery.hilbert(50), 3, rng=0).save(tmp_path / "cur.zarr")
    paths = tmp_path / "cur.zarr", original
    assert [zarr.open_group(path).attrs["lazycur"]["format"] for path in paths] == [1, 2]


def test_a_saved_matrix_is_not_replaced_unasked(saved):
    with pytest.raises(FileExistsError):
        built("dense").save(saved)
    assert lc.load(saved).shape == (500, 500)


@pytest.mark.parametrize(
    ("name", "index", "value", "words"),
    [
        ("order", slice(2), 0, "no permutation"),
        ("pivots", 0, -1, "no permutation"),
        ("ranks", 0, 10**9, "rank is out of range"),
        ("pairs", 0, 99, "pair is out of range"),
        ("couplings", 5, np.nan, "not finite"),
    ],
)
def test_damaged_arrays_are_refused(saved, name, index, value, words):
    zarr.open_array(saved / "hierarchical" / name, mode="r+")[index] = value
    with pytest.raises(lc.FormatError, match=words):
        lc.load(saved)


@pytest.mark.parametrize("change", [{"depth": 60}, {"depth": 2}, {"scale": 0}, {"symmetry": "?"}])
def test_a_damaged_header_is_refused(saved, change):
    metadata = json.loads((saved / "zarr.json").read_text())
    metadata["attributes"]["lazycur"]["hierarchical"] |= change
    (saved / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(lc.FormatError, match="damaged"):
        lc.load(saved)


@pytest.mark.parametrize("kind", ["hss", "unsymmetric", "rectangular"])
@pytest.mark.parametrize("chunks", [None, (170, 90)])
def test_verify_gives_the_exact_error_in_one_pass(kind, chunks):
    H, A = built(kind), whole(ORACLES.get(kind, RECTANGULAR))
    A[3, 250] += 1e-3
    oracle = lc.as_oracle(A, chunks=chunks)
    error = lc.verify(oracle, H, memory="4MB")
    assert error.value == pytest.approx(relative(H.toarray(), A), rel=1e-6)
    assert error.max_abs == pytest.approx(1e-3, rel=1e-3)
    assert (error.exact, oracle.reads.fraction) == (True, 1)


def test_the_command_line_describes_and_verifies_it(original, tmp_path, capsys):
    assert main(["info", str(original), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["kind"], facts["nbytes"]) == ("hierarchical", built("hss").nbytes)
    np.save(tmp_path / "matrix.npy", whole(ORACLES["hss"]))
    assert main(["verify", str(tmp_path / "matrix.npy"), str(original), "--json"]) == 0
    assert 0 < json.loads(capsys.readouterr().out)["error"]["value"] < 1e-6


@pytest.mark.parametrize("kind", [*ORACLES, "rectangular"])
def test_the_plotted_blocks_tile_the_matrix(kind):
    H = built(kind)
    ax = lc.plot.blocks(H)
    paths = [path for collection in ax.collections for path in collection.get_paths()]
    assert sum(np.ptp(path.vertices, axis=0).prod() for path in paths) == np.prod(H.shape)
    assert all(0 < int(text.get_text()) <= H.rank for text in ax.texts)
    plt.close("all")


def test_each_plot_takes_the_results_that_it_suits():
    H = built("hss")
    assert "read" in lc.plot.chunk_map(H).get_title()
    assert lc.plot.convergence(H).lines
    plt.close("all")
    with pytest.raises(TypeError, match="cur, svd or load"):
        lc.plot.spectrum(H)
    with pytest.raises(TypeError, match="hierarchical or load"):
        lc.plot.blocks(lc.cur(np.eye(3), 3))
