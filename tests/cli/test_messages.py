"""What the command says about bad input, and what it does when it cannot be heard."""

import gzip
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import lazycur as lc
from lazycur._cli import main


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def field():
    """Write a file with a valid range, which is sampled as it is opened."""
    lat = ("lat", np.linspace(-70, 70, 10), {"units": "degrees_north"})
    values = np.random.default_rng(0).random((64, 10, 20), dtype="f4")
    array = xr.DataArray(values, {"lat": lat}, ("t", "lat", "x"), "v", {"valid_range": [-2.0, 9.0]})
    array.to_netcdf("v.nc", encoding={"v": {"chunksizes": (1, 10, 20)}})


def declare(shape, chunks):
    zarr.create_array("z", shape=(2,) * len(shape), chunks=(1,) * len(shape), dtype="f8")
    metadata = json.loads(Path("z/zarr.json").read_text()) | {"shape": shape}
    metadata["chunk_grid"]["configuration"]["chunk_shape"] = chunks
    Path("z/zarr.json").write_text(json.dumps(metadata))


@pytest.mark.parametrize(
    ("shape", "chunks", "words"),
    [
        ([10, 10], [5, 0], "damaged"),
        ([10**30, 5], [100, 5], "than 64-bit integers can index"),
        ([2**40] * 3, [10] * 3, "than 64-bit integers can index"),
        ([10, 10], [10**30] * 2, "one stored chunk"),
        ([10, 10], [10**4] * 2, "set --memory '800 MB' or more"),
        ([10**12] * 2, [100] * 2, "error: this run .* raise --memory, or give a --workdir with"),
    ],
)
def test_absurd_metadata_are_refused_in_our_words(capsys, shape, chunks, words):
    declare(shape, chunks)
    assert main(["svd", "z", "-k", "2", "--memory", "200MB"]) == 1
    assert re.search(words, capsys.readouterr().err)


@pytest.mark.parametrize(
    "command", ["svd", "cur", "pca", "svd --center pass", "cur --scale sample"]
)
def test_the_least_budget_that_is_quoted_works(field, capsys, command):
    line = f"{command} v.nc -k 2 --seed 0 --json --budget".split()
    assert main([*line, "0.001"]) == 1
    least = re.search(r"--budget ([\d.]+)", capsys.readouterr().err)[1]
    assert main([*line, least]) == 0
    assert json.loads(capsys.readouterr().out)["reads"]["fraction"] <= float(least)


@pytest.mark.parametrize("line", ["info a.npy", "--help"])
def test_a_closed_pipe_is_quiet(line):
    np.save("a.npy", np.eye(3))
    read, write = os.pipe()
    os.close(read)
    command = [sys.executable, "-m", "lazycur", *line.split()]
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    run = subprocess.run(command, stdout=write, stderr=subprocess.PIPE, env=buffered)
    os.close(write)
    assert (run.returncode, run.stderr) == (141, b"")


@pytest.mark.parametrize("name", ["model.nc", "model.csv"])
def test_an_export_is_not_called_a_wrong_path(field, capsys, name):
    assert main(["pca", "v.nc", "-k", "2", "-o", name]) == 0
    assert main(["plot", name, "model.png"]) == 1
    assert "only a saved result can be loaded" in capsys.readouterr().err


def test_exported_coordinates_have_their_units_and_no_fill_value(field):
    assert main(["cur", "v.nc", "-k", "2", "-o", "out.nc"]) == 0
    with netCDF4.Dataset("out.nc") as file:
        assert vars(file["lat"]) == {"units": "degrees_north"}
        assert vars(file["chosen_lat"]) == {"units": "degrees_north"}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.csv", "1.5,2\n3,4\n"),
        ("t.csv", "a,b\n1.5,2\n3,4\n"),
        ("t.csv.gz", "a,b\n1.5,2\n3,4\n"),
        ("t.csv", ",0,1\n0,1.5,2\n1,3,4\n"),
        ("t.csv", "name,a,b\nx,1.5,2\ny,3,4"),
        ("t.csv", "x,1.5,2\ny,3,4\n"),
        ("t.csv", "\ufeff1.5,2\r\n3,4\r\n"),
        ("t.csv", "a;b\n1,5;2\n3;4\n"),
        ("t.tsv", "gene\ta b\tc\nx\t1.5\t2\ny\t3\t4\n"),
        ("t.txt", "# made today\na b\n1.5  2\n3 4\n"),
        ("t.txt", "1.5 2\n3 4\n"),
    ],
)
def test_the_line_that_is_offered_converts_the_table(name, text):
    Path(name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    with pytest.raises(ValueError, match="convert it once with") as refusal:
        lc.as_oracle(name)
    exec(str(refusal.value).split("once with ")[1], {"numpy": np, "pandas": pd, "path": name})
    np.testing.assert_array_equal(np.load("matrix.npy"), [[1.5, 2], [3, 4]])
