"""An approximation as a few flat arrays, which docs/saved-format.md defines, and back."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from lazycur._hierarchical.balance import Balance
from lazycur._hierarchical.bases import Bases
from lazycur._hierarchical.interpolation import Interpolation
from lazycur._hierarchical.nested import Coupling, NestedMatrix, Symmetry
from lazycur._hierarchical.solver import Approximation
from lazycur._hierarchical.tree import Side, Tree, edges_on
from lazycur._types import Array, DType

#: Takes an array's name, its shape (None for any length) and the kinds of type that it may have.
#: Returns the array, finite.
Fetch = Callable[[str, tuple[int | None, ...], str], Array]

_NUMBERS = ("norm", "allowed_error", "tol", "scale")
#: What the names of arrays begin with, where the rows and the columns share them and where not.
_SHARED, _SEPARATE = ("",), ("row_", "column_")


def header_of(approximation: Approximation) -> dict[str, Any]:
    """Return all that is not an array."""
    return {
        "depth": approximation.tree.depth,
        "symmetry": str(approximation.matrix.symmetry),
        "one_set": approximation.tree.one_set,
        "psd": approximation.psd,
        "rough": approximation.rough is not None,
        "balanced": approximation.balance is not None,
        **{name: float(getattr(approximation, name)) for name in _NUMBERS},
    }


def arrays_of(approximation: Approximation) -> dict[str, Array]:
    """Return the arrays, by name."""
    tree, matrix = approximation.tree, approximation.matrix
    arrays = {
        "diagonal": _joined(matrix.diagonal, matrix.dtype),
        "sketch": approximation.sketch,
        **_form_arrays(matrix, ""),
    }
    for axis, name in enumerate(_SHARED if tree.one_set else _SEPARATE):
        arrays |= {f"{name}order": tree[axis].order, f"{name}points": tree[axis].points}
        if not tree.one_set:
            arrays[f"{name}edges"] = tree[axis].leaf_edges
    if approximation.balanced_sketch is not None:
        arrays["balance"] = np.array(approximation.balance)
        arrays["balanced_sketch"] = approximation.balanced_sketch
    if approximation.rough is not None:
        arrays |= _form_arrays(approximation.rough, "rough_")
    return arrays


def _joined(parts: Iterable[Array], dtype: DType | type) -> Array:
    return np.concatenate([np.empty(0, dtype), *parts], axis=None)


def _form_arrays(matrix: NestedMatrix, prefix: str) -> dict[str, Array]:
    arrays = {
        "pairs": np.array(list(matrix.blocks), np.int64).reshape(-1, 2),
        "couplings": _joined((coupling.values for coupling in matrix.couplings), matrix.dtype),
    }
    names = _SHARED if matrix.rows is matrix.columns else _SEPARATE
    for name, side in zip(names, (matrix.rows, matrix.columns), strict=False):
        bases = [side.of[box] for box in range(2, 2 * matrix.leaves)]
        arrays |= {
            f"{name}ranks": side.ranks,
            f"{name}pivots": _joined((p for b in bases for p in (b.skeleton, b.rest)), np.int64),
            f"{name}coefficients": _joined((basis.coefficients for basis in bases), matrix.dtype),
        }
    return {prefix + name: values for name, values in arrays.items()}


def unpacked(
    header: Mapping[str, Any], shape: tuple[int, int], shared: bool, fetch: Fetch
) -> Approximation:
    """Return what was packed. Whatever is inconsistent raises ``ValueError``.

    ``shared`` says whether the rows and the columns have the same bases.
    """
    one_set = shared or bool(header["one_set"])
    depth, symmetry = int(header["depth"]), Symmetry(header["symmetry"])
    numbers = {name: float(header[name]) for name in _NUMBERS}
    _require(0 <= depth < max(shape).bit_length(), "the depth does not suit the shape")
    _require(all(0 <= value < math.inf for value in numbers.values()), "a number is out of range")
    _require(numbers["scale"] > 0 and numbers["tol"] > 0, "a number is zero")
    _require(shape[0] == shape[1] or not one_set, f"the shape is {shape}")
    _require(symmetry is Symmetry.NONE or shared, "two sets of bases have no symmetry")
    names = _SHARED if one_set else _SEPARATE
    sides = [_side(fetch, name, size, depth) for name, size in zip(names, shape, strict=False)]
    tree = Tree(sides[0], sides[-1])
    heights, widths = (np.diff(tree[axis].leaf_edges).tolist() for axis in (0, 1))
    diagonal = _split(fetch, "diagonal", list(zip(heights, widths, strict=True)), "fc")
    _require(diagonal[0].dtype in (np.float64, np.complex128), "the entries are not double")
    matrix = _form(fetch, "", tree, shared, symmetry, diagonal)
    rough = _form(fetch, "rough_", tree, shared, symmetry, diagonal) if header["rough"] else None
    _require(rough is None or rough.factorable, "the rough form couples more than siblings")
    sketch = fetch("sketch", (None, shape[1]), matrix.dtype.kind)
    balance = balanced_sketch = None
    if header.get("balanced"):
        balance = Balance(*fetch("balance", (2, shape[1]), "f"))
        _require(one_set and np.min(balance) > 0, "the balance is out of range")
        balanced_sketch = fetch("balanced_sketch", sketch.shape, matrix.dtype.kind)
    return Approximation(
        tree,
        matrix,
        rough,
        sketch,
        psd=bool(header["psd"]),
        balance=balance,
        balanced_sketch=balanced_sketch,
        **numbers,
    )


def _side(fetch: Fetch, name: str, size: int, depth: int) -> Side:
    order = fetch(f"{name}order", (size,), "i").astype(np.int64)
    _require(_is_permutation(order), "order is no permutation")
    edges = edges_on(depth, size)
    if name in _SEPARATE:
        edges = fetch(f"{name}edges", edges.shape, "i").astype(np.int64)
        ascending = (np.diff(edges) >= 0).all()
        _require(ascending and (edges[0], edges[-1]) == (0, size), "the edges are out of order")
    return Side(order, fetch(f"{name}points", (size, None), "f"), edges)


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _is_permutation(values: Array) -> bool:
    return np.array_equal(np.sort(values), np.arange(len(values)))


def _split(fetch: Fetch, name: str, shapes: list[tuple[int, int]], kinds: str) -> list[Array]:
    edges = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    flat = fetch(name, (edges[-1],), kinds)
    return [flat[a:b].reshape(shape) for a, b, shape in zip(edges, edges[1:], shapes, strict=False)]


def _bases(fetch: Fetch, prefix: str, leaf_edges: Array, kind: str) -> Bases:
    leaves = len(leaf_edges) - 1
    ranks = fetch(prefix + "ranks", (2 * leaves - 2,), "i").tolist()
    lengths = [0, 0, *ranks, *np.diff(leaf_edges).tolist()]
    widths = [
        lengths[2 * box] + lengths[2 * box + 1] if box < leaves else lengths[box + leaves]
        for box in range(2, 2 * leaves)
    ]
    shapes = [(rank, width - rank) for rank, width in zip(ranks, widths, strict=True)]
    _require(all(min(shape) >= 0 for shape in shapes), "a rank is out of range")
    pivots = _split(fetch, prefix + "pivots", [(1, width) for width in widths], "i")
    coefficients = _split(fetch, prefix + "coefficients", shapes, kind)
    bases = {}
    for box, ((chosen,), values) in enumerate(zip(pivots, coefficients, strict=True), 2):
        _require(_is_permutation(chosen), "the pivots of a box are no permutation")
        skeleton, rest = np.split(chosen.astype(np.int64), [len(values)])
        bases[box] = Interpolation(skeleton, rest, values)
    return Bases(leaf_edges, bases)


def _form(
    fetch: Fetch, prefix: str, tree: Tree, shared: bool, symmetry: Symmetry, diagonal: list[Array]
) -> NestedMatrix:
    kind, names = diagonal[0].dtype.kind, _SHARED if shared else _SEPARATE
    sides = [_bases(fetch, prefix + n, tree[axis].leaf_edges, kind) for axis, n in enumerate(names)]
    rows, columns = sides[0], sides[-1]
    pairs = fetch(prefix + "pairs", (None, 2), "i").astype(np.int64)
    _require(((pairs >= 2) & (pairs < len(rows.lengths))).all(), "a pair is out of range")
    _require(len(np.unique(pairs, axis=0)) == len(pairs), "a pair is repeated")
    first, second = pairs.T
    _require((first != second if symmetry is Symmetry.NONE else first < second).all(), "bad pair")
    starts = np.flatnonzero(np.diff(first, prepend=0))
    groups = list(zip(first[starts].tolist(), np.split(second, starts)[1:], strict=True))
    shapes = [(rows.lengths[row], columns.lengths[partners].sum()) for row, partners in groups]
    blocks = _split(fetch, prefix + "couplings", shapes, kind)
    couplings = [Coupling(*group, values) for group, values in zip(groups, blocks, strict=True)]
    return NestedMatrix(symmetry, diagonal, rows, columns, couplings)
