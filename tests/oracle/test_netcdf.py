"""NetCDF files, held to what netCDF4 reads from them."""

import pickle
import subprocess
import sys
import warnings
from contextlib import ExitStack

import h5netcdf
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import low_rank

import lazycur as lc
from lazycur._oracle.sources import internals

FORMATS = ["NETCDF4", "NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"]
COUNTS = np.arange(1, 41).reshape(8, 5)


def everything(source, **options):
    return lc.as_oracle(source, **options).rows(slice(None))


def filled(variable):
    if not any(dim.isunlimited() for dim in variable.get_dims()[1:]):
        return np.ma.filled(variable[:].astype(float), np.nan)
    # Line by line, since netCDF-C garbles a read across the written end of a later dimension.
    lines = [variable[at].astype(float) for at in np.ndindex(variable.shape[:-1])]
    return np.ma.stack(lines).filled(np.nan).reshape(variable.shape)


def write(path, values, format="NETCDF4", options=None, **attributes):
    with netCDF4.Dataset(path, "w", format=format) as file:
        for dim, size in zip("tx", values.shape, strict=True):
            file.createDimension(dim, size)
        variable = file.createVariable("v", values.dtype, ("t", "x"), **options or {})
        variable[:] = values
        variable.setncatts(attributes)
    return path


def add_coordinates(group, rng, sizes, modern):
    """Write coordinates of several kinds, and return the names that a variable must list."""
    group.createVariable("t", "i4", ("t",))[:] = 1990 + np.arange(sizes["t"])
    height = group.createVariable("height", "i2", ("x",), fill_value=rng.choice([None, -9]))
    if rng.random() < 0.5:
        height.setncatts({"scale_factor": 0.5, "add_offset": 3.0})
    height[: sizes["x"] - rng.integers(2)] = 4
    names = np.array([f"site{'s' * (j % 3)}{j}" for j in range(sizes["x"])])
    if modern and rng.random() < 0.5:
        group.createVariable("name", str, ("x",))[:] = names
    else:
        group.createDimension("length", 9)
        characters = names.astype("S9").view("S1").reshape(-1, 9)
        group.createVariable("name", "S1", ("x", "length"))[:] = characters
    return "height name"


def conventions(rng, dtype, stored):
    """Draw attributes that leave most of some stored numbers valid."""
    low, high = np.sort(stored, axis=None)[[1, -2]]
    drawn = {
        "scale_factor": rng.choice([np.float32, np.float64])(rng.choice([0.25, -0.01])),
        "add_offset": np.float32(280),
        "missing_value": rng.choice(stored.ravel(), rng.integers(1, 3)),
        "mode": "forecast",
    }
    attributes = {name: value for name, value in drawn.items() if rng.random() < 0.4}
    if dtype.kind == "i" and rng.random() < 0.3:
        return attributes | {"_Unsigned": "true"}
    ranges = [{}, {"valid_range": np.array([low, high])}, {"valid_min": low}, {"valid_max": high}]
    return attributes | ranges[rng.integers(4)]


def varied_file(path, seed):
    """Write a file with a drawn mix of the format's features, and return its matrix's path."""
    rng = np.random.default_rng(seed)
    format = FORMATS[seed % len(FORMATS)]
    modern, in_hdf5 = format == "NETCDF4", format.startswith("NETCDF4")
    wide = ["u1", "u2", "u4", "i8"] if modern or format.endswith("DATA") else []
    dtype = np.dtype(rng.choice(["i1", "i2", "i4", "f4", "f8", *wide]))
    sizes = {"t": rng.integers(6, 12), "y": rng.integers(1, 4), "x": rng.integers(5, 9)}
    dims = ("t", "y", "x") if rng.random() < 0.5 else ("t", "x")
    with netCDF4.Dataset(path, "w", format=format) as root:
        root.setncatts(dict.fromkeys(rng.choice(["mode", "variables", "fp", "shape"], 2), "text"))
        unlimited = [[], ["t"], ["x"], ["t", "x"]][rng.integers(4 if modern else 2)]
        for dim, size in sizes.items():
            root.createDimension(dim, None if dim in unlimited else size)
        if "x" in unlimited:
            root.createVariable("x", "f4", ("x",))[:] = np.arange(sizes["x"]) / 4
        listed = add_coordinates(root, rng, sizes, modern)
        group = root
        if modern:
            root.createEnumType(np.uint8, "sky", {"clear": 0})
            root.createCompoundType(np.dtype([("speed", "f4"), ("angle", "f4")]), "wind")
            for depth in range(rng.integers(3)):
                group = group.createGroup(f"group{depth}")
        options = {"fill_value": rng.choice([None, 99])}
        if in_hdf5 and rng.random() < 0.7:
            options["chunksizes"] = [rng.integers(1, sizes[dim] + 1) for dim in dims]
            options["compression"] = rng.choice([None, "zlib", "zstd", "bzip2"])
        if in_hdf5 and rng.random() < 0.3:
            dtype, options["endian"] = dtype.newbyteorder(">"), "big"
        # A variable with a dimension's name is stored under another.
        name = "y" if rng.random() < 0.3 else "v"
        variable = group.createVariable(name, dtype, dims, **options)
        shape = [sizes[dim] for dim in dims]
        shape[0] -= rng.integers(3)
        shape[-1] -= rng.integers(2)
        stored = rng.integers(0 if dtype.kind == "u" else -90, 90, shape).astype(dtype.name)
        variable.setncatts(conventions(rng, dtype, stored) | {"coordinates": listed})
        variable.set_auto_maskandscale(False)
        variable[tuple(map(slice, shape))] = stored
        return f"{group.path}/{name}".strip("/")


def expected_labels(file):
    names = file["name"][:]
    labels = {name: filled(file[name]) for name in ("t", "x", "height") if name in file.variables}
    return labels | {"name": netCDF4.chartostring(names) if names.ndim == 2 else names}


def ways_to_open(path, name, stack):
    yield path
    file = stack.enter_context(netCDF4.Dataset(path))
    yield from (file, file[name])
    if file.file_format.startswith("NETCDF4"):
        yield stack.enter_context(h5py.File(path))
        file = stack.enter_context(h5netcdf.File(path, "r"))
        yield from (file, file[name])


@pytest.mark.filterwarnings("error::UserWarning:lazycur", "error::UserWarning:test_netcdf")
def test_values_labels_and_chunks_equal_netcdf4s(seeds, tmp_path):
    for seed in seeds(200):
        name = varied_file(path := tmp_path / f"{seed}.nc", seed)
        with netCDF4.Dataset(path) as file:
            cube, labels, chunks = filled(file[name]), expected_labels(file), file[name].chunking()
            dims, matrix = file[name].dimensions, cube.reshape(len(cube), -1)
        with ExitStack() as stack:
            for source in ways_to_open(path, name, stack):
                oracle, note = lc.as_oracle(source), f"seed {seed}, {type(source)}"
                assert_allclose(oracle.rows(slice(None)), matrix, rtol=1e-6, err_msg=note)
                if isinstance(chunks, list):
                    chunks = np.minimum(chunks, cube.shape).tolist()
                    assert oracle.chunks == (chunks[0], np.prod(chunks[1:])), note
                rows, columns = oracle._source.labels()
                coords = {**rows.coords, **columns.coords}
                assert (rows.dims + columns.dims, set(coords)) == (dims, set(labels)), note
                for key, values in labels.items():
                    assert_array_equal(coords[key].values, values, note)
        copy = pickle.loads(pickle.dumps(lc.as_oracle(path, variable=name)))
        assert_allclose(copy.rows(slice(None)), matrix, rtol=1e-6, err_msg=f"seed {seed}")


@pytest.mark.filterwarnings("ignore:.*multiple fill values", "ignore:.*taken as missing")
def test_values_through_xarray_equal_netcdf4s(seeds, tmp_path):
    for seed in seeds(100):
        name = varied_file(path := tmp_path / f"{seed}.nc", seed)
        group, _, leaf = name.rpartition("/")
        with netCDF4.Dataset(path) as file:
            cube, attributes = filled(file[name]), file[name].ncattrs()
            garbled = file.dimensions["x"].isunlimited()
            odd_marks = "missing_value" in attributes or file[name].endian() == "big"
        if garbled or ("_Unsigned" in attributes and odd_marks):  # xarray's own values are wrong
            continue
        for options in ({}, {"chunks": {}}, {"mask_and_scale": False}):
            with xr.open_dataset(path, group=group or None, **options) as data:
                found = everything(data, variable=leaf).reshape(cube.shape)
            assert_allclose(found, cube, rtol=1e-6, err_msg=f"seed {seed}, {options}")


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_an_install_without_the_netcdf_libraries_still_reads(format, tmp_path, monkeypatch):
    stored = np.where(COUNTS == 7, -32767, COUNTS).astype("i2")
    path = write(tmp_path / "a.nc", stored, format, scale_factor=0.5)
    with netCDF4.Dataset(path, "a") as file:
        file.setncattr("mode", "forecast")
        file.createVariable("t", "i4", ("t",))[:] = np.arange(8) * 10
        expected = filled(file["v"])
    for module in ("netCDF4", "h5netcdf", "hdf5plugin", "xarray"):
        monkeypatch.setitem(sys.modules, module, None)
    assert_array_equal(everything(path), expected)
    result = lc.cur(path, 2, rng=0)
    assert_array_equal(result.row_labels["t"], 10 * result.row_indices)


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("lost", [8, 50_000])
def test_a_truncated_file_is_an_error(format, lost, tmp_path):
    path = write(tmp_path / "a.nc", low_rank(200, 100, 2), format)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(lc.ReadError, match="damaged"):
        everything(path)


@pytest.mark.parametrize("chunks", [None, {"chunksizes": (2, 5)}])
@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (COUNTS + 273.0, {"valid_range": [-50.0, 50.0]}),
        (np.where(COUNTS == 1, 0, COUNTS + 273.0), {"valid_max": 50.0}),
        (COUNTS.astype("i2") * 500, {"valid_range": [150.0, 350.0], "scale_factor": 0.01}),
        (COUNTS.astype("i2"), {"valid_range": [1.85, 3.31], "scale_factor": 0.01}),
        (COUNTS * 1.0, {"valid_range": "0 to 1"}),
    ],
)
def test_a_valid_range_in_other_units_is_not_applied(stored, attributes, chunks, tmp_path):
    path = write(tmp_path / "a.nc", stored, options=chunks, **attributes)
    with pytest.warns(UserWarning, match="not applied"):
        values = everything(path)
    assert_allclose(values, stored * attributes.get("scale_factor", 1))


def test_a_flag_outside_the_valid_range_is_missing_however_common(tmp_path):
    path = write(tmp_path / "a.nc", np.where(COUNTS > 2, -9999.0, COUNTS), valid_min=0.0)
    with warnings.catch_warnings(action="error"):
        assert_array_equal(everything(path), np.where(COUNTS > 2, np.nan, COUNTS))
    assert everything(path, decode=False)[-1, -1] == -9999


def test_checking_a_valid_range_is_counted(tmp_path):
    path = write(tmp_path / "a.nc", COUNTS * 1.0, options={"chunksizes": (2, 5)}, valid_min=0.0)
    reads = lc.as_oracle(path).reads
    assert (reads.chunks, reads.fraction) == (1, 0.25)


def test_a_valid_range_does_not_silently_hide_derived_values(tmp_path):
    with xr.open_dataset(write(tmp_path / "a.nc", COUNTS * 1.0, valid_min=0.0)) as data:
        field = data.v.load()
    with xr.set_options(keep_attrs=True):
        assert_array_equal(everything(field - 10), COUNTS - 10)
    field -= 10
    with pytest.warns(UserWarning, match="delete the attribute"):
        lc.as_oracle(field)


def test_a_groups_own_dimension_hides_the_coordinate_above(tmp_path):
    with netCDF4.Dataset(write(tmp_path / "a.nc", COUNTS * 1.0), "a") as file:
        file.createVariable("t", "i4", ("t",))[:] = 1990 + np.arange(8)
        file.createGroup("grid").createVariable("lat", "f8", ("x",))[:] = np.arange(5) * 9
        group = file.createGroup("model")
        group.createDimension("t", 8)
        group.createVariable("w", "f8", ("t", "x"))[:] = COUNTS
        group["w"].coordinates = "../grid/lat"
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        for source in (lc.as_oracle(tmp_path / "a.nc", variable="model/w"), file["model"]):
            result = lc.cur(source, 2, rng=0)
            assert_array_equal(result.row_labels["t"], result.row_indices)
            assert_array_equal(result.column_labels["lat"], 9 * result.column_indices)


def test_open_objects_are_left_as_they_were_and_must_stay_open(tmp_path):
    path = write(tmp_path / "a.nc", COUNTS.astype("i2"), scale_factor=0.5)
    with netCDF4.Dataset(path) as file:
        assert_array_equal(everything(file, decode=False), COUNTS)
        assert_array_equal(file["v"][:], COUNTS / 2)
        oracle = lc.as_oracle(file)
    with pytest.raises(ValueError, match="closed"):
        lc.as_oracle(file)
    with pytest.raises(lc.ReadError, match="closed"):
        oracle.rows([0])


def test_scipys_open_file_and_a_multi_file_data_set_are_unpacked(tmp_path):
    paths = [tmp_path / "a.nc", tmp_path / "b.nc"]
    for path, scale in zip(paths, (0.5, 0.25), strict=True):
        encoding = {"v": {"dtype": "i2", "scale_factor": scale, "_FillValue": -1}}
        data = xr.Dataset({"v": (("t", "x"), COUNTS * 1.0)})
        data.to_netcdf(path, engine="scipy", encoding=encoding, unlimited_dims="t")
    with scipy.io.netcdf_file(paths[0], mmap=False) as file:
        assert_array_equal(everything(file), COUNTS)
        assert_array_equal(everything(file.variables["v"]), COUNTS)
    with netCDF4.MFDataset(paths) as files:
        assert_array_equal(everything(files), np.vstack([COUNTS, COUNTS]))


def test_h5netcdf_still_shows_the_h5py_objects_behind_its_own(tmp_path):
    with h5netcdf.File(write(tmp_path / "a.nc", COUNTS), "r") as file:
        assert isinstance(internals.h5py_node(file), h5py.Group)
        assert internals.h5py_node(file["v"]).name == "/v"


def test_a_plugins_filter_needs_no_import(tmp_path, monkeypatch):
    path = write(tmp_path / "a.nc", np.ones((60, 40)), options={"compression": "zstd"})
    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)
    program = f"import lazycur; assert lazycur.as_oracle({str(path)!r}).entries(5, 5) == 1"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_real_files_equal_netcdf4s(data):
    for name in ("ersst_sst.nc", "arctic_temperature_packed.nc"):
        with netCDF4.Dataset(data / name) as file:
            for key, variable in file.variables.items():
                if variable.ndim > 1:
                    found = everything(data / name, variable=key).reshape(variable.shape)
                    assert_allclose(found, filled(variable), rtol=1e-6, atol=1e-5, err_msg=key)


def test_what_netcdf_forbids_in_a_group_is_read_as_plain_hdf5(tmp_path):
    with h5py.File(path := write(tmp_path / "a.nc", COUNTS), "r+") as file:
        file["extra/half_named"] = 2 * COUNTS
        file["extra/half_named"].dims[0].attach_scale(file["t"])
    assert_array_equal(everything(path, variable="extra/half_named"), 2 * COUNTS)
    assert_array_equal(everything(path, variable="v"), COUNTS)
    with pytest.raises(ValueError, match="'extra/half_named', 'v'"):
        lc.as_oracle(path)


def test_a_dimension_that_a_group_hides_keeps_its_length(tmp_path):
    with netCDF4.Dataset(path := write(tmp_path / "a.nc", COUNTS), "a") as file:
        file.createGroup("model").createDimension("t", 3)
        file["model"].createVariable("w", "f8", (file.dimensions["t"], "x"))
    with h5py.File(path, "r+") as file:
        file["model/w"][:] = COUNTS
    assert_array_equal(everything(path, variable="model/w"), COUNTS)


def test_complex_numbers_are_read_however_the_file_is_opened(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", auto_complex=True) as file:
        dims = [file.createDimension(*dim) for dim in zip("tx", COUNTS.shape, strict=True)]
        file.createVariable("v", complex, dims)[:] = COUNTS * (1 + 2j)
    with ExitStack() as stack:
        for source in ways_to_open(path, "v", stack):
            assert_array_equal(everything(source), COUNTS * (1 + 2j))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_time_that_was_never_written_is_no_date(calendar, tmp_path):
    with netCDF4.Dataset(path := write(tmp_path / "a.nc", COUNTS), "a") as file:
        times = file.createVariable("t", "i4", ("t",))
        times.setncatts({"units": "days since 2000-01-01", "calendar": calendar})
        times[:6] = range(6)
    found = lc.svd(path, 1, rng=0).to_xarray().t
    assert_array_equal(found.isnull(), np.arange(8) >= 6)
    assert str(found.values[5]).startswith("2000-01-06")
