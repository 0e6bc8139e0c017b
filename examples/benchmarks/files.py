"""NetCDF files: reading every chunk, beside the libraries that do only that."""

from importlib.util import find_spec

import numpy as np
from harness import Skipped, measure, run_cases, scratch, table

import lazycur as lc

CHUNK = 200


def write(path, side, format):
    import netCDF4

    rng = np.random.default_rng(0)
    options = {"chunksizes": (CHUNK, CHUNK), "zlib": True} if format == "NETCDF4" else {}
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.createDimension("time", None)
        file.createDimension("cell", side)
        variable = file.createVariable("v", "i2", ("time", "cell"), **options)
        variable.scale_factor, variable.add_offset = 0.01, 280.0
        for start in range(0, side, CHUNK):
            variable[start : start + CHUNK] = rng.normal(280, 10, (CHUNK, side))


def _bands(height):
    return (slice(start, start + CHUNK) for start in range(0, height, CHUNK))


def ours(path):
    def work():
        oracle = lc.as_oracle(path)
        return sum(oracle.rows(band).sum() for band in _bands(oracle.shape[0]))

    return work, None


def by_netcdf4(path):
    import netCDF4

    def work():
        with netCDF4.Dataset(path) as file:
            return sum(file["v"][band].sum() for band in _bands(len(file["v"])))

    return work, None


def netcdf(side=8000):
    """Read and unpack a whole variable, a band of rows at a time."""
    if find_spec("netCDF4") is None:
        raise Skipped("it needs netCDF4; install the 'netcdf' extra")
    for format in ("NETCDF4", "NETCDF3_64BIT_OFFSET"):
        with scratch(2 * side**2 / 1e9) as folder:
            write(path := folder / "a.nc", side, format)
            times = [measure("lazycur", ours, path), measure("netCDF4", by_netcdf4, path)]
        table(f"{format}, {side} x {side} packed integers", times, against=1)


CASES = [netcdf]

if __name__ == "__main__":
    run_cases(CASES)
