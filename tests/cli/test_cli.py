import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import error_of, low_rank, stored

import lazycur as lc
from lazycur._cli import main
from lazycur._oracle.sources.zarr_files import ChunkFiles

MATRIX = low_rank(600, 600, 5, 1e-3)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stored(MATRIX, (30, 30), "a.zarr")

    def run(line, *more):
        try:
            status = main([*line.split(), *more])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize("kind", ["cur", "svd"])
def test_decompose_describe_and_verify(run, kind):
    status, out, err = run(f"{kind} a.zarr --rank 5 --seed 0 --output out.zarr")
    result = lc.load("out.zarr")
    assert (status, err) == (0, "") and out == f"{result.summary()}\nSaved to out.zarr\n"
    facts = json.loads(run("info out.zarr --json")[1])
    assert (facts["kind"], facts["rank"], facts["reads"]["chunks"]) == (
        kind,
        5,
        result.reads.chunks,
    )
    assert json.loads(run("verify a.zarr out.zarr --json")[1])["error"]["value"] == pytest.approx(
        error_of(result, MATRIX)
    )
    assert "largest entry" in run("verify a.zarr out.zarr")[1]


def test_plan_and_info_describe_a_source(run):
    assert "30 x 30, in a grid of 20 x 20" in run("info a.zarr")[1]
    facts = json.loads(run("plan a.zarr -k 5 --json --memory", "2 gb", "--budget", "50 %")[1])
    assert (
        facts["method"] == "strips"
        and 0 < facts["reads"]["fraction"] <= facts["expected"]["fraction"] < 0.5
    )


def test_source_options_reach_the_oracle(run):
    values = low_rank(24, 35, 2).reshape(6, 4, 35) + 100
    values[0, 0, 0] = -9
    data = xr.Dataset(
        {"t": (("time", "z", "x"), values), "u": (("time", "z", "x"), values)},
        {"time": xr.date_range("2001", periods=6)},
    )
    data.to_netcdf("d.nc", engine="scipy")
    assert "set --variable to one of 't', 'u'" in run("svd d.nc -k 2")[2]
    source = "d.nc --variable t --row-dims time,z --missing -9 --center pass"
    facts = json.loads(run(f"cur {source} -k 3 --n-rows 4 --json -o out")[1])
    assert (
        facts["shape"] == [24, 35]
        and facts["missing_fraction"] > 0
        and facts["row_labels"]["time"][0].startswith("2001")
    )
    assert json.loads(run(f"verify {source} out --json")[1])["error"]["value"] < 1e-6


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("cur missing.zarr -k 2", "does not exist"),
        ("cur a.zarr", "give a rank"),
        ("cur a.zarr -k two", "invalid int"),
        ("cur a.zarr -k 9999", "the most is 600"),
        ("cur a.zarr -k 2 --budget 1%", "least that works is --budget 0."),
        ("svd a.zarr -k 2 --memory lots", "'512MB'"),
        ("svd a.zarr -k 2 --method greedy", "invalid choice"),
        ("svd a.zarr -k 2 -o a.zarr --overwrite", "never replaced"),
        ("verify a.zarr a.zarr", "not a saved"),
        ("", "required"),
    ],
)
def test_errors_are_one_line_with_a_failing_status(run, line, words):
    status, out, err = run(line)
    assert (
        status in (1, 2)
        and not out
        and err.count("\n") == 1
        and err.startswith("lazycur: error:")
        and words in err
    )
    np.testing.assert_array_equal(lc.as_oracle("a.zarr").rows([0]), MATRIX[:1])


def test_a_missed_tolerance_is_a_one_line_warning(run):
    status, out, err = run("svd a.zarr -k 2 --tol 1e-6 --json")
    assert status == 0 and json.loads(out)["status"] == "rank_reached"
    assert err.startswith("lazycur: warning:") and err.count("\n") == 1


def test_neither_the_import_nor_the_help_loads_heavy_packages():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "lazycur", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {
        line.rpartition("|")[2].strip().partition(".")[0] for line in ran.stderr.splitlines()
    }
    assert "verify" in ran.stdout and "numpy" in imported
    assert not imported & {"dask", "distributed", "h5py", "matplotlib", "sklearn", "xarray", "zarr"}


@pytest.mark.parametrize("options", ["--center pass", "--scale sample", "--lazy"])
def test_the_budget_and_the_reads_cover_the_whole_command(run, options, monkeypatch):
    stored(low_rank(4000, 20, 3, 1e-3), (100, 20), "tall.zarr")
    opened, read = [], ChunkFiles._decode
    monkeypatch.setattr(ChunkFiles, "_decode", lambda *given: opened.append(1) or read(*given))
    command = f"cur tall.zarr -k 3 {options} -o out --json --budget"
    status, _, err = run(command, "0.9")
    assert status == 1 and not opened
    enough = re.search(r"--budget ([\d.]+)", err)[1]
    reads = json.loads(run(command, enough)[1])["reads"]
    assert reads["chunks"] == len(opened) == lc.load("out").reads.chunks <= float(enough) * 40


def test_the_plan_counts_the_statistics(run):
    plain, centred = (
        json.loads(run(f"plan a.zarr -k 5 --json {more}")[1]) for more in ("", "--center pass")
    )
    for name in ("reads", "expected"):
        assert centred[name]["fraction"] == pytest.approx(1 + plain[name]["fraction"])
    assert "statistics take 1 pass" in run("plan a.zarr -k 5 --center pass --budget 1")[2]


def test_strict_refuses_an_absent_chunk(run):
    Path("a.zarr/c/3/4").unlink()
    assert run("svd a.zarr -k 5 --method pass")[0] == 0
    status, _, err = run("svd a.zarr -k 5 --method pass --strict")
    assert status == 1 and "c/3/4 is absent" in err and "drop --strict" in err


def cube():
    values = low_rank(24, 20, 4, 0.01).reshape(24, 4, 5) + 10
    values[:, 0, 0] = np.nan
    coords = {"time": xr.date_range("2001", periods=24), "lat": [0.0, 20, 40, 60]}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), name="sst")


@pytest.mark.parametrize("source", ["1.nc 2.nc", "?.nc"])
def test_a_pca_of_several_files_is_planned_saved_and_verified(run, source):
    cube()[:9].to_netcdf("1.nc")
    cube()[9:].to_netcdf("2.nc")
    options = f"{source} --scale --weights coslat -k 0.9 --json"
    assert json.loads(run(f"plan {options} --kind pca")[1])["reads"]["fraction"] >= 1
    facts = json.loads(run(f"pca {options} -o model")[1])
    expected = lc.pca(cube(), 0.9, scale=True, weights="coslat")
    assert facts["kind"] == json.loads(run("info model --json")[1])["kind"] == "pca"
    assert facts["explained_variance_ratio"] == pytest.approx(expected.explained_variance_ratio)
    error = json.loads(run(f"verify {source} model --json")[1])["error"]["value"]
    assert error == pytest.approx(expected.error.value)
    assert "own preprocessing" in run(f"verify {source} model --center pass")[2]
    assert "24 x 20" in run(f"info {source}")[1]
    assert "is a source" in run(f"pca {source} -k 2 -o 2.nc --overwrite")[2]


def test_weights_and_passes_reach_the_decomposition(run):
    np.save("w.npy", weights := np.linspace(1, 2, 600))
    found = json.loads(run("pca a.zarr -k 2 --no-center --weights w.npy --json")[1])["s"]
    assert found == pytest.approx(np.linalg.svd(MATRIX * weights, compute_uv=False)[:2])
    found = json.loads(run("svd a.zarr -k 2 --passes 3 --json")[1])["s"]
    assert found == pytest.approx(np.linalg.svd(MATRIX, compute_uv=False)[:2], 1e-9)


def test_an_output_named_as_a_file_is_one(run):
    assert "Exported to out.nc" in run("svd a.zarr -k 5 -o out.nc")[1]
    found = xr.load_dataset("out.nc")
    assert (
        Path("out.nc").is_file()
        and error_of((found.U * found.s).values @ found.Vh.values, MATRIX) < 1e-3
    )
    assert "pass --overwrite" in run("svd a.zarr -k 2 -o out.nc")[2]
    assert run("svd a.zarr -k 2 -o out.nc --overwrite")[0] == 0
    assert "end --output in .zarr" in run("svd a.zarr -k 2 -o out.h5")[2]
    assert sorted(path.name for path in Path().iterdir()) == ["a.zarr", "out.nc"]
