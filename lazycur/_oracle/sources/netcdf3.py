"""NetCDF's classic formats, which SciPy maps into memory."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import scipy.io

from lazycur._errors import ReadError
from lazycur._oracle.source import Source
from lazycur._oracle.sources.container import Container
from lazycur._oracle.sources.conventions import NETCDF_FILL
from lazycur._oracle.sources.memory import ArraySource
from lazycur._oracle.sources.stored import Metadata, Options


class _Variable:
    def __init__(self, variable: Any) -> None:
        self.data, self.dims = variable.data, variable.dimensions
        self.shape, self.dtype = self.data.shape, self.data.dtype
        default = {"_FillValue": NETCDF_FILL} if self.dtype.kind == "f" else {}
        self.attrs: Mapping[str, Any] = default | variable._attributes

    def __getitem__(self, region: Any) -> Any:
        return self.data[region]


class ClassicContainer(Container):
    """The variables of one file."""

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        with warnings.catch_warnings():
            # SciPy warns on closing that the arrays keep the map alive, which is what we want.
            warnings.simplefilter("ignore", RuntimeWarning)
            try:
                with scipy.io.netcdf_file(path, mmap=True) as file:
                    self._variables = {name: _Variable(v) for name, v in file.variables.items()}
            except (IndexError, TypeError, ValueError) as error:
                raise ReadError(f"{path} is damaged ({error}); copy it again") from error

    def node(self, path: str) -> Any | None:
        """Return a variable, or the file's root."""
        return self._variables.get(path) if path else SimpleNamespace(attrs={})

    def children(self, path: str) -> list[str]:
        """List the variables."""
        return list(self._variables)

    def dims(self, array: Any) -> Sequence[str]:
        """Return a variable's dimensions."""
        return tuple(array.dims)

    def dense_source(self, array: Any, metadata: Metadata, options: Options) -> Source:
        """Return the source of a variable."""
        return ArraySource(array.data, metadata, options)
