import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from support import gram, low_rank, stored

import lazycur as lc

MATRIX = low_rank(90, 70, 3, 1e-3)
GAPPY = np.where((np.arange(90)[:, None] == 4) | (np.arange(70) == 9), np.nan, MATRIX)
RESULTS = {
    "cur": lambda: lc.cur(MATRIX, 3, n_columns=5, rng=0),
    "svd": lambda: lc.svd(MATRIX.astype("f4"), 3, rng=0),
    "complex": lambda: lc.cur(low_rank(40, 50, 2, dtype="c8"), 2, rng=0),
    "psd": lambda: lc.cur(lc.as_oracle(gram(60, 3, complex), psd=True), 3, rng=0),
    "kernel": lambda: lc.cur(lc.gallery.gaussian_kernel(np.linspace(0, 1, 99)), 3, rng=0),
    "missing cur": lambda: lc.cur(GAPPY, 3, rng=0),
    "missing svd": lambda: lc.svd(GAPPY, 3, rng=0),
    "rank 0": lambda: lc.cur(np.zeros((5, 4)), 2),
    "diagnostics": lambda: lc.svd(MATRIX, 2, method="subspace", rng=0),
}
FACTS = [
    "shape",
    "dtype",
    "rank",
    "method",
    "status",
    "error",
    "reads",
    "history",
    "diagnostics",
    "missing_fraction",
    "core",
    "trace_error",
]
ARRAYS = [
    "C",
    "U",
    "R",
    "s",
    "Vh",
    "row_indices",
    "column_indices",
    "missing_rows",
    "missing_columns",
    "landmarks",
]


@pytest.fixture
def saved(tmp_path):
    RESULTS["cur"]().save(tmp_path / "r.zarr")
    return tmp_path / "r.zarr"


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_comes_back_whole(kind, tmp_path):
    result = RESULTS[kind]()
    result.save(tmp_path / "deep" / "r.zarr")
    loaded = lc.load(tmp_path / "deep" / "r.zarr")
    assert type(loaded) is type(result) and loaded.summary() == result.summary()
    assert [getattr(loaded, name, None) for name in FACTS] == [
        getattr(result, name, None) for name in FACTS
    ]
    for name in ARRAYS:
        np.testing.assert_array_equal(
            getattr(loaded, name, None), getattr(result, name, None), strict=True
        )
    np.testing.assert_allclose(loaded.toarray(), result.toarray(), rtol=1e-5, atol=1e-5)
    assert [path.name for path in (tmp_path / "deep").iterdir()] == ["r.zarr"]


def test_a_result_of_a_lambda_loads_in_a_new_process(tmp_path):
    result = lc.cur(lc.from_function(lambda i, j: 1 / (1 + i + j), (500, 400)), 6, rng=0)
    result.save(tmp_path / "r")
    code = "import sys, json, lazycur as lc; r = lc.load(sys.argv[1]); "
    code += "print(json.dumps([r.row_indices.tolist(), r.C.sum(), r.block(7, 9).item()]))"
    rows, total, entry = json.loads(
        subprocess.check_output([sys.executable, "-c", code, tmp_path / "r"])
    )
    assert rows == result.row_indices.tolist() and (total, entry) == pytest.approx(
        (result.C.sum(), result.block(7, 9).item())
    )


def test_zarr_alone_reads_it(saved):
    group, result = zarr.open_group(saved, mode="r"), lc.load(saved)
    product = (group["C"][:] @ group["core_left"][:]) @ (group["core_right"][:] @ group["R"][:])
    np.testing.assert_allclose(product, result.toarray())
    assert group.attrs["lazycur"]["format"] == 1


@pytest.mark.parametrize("kind", ["svd", "cur", "psd_cur"])
def test_format_1_built_by_hand_from_the_manual_loads(kind, tmp_path):
    """This layout is a promise: every later version must pass this test as it stands."""
    column, nan = np.array([[3.0], [4.0], [0.0]]), np.nan
    arrays, expected = {
        "svd": (
            {"U": column / 5, "s": [10.0], "Vh": [[0.6, 0.8, nan]], "missing_columns": [2]},
            [[3.6, 4.8, nan], [4.8, 6.4, nan], [0, 0, nan]],
        ),
        "cur": (
            {
                "C": column,
                "R": [[3.0, 6, 9]],
                "core_left": [[0.5]],
                "core_right": [[2 / 3]],
                "row_indices": [0],
                "column_indices": [0],
            },
            column * [1, 2, 3],
        ),
        "psd_cur": (
            {"C": column, "core_left": [[0.5]], "row_indices": [1], "column_indices": [1]},
            column * column.T / 4,
        ),
    }[kind]
    axis = {
        "dims": ["time"],
        "shape": [3],
        "coords": [{"name": "day", "dims": ["time"], "attrs": {}, "time_dtype": "datetime64[D]"}],
    }
    header = {
        "format": 1,
        "complete": True,
        "kind": kind,
        "shape": [3, 3],
        "method": "by hand",
        "status": "converged",
        "error": {"value": 0.5, "low": 0.25, "high": None, "exact": False},
        "reads": {"entries": 6, "chunks": 6, "bytes": 48, "calls": 2, "pass_bytes": 72},
        "trace_error": 0.125,
        "labels": {"rows": axis, "columns": {"dims": ["place"], "shape": [3], "coords": []}},
    }
    group = zarr.create_group(tmp_path, attributes={"lazycur": header})
    for name, values in (arrays | {"labels/rows_0": [1, 2, 3]}).items():
        group.create_array(name, data=np.array(values), config={"write_empty_chunks": True})
    result = lc.load(tmp_path)
    np.testing.assert_allclose(result.toarray(), expected)
    assert (result.error.high, result.reads.fraction, result.status) == (np.inf, 2 / 3, "converged")
    assert str(result.labels.rows.coords["day"].values[0]) == "1970-01-02"


def test_only_a_result_is_ever_replaced(saved, tmp_path):
    other = RESULTS["svd"]()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        other.save(saved)
    other.save(saved, overwrite=True)
    assert isinstance(lc.load(saved), lc.SVD) and not (saved / "C").exists()
    (tmp_path / "folder").mkdir()
    stored(MATRIX, (9, 7), tmp_path / "source.zarr")
    for keep in (tmp_path / "folder" / "thesis.tex", tmp_path / "file", saved / "notes.txt"):
        keep.write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    for target in ("folder", "file", "source.zarr", "r.zarr"):
        with pytest.raises(FileExistsError, match="another path"):
            other.save(tmp_path / target, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_full_disk_leaves_the_earlier_result(saved, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", full)
        with pytest.raises(OSError, match=r"could not save.*No space") as caught:
            RESULTS["svd"]().save(saved, overwrite=True)
    assert caught.value.errno == errno.ENOSPC
    assert isinstance(lc.load(saved), lc.CUR) and list(saved.parent.iterdir()) == [saved]


def test_a_save_killed_between_its_renames_leaves_the_earlier_result(saved):
    saved.rename(saved.with_name(".r.zarr.replaced"))
    assert isinstance(lc.load(saved), lc.CUR)
    RESULTS["svd"]().save(saved, overwrite=True)
    assert isinstance(lc.load(saved), lc.SVD) and list(saved.parent.iterdir()) == [saved]


def test_factors_left_on_disk_notice_being_replaced(saved):
    loaded = lc.load(saved, memory=100)
    lc.cur(2 * MATRIX, 3, n_columns=5, rng=0).save(saved, overwrite=True)
    with pytest.raises(lc.FormatError, match="load it again"):
        loaded.toarray()


def edit(file, change):
    def apply(folder):
        metadata = json.loads((folder / file).read_text())
        change(metadata["attributes"]["lazycur"] if file == "zarr.json" else metadata)
        (folder / file).write_text(json.dumps(metadata))

    return apply


def flip_a_byte(folder):
    data = bytearray((folder / "R/c/0/0").read_bytes())
    data[20] ^= 1
    (folder / "R/c/0/0").write_bytes(data)


def claim_a_vast_shape(folder):
    edit("zarr.json", lambda header: (header.update(shape=[10**13, 70]), header.pop("labels")))(
        folder
    )
    edit("C/zarr.json", lambda metadata: metadata.update(shape=[10**13, 5]))(folder)


DAMAGE = {
    "newer": (edit("zarr.json", lambda header: header.update(format=2)), "upgrade lazycur"),
    "unfinished": (edit("zarr.json", lambda header: header.update(complete=False)), "interrupted"),
    "no error": (edit("zarr.json", lambda header: header.pop("error")), "damaged"),
    "wrong shape": (edit("zarr.json", lambda header: header.update(shape=[91, 70])), "damaged"),
    "not json": (lambda folder: (folder / "zarr.json").write_text("{"), "damaged"),
    "no header": (lambda folder: (folder / "zarr.json").unlink(), "not a saved"),
    "lost array": (lambda folder: shutil.rmtree(folder / "R"), "R is absent"),
    "lost chunk": (lambda folder: (folder / "C/c/0/0").unlink(), "absent"),
    "lost indices": (lambda folder: (folder / "row_indices/c/0").unlink(), "absent"),
    "truncated": (lambda folder: (folder / "C/c/0/0").write_bytes(b"123456"), "damaged"),
    "flipped byte": (flip_a_byte, "damaged"),
    "vast": (claim_a_vast_shape, "absent"),
    "vast indices": (
        edit("row_indices/zarr.json", lambda metadata: metadata.update(shape=[10**14])),
        "claims",
    ),
    "vast chunk": (
        edit(
            "C/zarr.json",
            lambda m: m["chunk_grid"]["configuration"].update(chunk_shape=[10**12, 5]),
        ),
        "chunks of",
    ),
    "code": (
        edit("C/zarr.json", lambda m: m["codecs"].append({"name": "numcodecs.pickle"})),
        "uses the codec",
    ),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_bad_result_is_refused(saved, kind):
    damage, words = DAMAGE[kind]
    damage(saved)
    with pytest.raises(lc.FormatError, match=words):
        lc.load(saved)


def test_a_wrong_path_is_not_created(tmp_path):
    for read in (lc.load, lc.as_oracle):
        with pytest.raises(FileNotFoundError, match="check the path"):
            read(Path(tmp_path, "typo.zarr"))
    assert not list(tmp_path.iterdir())


def test_a_file_url_is_a_path(tmp_path):
    result, target = lc.svd(low_rank(20, 15, 2), 2, rng=0), tmp_path / "new folder" / "in" / "x"
    result.save(target.as_uri())
    for place in (target, target.as_uri()):
        np.testing.assert_array_equal(lc.load(place).s, result.s)
