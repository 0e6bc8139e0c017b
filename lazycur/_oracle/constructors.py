"""The public ways to make an oracle."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lazycur._oracle.oracle import Oracle, declared, oracle_of
from lazycur._oracle.source import MissingPolicy, checked_shape
from lazycur._oracle.sources.dispatch import open_source
from lazycur._oracle.sources.function import (
    Calling,
    FunctionSource,
    KernelSource,
    PerPoint,
    check_diagonal,
    checked_points,
    diagonal_change,
)
from lazycur._oracle.sources.stored import Options
from lazycur._oracle.sources.unfolding import RowDims
from lazycur._types import Array


def as_oracle(
    source: Any,
    *,
    variable: str | None = None,
    row_dims: RowDims = None,
    missing: MissingPolicy | float | None = None,
    decode: bool = True,
    psd: bool | None = None,
    chunks: Sequence[int | Sequence[int]] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    strict: bool = False,
) -> Oracle:
    """Wrap an array, a file or a store as a matrix.

    This reads metadata only, and a sample of the values if they declare a valid range.

    Parameters
    ----------
    source
        A zarr array, group, store or URL; a dask, NumPy, SciPy sparse, pandas, xarray, AnnData,
        h5py, netCDF4 or h5netcdf object; the path of a zarr directory or zip, or of an HDF5,
        NetCDF, ``.npy`` or ``.npz`` file; the URL of an HDF5 or NetCDF-4 file; or an `Oracle`.
        A list of paths or URLs, or a pattern such as ``"sst_*.nc"``, is joined along the rows.
    variable : str, optional
        The array inside a group, data set or file. Not needed where there is one candidate.
    row_dims : int, str or a sequence of them, optional
        The axes or dimension names that make the rows; by default the first. The others make the
        columns. Both sides flatten in C order.
    missing : {"fit", "raise"} or number, optional
        ``"fit"``, the default for stored data, fits the entries that are not NaN, masked or marked
        by CF attributes. ``"raise"`` refuses such entries. A number marks entries as missing too.
    decode : bool
        Whether to apply ``scale_factor``, ``add_offset``, ``_FillValue``, ``missing_value`` and
        the valid range.
    psd : bool, optional
        Declares the matrix Hermitian positive semidefinite.
    chunks : sequence, optional
        The chunks to count reads in, for an array that has none: a length for each dimension.
    storage_options : mapping, optional
        Passed to fsspec for a URL: credentials, endpoint.
    strict : bool
        Whether an absent chunk of a zarr array is a `ReadError`. Otherwise it reads as the fill
        value, as zarr does not write the chunks that hold nothing else.

    Returns
    -------
    Oracle
    """
    options = Options(variable, row_dims, None, decode, chunks, storage_options)
    policy: Any = missing
    if isinstance(missing, numbers.Number) and not isinstance(missing, bool):
        options, policy = replace(options, sentinel=missing), "fit"
    if not isinstance(source, Oracle):
        opened = open_source(source, options)
        if strict:
            opened.refuse_absent_chunks()
        dims = None if row_dims is None else np.array(row_dims, object, ndmin=1).tolist()
        opened.reading = opened.reading._replace(
            variable=variable,
            row_dims=dims and tuple(d if isinstance(d, str) else int(d) for d in dims),
            sentinel=None if options.sentinel is None else np.asarray(options.sentinel).item(),
            decode=bool(decode),
        )
        oracle = oracle_of(declared(opened, psd, policy))
        oracle._ledger.add(opened.probe)
        return oracle
    given = (variable, row_dims, options.sentinel, chunks, storage_options)
    if strict or not decode or any(option is not None for option in given):
        raise ValueError(
            "an Oracle is already open, so only psd and missing='fit' or 'raise' apply to it; "
            "give the other options where it is made"
        )
    if psd is None and policy is None:
        return source
    return oracle_of(declared(source._source, psd, policy), source._ledger)


def _evaluated(source: FunctionSource | KernelSource, psd: bool, missing: MissingPolicy) -> Oracle:
    oracle = oracle_of(declared(source, psd, missing))
    oracle._ledger.add(source.probe)
    return oracle


def from_function(
    f: Callable[[Array, Array], ArrayLike],
    shape: tuple[int, int],
    *,
    dtype: DTypeLike | None = None,
    psd: bool = False,
    missing: MissingPolicy = "raise",
    threads: int = 1,
    symmetric: bool = False,
    batch: int | None = None,
    on_cluster: bool = False,
) -> Oracle:
    """Make the matrix whose entries are ``f(i, j)``.

    Parameters
    ----------
    f : callable
        Gets two integer arrays that broadcast, and returns an array of their common shape. A run of
        `cur`, `svd` or `pca` asks it for no entry twice, as far as ``memory`` allows.
    shape : (int, int)
    dtype : dtype, optional
        Without it, ``f`` is called once now, for at most six entries.
    psd : bool
        Declares the matrix Hermitian positive semidefinite.
    missing : {"raise", "fit"}
        Whether NaN is an error, or marks an entry as missing.
    threads : int
        How many calls of ``f`` may run at once. With 1, all are made in the caller's thread.
    symmetric : bool
        Declares the matrix Hermitian, though perhaps indefinite, as distances are. Each pair is
        then evaluated once, results are Hermitian, and a CUR has the same rows as columns. Up to
        28 pairs are evaluated both ways now, to check the claim.
    batch : int, optional
        The most entries in one call of ``f``, which is never above 2**18. Progress is shown and
        a checkpoint is written after each call, so let one take a second or so.
    on_cluster : bool
        Whether runs evaluate ``f`` on the workers of the active dask client. The check of a new
        oracle, and its own `Oracle.block` and the like, still call it here.

    Returns
    -------
    Oracle
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(i, j), not a {type(f).__name__}")
    calling = Calling(threads, symmetric, batch, on_cluster)
    return _evaluated(FunctionSource(f, checked_shape(shape), dtype, calling), psd, missing)


def from_kernel(
    kernel: Callable[[Any, Any], ArrayLike],
    x: Any,
    y: Any = None,
    *,
    psd: bool = False,
    diagonal: float | Callable[[Any], ArrayLike] | None = None,
    dtype: DTypeLike | None = None,
    missing: MissingPolicy = "raise",
    threads: int = 1,
    nugget: PerPoint | None = None,
    replace_diagonal: PerPoint | None = None,
    symmetric: bool = False,
    batch: int | None = None,
    on_cluster: bool = False,
) -> Oracle:
    """Make the matrix of a kernel between the points ``x`` and the points ``y``.

    Parameters
    ----------
    kernel : callable
        ``kernel(X, Y)`` returns shape ``(len(X), len(Y))``, for parts of ``x`` and ``y``.
    x, y : array
        One point in each row. ``y`` is ``x`` by default.
    psd : bool
        Declares the matrix Hermitian positive semidefinite.
    diagonal : number or callable, optional
        ``kernel(p, p)``, or a function of the points that gives it for each. Without it the
        diagonal is taken from blocks, at 16 entries for each point. It changes no entry.
    dtype, missing, threads, symmetric, batch, on_cluster
        As for `from_function`.
    nugget : number, array or callable, optional
        Added to the diagonal: one number, one for each point, or a function of the points. It
        goes by index, so two points that coincide share none of it.
    replace_diagonal : number, array or callable, optional
        Takes the place of the kernel's values on the diagonal, which may then be infinite or NaN.
        Any ``nugget`` is added to it.

    Returns
    -------
    Oracle
    """
    if not callable(kernel):
        raise TypeError(f"kernel must be a function kernel(X, Y), not a {type(kernel).__name__}")
    check_diagonal(diagonal)
    x = checked_points(x, "x")
    y = x if y is None else checked_points(y, "y")
    change = diagonal_change(x, y, nugget, replace_diagonal)
    calling = Calling(threads, symmetric, batch, on_cluster)
    return _evaluated(KernelSource(kernel, x, y, diagonal, dtype, calling, change), psd, missing)
