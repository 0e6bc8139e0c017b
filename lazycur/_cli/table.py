"""A result as one CSV table, with a line for each row and each column of the matrix."""

import csv
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lazycur._oracle.labels import AxisLabels
from lazycur._results.base import Result
from lazycur._results.cur import CUR
from lazycur._results.labelling import labels_at
from lazycur._results.pca import PCA
from lazycur._results.svd import SVD
from lazycur._types import Array

_LINES_AT_ONCE = 1 << 14
_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?"
)
#: What a spreadsheet takes for a formula, a number, a date or a truth value, even between quotes.
_CONVERTED = re.compile(
    rf"\s*([=+\-@'#].*|[$(.]?\d[\d\s.,:/%)-]*(e[+-]?\d+|[ap]m)?|true|false"
    rf"|({_MONTH})[\s./-]*\d[\d\s,./-]*|\d+[\s./-]*({_MONTH})[\d\s./-]*)\s*",
    re.IGNORECASE | re.DOTALL,
)


class _Factor(NamedTuple):
    """Some lines of the table."""

    values: Any  #: a row for each line
    axis: AxisLabels | None = None
    positions: Array | None = None  #: along the axis; by default, all


def _factors(result: Result) -> dict[str, _Factor]:
    rows, columns = result.labels
    if isinstance(result, CUR):
        chosen = {"rows": (rows, result.row_indices), "columns": (columns, result.column_indices)}
        return {
            name: _Factor(np.empty((len(positions), 0)), axis, positions)
            for name, (axis, positions) in chosen.items()
        }
    assert isinstance(result, SVD)
    if not isinstance(result, PCA):
        sides = {"U": _Factor(result.U, rows), "Vh": _Factor(result.Vh.T, columns)}
        return {"s": _Factor(result.s[None])} | sides
    spectra = ("s", "explained_variance", "explained_variance_ratio")
    return {name: _Factor(getattr(result, name)[None]) for name in spectra} | {
        "scores": _Factor(result.scores, rows),
        "components": _Factor(result.components.T, columns),
    }


def _as_text(name: str) -> str:
    """Mark a name that a spreadsheet would convert or run, with the apostrophe that they use."""
    return f"'{name}" if _CONVERTED.fullmatch(name) else name


def _label_cells(labels: Array) -> list[str]:
    if labels.dtype.kind == "M":
        return [str(time) for time in np.datetime_as_string(labels, unit="auto")]
    if labels.dtype.kind in "biuf":
        return [str(label) for label in labels]
    return [_as_text(label) if isinstance(label, str) else str(label) for label in labels.tolist()]


def _lines(name: str, factor: _Factor, label_names: list[str]) -> Iterator[list[Any]]:
    values, axis, chosen = factor
    for start in range(0, len(values), _LINES_AT_ONCE):
        block = np.asarray(values[start : start + _LINES_AT_ONCE])
        at = np.arange(start, start + len(block))
        positions, blank = at if chosen is None else chosen[at], [""] * len(block)
        labels = labels_at(axis, positions) if axis else {}
        cells = [_label_cells(labels[key]) if key in labels else blank for key in label_names]
        numbers = np.where(np.isnan(block), "", block.astype(str)).tolist()
        places = positions.tolist() if axis else blank
        for line, place in enumerate(places):
            yield [name, place, *(column[line] for column in cells), *numbers[line]]


def write_table(result: Result, path: Path, factor: str | None) -> None:
    """Write every factor, one below another, or only the one that is named."""
    factors = _factors(result)
    if factor is not None:
        if factor not in factors:
            raise ValueError(f"this result has no {factor!r}; give one of {', '.join(factors)}")
        factors = {factor: factors[factor]}
    axes = [part.axis for part in factors.values() if part.axis]
    named = (key for axis in axes for key in (*axis.dims, *axis.coords))
    label_names = list(dict.fromkeys(named))
    modes = [] if isinstance(result, CUR) else [f"mode_{n + 1}" for n in range(result.rank)]
    texts = [c.values for axis in axes for c in axis.coords.values() if c.values.dtype.kind == "U"]
    is_ascii = all(map(str.isascii, chain(label_names, *(names.flat for names in texts))))
    # Without the mark, spreadsheets guess an encoding.
    with path.open("w", newline="", encoding="utf-8" if is_ascii else "utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(["factor", "position", *map(_as_text, label_names), *modes])
        for name, part in factors.items():
            writer.writerows(_lines(name, part, label_names))
