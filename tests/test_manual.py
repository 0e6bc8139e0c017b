"""The code in the manual, the docstrings and the examples runs as written."""

import doctest
import os
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import lazycur as lc
from lazycur._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_page(page):
    namespace = {"__name__": page.stem}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_a_pages_python_runs_and_its_assertions_hold(page):
    assert any("assert " in block for block in blocks(page, "python"))
    run_page(page)


def test_the_commands_of_the_manual_succeed():
    exec(blocks(ROOT / "docs/index.md", "python")[0], {})
    lines = "".join(blocks(ROOT / "docs/command-line.md", "sh")).splitlines()
    assert [main(shlex.split(line)[1:]) for line in lines] == [0] * 8


@pytest.mark.parametrize("documented", [lc.Oracle, lc.testing.assert_reads])
def test_docstring_examples_hold(documented):
    test = doctest.DocTestParser().get_doctest(documented.__doc__, {"lc": lc}, "", None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


def test_ci_runs_the_readmes_test_command():
    (command,) = (line for line in PAGES[0].read_text().splitlines() if line.endswith("bin/tox"))
    assert command in (ROOT / ".ci/run").read_text().splitlines()


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(os.fspath, arguments)])
        return runpy.run_path(str(ROOT / "examples" / name)), capsys.readouterr().out

    return run


def test_the_quickstart_reads_little_and_knows_its_error(example):
    names, printed = example("quickstart.py")
    truth = float(re.search(r"the true error is (\S+)\.$", printed)[1])
    assert names["result"].reads.fraction < 0.06
    assert names["result"].error.value == pytest.approx(truth, rel=0.1)


def test_the_chosen_bands_beat_evenly_spaced_ones(example):
    names, _ = example("hyperspectral_bands.py")
    error_with = names["rebuilding_error"]
    assert error_with(names["result"].column_indices) < error_with(names["evenly"])
    assert names["result"].reads.fraction < 0.2


@pytest.mark.parametrize(
    ("name", "most"), [("far_field_block.py", 1e-4), ("kernel_ridge.py", 0.03)]
)
def test_the_kernel_examples_match_their_known_answers(example, name, most):
    assert example(name)[0]["error"] < most


def test_the_warping_distances_come_from_a_fraction_of_the_pairs(example):
    names, _ = example("time_warping.py")
    assert names["result"].reads.fraction < 0.2 and names["agreement"] > 0.9


def test_the_chunk_map_is_drawn(example):
    example("chunk_map.py", "map.png")
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def test_the_modes_of_a_named_file_are_drawn(example, data):
    names, _ = example("eof_maps.py", data / "ersst_sst.nc", "--modes", "2")
    assert names["modes"].components.dims == ("mode", "lat", "lon")
    assert Path("eofs.png").read_bytes().startswith(b"\x89PNG")
