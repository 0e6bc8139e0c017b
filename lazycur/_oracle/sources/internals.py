"""The two facts that other libraries offer no public way to. A test of each fails if it moves."""

from typing import Any, NamedTuple

import numpy as np


def h5py_node(node: Any) -> Any:
    """Return the h5py object behind a file, group or variable of h5netcdf."""
    return node._h5group if hasattr(type(node), "groups") else node._h5ds


class Subset(NamedTuple):
    """The part of an AnnData object that a view shows. Each index is whatever NumPy takes."""

    whole: Any
    obs: Any
    var: Any


def anndata_subset(data: Any) -> Subset:
    """Return what an AnnData object, or its ``raw``, is a view of; all of itself if it is none."""
    owner = data if hasattr(data, "layers") else data._adata
    if not owner.is_view:
        return Subset(data, slice(None), slice(None))
    # Newer versions wrap an index array in an object that only converts to one.
    obs, var = (i if isinstance(i, slice) else np.asarray(i) for i in (owner._oidx, owner._vidx))
    if owner is data:
        return Subset(owner._adata_ref, obs, var)
    return Subset(owner._adata_ref.raw, obs, slice(None))
