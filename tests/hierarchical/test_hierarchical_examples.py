"""The examples of hierarchical matrices reach their known answers."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"

pytestmark = pytest.mark.slow


def test_the_gaussian_process_has_the_kalman_filters_likelihood():
    names = runpy.run_path(str(EXAMPLES / "gaussian_process.py"))
    assert names["likelihood"] == pytest.approx(names["exact"], rel=1e-9)
    assert names["error"] < names["NOISE"] / 4
    assert names["H"].reads.fraction < 0.01
    some, kernel = names["some"], names["kernel"]
    direct = kernel(names["new_times"][some], names["times"]) @ names["weights"]
    assert names["predicted"][some] == pytest.approx(direct, abs=1e-6)
    assert names["error"] / 2 < names["deviations"].mean() < names["NOISE"]


def test_the_boundary_elements_find_the_image_charge():
    names = runpy.run_path(str(EXAMPLES / "boundary_elements.py"))
    assert names["induced"].sum() == pytest.approx(-0.5, rel=1e-3)
    assert names["error"] < 1e-3
    assert names["H"].method == "h2"
