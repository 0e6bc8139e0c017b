"""``lazycur export``, ``lazycur plot``, and the pictures of modes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from support import low_rank

import lazycur as lc
from lazycur._cli import main

A = low_rank(24, 20, 4, 0.01)
COORDS = {"time": xr.date_range("2001", periods=24), "lat": [60.0, 40, 20, 0], "lon": np.arange(5)}
CUBE = xr.DataArray(A.reshape(24, 4, 5), COORDS).where(lambda cube: cube.lat + cube.lon > 0)
CONVERTED = ["SEPT2", "MARCH1", "007", "2310009E13", "=A1", "-x", "@y", "1/2", "TRUE", "'tis"]
NAMES = [*CONVERTED, "TP53", "MARCKS", "a,b", 'say "x"', "β", *"vwxyz"]
FRAME = pd.DataFrame(A, [f"cell{n}" for n in range(24)], NAMES)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def exported(result, name, *options):
    result.save("result", overwrite=True)
    assert main(["export", "result", name, *options]) == 0
    return name


@pytest.mark.parametrize("decompose", [lc.pca, lc.svd, lc.cur])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_netcdf_holds_the_data_set(decompose, calendar):
    cube = CUBE.assign_coords(time=xr.date_range("2001", periods=24, calendar=calendar))
    result = decompose(cube, 3, rng=0)
    xr.testing.assert_equal(xr.load_dataset(exported(result, "a.nc")), result.to_xarray())


@pytest.mark.parametrize(
    ("index", "name", "first"),
    [
        (pd.date_range("2001", periods=24, tz="Asia/Tokyo"), "t", np.datetime64("2000-12-31T15")),
        (pd.period_range("2001", periods=24, freq="M"), "t", "2001-01"),
        (pd.MultiIndex.from_product([["a", "b"], range(12)], names=["site", "n"]), "site", "a"),
    ],
)
def test_netcdf_takes_labels_and_values_that_it_has_no_type_for(index, name, first):
    index = index if index.nlevels > 1 else index.rename("t")
    result = lc.svd(pd.DataFrame(A * (1 + 2j), index), 2, rng=0)
    found = xr.load_dataset(exported(result, "a.nc"))
    assert found[name].values[0] == first
    assert_array_equal(found.U.values @ [1, 1j], result.U)


def test_csv_holds_every_factor_with_its_labels():
    model = lc.pca(CUBE, 2)
    table = pd.read_csv(exported(model, "a.csv")).set_index("factor")
    for name, values in (("s", model.s), ("scores", model.scores), ("components", model.Vh.T)):
        assert_allclose(table.loc[name, ["mode_1", "mode_2"]].astype(float), values)
    assert table.loc["scores"].time.iloc[1] == "2001-01-02"
    assert_array_equal(table.loc["components"].lat, np.repeat(CUBE.lat, 5))


def test_names_stay_text_in_a_spreadsheet():
    table = pd.read_csv(exported(lc.pca(FRAME, 2), "a.csv", "--factor", "components"))
    assert list(table.column) == [f"'{name}" if name in CONVERTED else name for name in NAMES]
    result = lc.cur(FRAME, 3, rng=0)
    chosen = pd.read_csv(exported(result, "b.csv")).set_index("factor")
    assert_array_equal(chosen.loc["rows"].row, FRAME.index[result.row_indices])
    assert_array_equal(chosen.loc["columns"].position, result.column_indices)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("export result a.xlsx", "must end in .nc or .csv"),
        ("export result a.csv --factor scores", "give one of s, U, Vh"),
        ("export result taken.csv", "--overwrite"),
        ("plot result a.nc", "such as .png"),
        ("plot result a.png --kind variance", "a result of pca"),
    ],
)
def test_a_refusal_leaves_no_file(line, words, capsys):
    lc.svd(A, 2, rng=0).save("result")
    Path("taken.csv").write_text("mine")
    assert main(line.split()) == 1 and words in capsys.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["result", "taken.csv"]
    assert Path("taken.csv").read_text() == "mine"


@pytest.mark.parametrize("decompose", [lc.pca, lc.svd, lc.cur])
def test_the_command_draws_each_kind_of_result(decompose):
    decompose(CUBE, 2, rng=0).save("result")
    assert main(["plot", "result", "a.png"]) == 0
    assert pyplot.imread("a.png").std() > 0.05


def test_maps_scores_and_variance_show_the_models_numbers():
    model = lc.pca(CUBE, 3)
    (mesh,) = lc.plot.component(model, 2).collections
    assert_array_equal(mesh.get_array().filled(np.nan), model.components[1].reshape(4, 5))
    assert mesh.axes.get_ylim() == (-10, 70) and mesh.norm.vmin == -mesh.norm.vmax
    curve = lc.plot.scores(model, 3).lines[-1]
    assert_array_equal(curve.get_xdata(), CUBE.time)
    assert_allclose(curve.get_ydata(), model.scores[:, 2])
    bars = lc.plot.variance(model).patches
    assert_allclose([bar.get_height() for bar in bars], model.explained_variance_ratio)
    with pytest.raises(ValueError, match="no mode 4"):
        lc.plot.component(model, 4)


def test_the_picture_follows_the_labels():
    model = lc.pca(FRAME, 2)
    top = lc.plot.component(model).get_yticklabels()[-1].get_text()
    assert top == NAMES[np.abs(model.components[0]).argmax()]
    assert_allclose(lc.plot.scores(model).collections[0].get_offsets(), model.scores)
    region = lc.pca(lc.as_oracle(CUBE).select(columns=CUBE.lat > 10 * CUBE.lon), 2)
    drawn = lc.plot.component(region).collections[0].get_array().filled(np.nan)
    assert_array_equal(drawn, region.to_xarray().components[0].unstack().sortby("lat"))
    deep = lc.pca(xr.concat([CUBE, 9 * CUBE], "z").transpose("time", ...), 2)
    assert lc.plot.component(deep).get_title().endswith("z = 1")


def test_convergence_does_not_magnify_rounding():
    assert lc.plot.convergence(lc.svd(A, 2, rng=0)).get_ylim()[0] == 0


@pytest.mark.parametrize("kind", ["component", "scores"])
def test_the_command_draws_the_mode_that_is_picked(kind):
    lc.pca(CUBE, 3).save("result")
    assert main(["plot", "result", "a.svg", "--kind", kind, "--mode", "2"]) == 0
    assert f"{kind} of mode 2" in Path("a.svg").read_text()
    assert main(["plot", "result", "b.svg", "--kind", kind, "--modes", "2"]) != 0
