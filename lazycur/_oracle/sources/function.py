"""Matrices defined by a function of the indices, or by a kernel on points."""

import copy
import hashlib
import numbers
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lazycur._checks import check_count
from lazycur._errors import EvaluationError
from lazycur._linalg.dense import double
from lazycur._oracle.evaluation.pieces import find
from lazycur._oracle.grid import Grid, Partition
from lazycur._oracle.indices import as_array
from lazycur._oracle.reads import Reads
from lazycur._oracle.source import LARGEST_CALL, Source, dense, unmasked
from lazycur._oracle.sources.calling import Evaluate, call, checked_threads, checked_values
from lazycur._types import Array, DType, Index

#: One number for all the points, one for each, or a function of the points that gives either.
PerPoint = ArrayLike | Callable[[Any], ArrayLike]

_SYMMETRY_PLACES = 4  # with their neighbours, these give 28 pairs for 64 evaluations


class Calling(NamedTuple):
    """How the user wants a function called."""

    threads: int = 1
    symmetric: bool = False
    batch: int | None = None
    on_cluster: bool = False


class _Evaluated(Source):
    """A source whose entries users' code computes."""

    reads_blocks = computed = expensive = True
    missing = "raise"
    remedy = "make it finite there (a singular kernel needs its own value where points coincide)"
    _usage: str

    def __init__(self, shape: tuple[int, int], dtype: DTypeLike | None, calling: Calling) -> None:
        check_count("batch", calling.batch, optional=True)
        self.threads, self.batch = checked_threads(calling.threads), calling.batch
        self.symmetric, self.on_cluster = bool(calling.symmetric), bool(calling.on_cluster)
        if self.symmetric and shape[0] != shape[1]:
            raise ValueError(f"symmetric=True needs a square matrix, and the shape is {shape}")
        #: What finding the type, and checking the symmetry, cost.
        self.probe = Reads()
        if dtype is None:
            # Two rows by three columns, so that a function of scalars, or a transposed one, shows.
            i, j = np.arange(min(2, shape[0])), np.arange(shape[1] - min(3, shape[1]), shape[1])
            dtype = self._probed(i, j, None).dtype
        super().__init__(Grid(Partition(shape[:1], [1]), Partition(shape[1:], [1])), dtype)
        if self.symmetric:
            self._check_symmetry()

    def _probed(self, i: Array, j: Array, dtype: DType | None) -> Array:
        """Evaluate a small block outside any run, a row or an entry at a time if need be."""
        if len(i) * len(j) > (self.batch or LARGEST_CALL):
            if len(i) > 1:
                return np.vstack([self._probed(row, j, dtype) for row in i[:, None]])
            return np.hstack([self._probed(i, column, dtype) for column in j[:, None]])
        values = self._checked(self._block, i, j, False, dtype)
        self.probe += Reads(values.size, values.size, values.nbytes, 1)
        return np.array(values)

    def _check_symmetry(self) -> None:
        """Compare some entries with their mirror images: far apart, and beside the diagonal."""
        size = self.grid.shape[0]
        places = np.random.default_rng(0).integers(size, size=_SYMMETRY_PLACES)
        lines = np.unique(np.append(places, (places + 1) % size))
        values = self._probed(lines, lines, self.dtype)
        finite = np.where(np.isfinite(values), values, 0)
        differences = np.abs(finite - finite.conj().T)
        differences[np.isnan(values) != np.isnan(values.T)] = np.inf
        if differences.max() > np.sqrt(np.finfo(self.dtype).eps) * np.abs(finite).max():
            a, b = np.unravel_index(differences.argmax(), differences.shape)
            conjugate = "the conjugate of " * (self.dtype.kind == "c")
            raise EvaluationError(
                f"symmetric=True says that each entry is {conjugate}its mirror image, but the "
                f"{self.describe()} gives {values[a, b]} at ({lines[a]}, {lines[b]}) and "
                f"{values[b, a]} at ({lines[b]}, {lines[a]}); drop symmetric=True, or make it so"
            )

    def _block(self, i: Array, j: Array) -> Any:
        raise NotImplementedError

    def _checked(
        self, evaluate: Evaluate, i: Array, j: Array, paired: bool, dtype: DType | None
    ) -> Array:
        returned = call(evaluate, i, j, paired, self.describe(), self._usage)
        return checked_values(returned, i, j, paired, dtype, self.describe(), self._usage)

    def read_block(self, rows: Index, columns: Index) -> Array:
        """Evaluate a block."""
        return self._checked(self._block, as_array(rows), as_array(columns), False, self.dtype)


class FunctionSource(_Evaluated):
    """The matrix of ``f(i, j)``."""

    pointwise = True
    _usage = (
        "f(i, j) gets integer arrays that broadcast, and must return one value for each pair "
        "(wrap a function of scalars in numpy.vectorize)"
    )

    def __init__(
        self, f: Evaluate, shape: tuple[int, int], dtype: DTypeLike | None, calling: Calling
    ) -> None:
        self._f = f
        super().__init__(shape, dtype, calling)

    def _block(self, i: Array, j: Array) -> Any:
        return self._pairs(i[:, None], j[None, :])

    def _pairs(self, i: Array, j: Array) -> Any:
        return self._f(i.copy(), j.copy())  # copies, in case f works in place

    def read_entries(self, i: Array, j: Array) -> Array:
        """Evaluate scattered entries."""
        return self._checked(self._pairs, i, j, True, self.dtype)

    def describe(self) -> str:
        """Say what this is."""
        return "function"


class DiagonalChange(NamedTuple):
    """What a kernel matrix has on its diagonal: by index, so not where two points coincide."""

    values: Array
    added: bool  #: whether they are added to the kernel's own values, or take their place

    def applied(self, block: Array, i: Array, j: Array) -> Array:
        """Return rows ``i`` by columns ``j`` of the matrix, given the kernel's."""
        if self.values.dtype.kind == "c":
            block = block.astype(np.result_type(block, np.complex64), copy=False)
        elif block.dtype.kind in "biu":
            block = block.astype(float)
        rows, columns = find(j, i)
        if len(rows):
            shared = i[rows]
            block = block.copy()  # the kernel may have returned an array that it keeps
            block[rows, columns] = self.values[shared] + (block[rows, columns] if self.added else 0)
        return block


def diagonal_change(
    x: Any, y: Any, nugget: PerPoint | None, replacement: PerPoint | None
) -> DiagonalChange | None:
    """Check ``nugget`` and ``replace_diagonal``, and return their joint effect."""
    given = {"nugget": nugget, "replace_diagonal": replacement}
    values = [_per_point(name, value, x, y) for name, value in given.items() if value is not None]
    return DiagonalChange(np.sum(values, axis=0), replacement is None) if values else None


def _per_point(name: str, given: PerPoint, x: Any, y: Any) -> Array:
    size = x.shape[0]
    if y.shape[0] != size:
        raise ValueError(f"{name} needs a square matrix, and this is {size} x {y.shape[0]}")
    values = np.asarray(given(x) if callable(given) else given)
    if values.dtype.kind not in "iufc":
        raise TypeError(f"{name} must be a number, an array or a function that gives numbers")
    if values.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {size} points; "
            f"its shape is {values.shape}"
        )
    values = np.broadcast_to(values, size)
    if not np.isfinite(values).all():
        at = int(np.argmin(np.isfinite(values)))
        raise ValueError(f"{name} is {values[at]} for point {at}; it must be finite")
    return values.astype(np.result_type(values, float))


class KernelSource(_Evaluated):
    """The matrix of ``kernel(x, y)``."""

    remedy = (
        "make it finite there (a singular kernel needs its own value where points coincide: "
        "on the diagonal, replace_diagonal= gives it one)"
    )
    _usage = "kernel(X, Y) gets two arrays of points, and must return shape (len(X), len(Y))"

    def __init__(
        self,
        kernel: Evaluate,
        x: Any,
        y: Any,
        diagonal: float | Callable[[Any], Any] | None,
        dtype: DTypeLike | None,
        calling: Calling,
        change: DiagonalChange | None = None,
    ) -> None:
        self.kernel, self.x, self.y, self._diagonal = kernel, x, y, diagonal
        self.change = change
        self._least_type = np.dtype(bool if dtype is None else dtype)  # in which to make the change
        self._replaces = change is not None and not change.added
        self.knows_diagonal = diagonal is not None or self._replaces
        super().__init__((x.shape[0], y.shape[0]), dtype, calling)

    def _block(self, i: Array, j: Array) -> Any:
        # The singularity is expected. Anywhere but on the diagonal, the oracle names the entry.
        with np.errstate(divide="ignore", invalid="ignore") if self._replaces else nullcontext():
            returned = self.kernel(_points(self.x, i), _points(self.y, j))
        if self.change is None:
            return returned
        block = dense(unmasked(returned))
        well_formed = block.shape == (len(i), len(j)) and block.dtype.kind in "biufc"
        if not well_formed:  # the caller objects
            return block
        block = block.astype(np.result_type(block, self._least_type), copy=False)
        return self.change.applied(block, i, j)

    def in_double(self) -> Source:
        """Return the kernel with its diagonal changed in double precision."""
        if self.change is None or self.dtype == double(self.dtype):
            return self
        precise = copy.copy(self)
        precise.dtype = precise._least_type = double(self.dtype)
        return precise

    def known_diagonal(self) -> Array | None:
        """Return the diagonal, if it follows from what the user declared."""
        if not self.knows_diagonal:
            return None
        values = 0 if self._replaces else self._declared_diagonal()
        values = np.asarray(values if self.change is None else values + self.change.values)
        return (values if self.dtype.kind == "c" else values.real).astype(self.dtype)

    def _declared_diagonal(self) -> Array:
        size = min(self.grid.shape)
        given = self._diagonal
        values = np.asarray(given(self.x[:size]) if callable(given) else np.full(size, given))
        if values.shape != (size,) or values.dtype.kind not in "biufc":
            raise EvaluationError(
                f"diagonal(x) returned {values.dtype} of shape {values.shape}; "
                f"it must return one number for each of the {size} points"
            )
        if not np.isfinite(values).all():
            at = int(np.argmin(np.isfinite(values)))
            raise EvaluationError(
                f"diagonal gives {values[at]} for entry ({at}, {at}); {self.remedy}"
            )
        return values

    def identity(self) -> str:
        """Return a digest of the points and of any nugget. The kernel is checked by its values."""
        digest = hashlib.sha256()
        for part in (self.x, self.y, *(self.change or ())):
            if isinstance(part, np.ndarray) and not part.dtype.hasobject:
                digest.update(part.tobytes())
        return digest.hexdigest()

    def describe(self) -> str:
        """Say what this is."""
        return "kernel"


def is_kernel_on_one_set(source: Source) -> bool:
    """Tell whether a source is a kernel between some points and themselves."""
    return isinstance(source, KernelSource) and (
        source.x is source.y
        or (isinstance(source.x, np.ndarray) and np.array_equal(source.x, source.y))
    )


def _points(points: Any, index: Array) -> Any:
    # take() is several times faster than indexing for short rows.
    return points.take(index, axis=0) if isinstance(points, np.ndarray) else points[index]


def checked_points(points: Any, name: str) -> Any:
    """Return points as something that integer arrays index along its first axis."""
    if hasattr(points, "tocsr"):
        return points.tocsr()
    points = np.asarray(points)
    if points.ndim == 0 or not len(points):
        raise ValueError(f"{name} must hold at least one point; its shape is {points.shape}")
    return points


def check_diagonal(diagonal: object) -> None:
    """Refuse a ``diagonal`` of the wrong kind."""
    if not (diagonal is None or callable(diagonal) or isinstance(diagonal, numbers.Number)):
        raise TypeError("diagonal must be a number, or a function of the points")
