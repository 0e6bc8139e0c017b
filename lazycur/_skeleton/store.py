"""Whole columns, each read at most once."""

import numpy as np

from lazycur._linalg.tall import Picked, SideBySide, Tall, materialise
from lazycur._oracle.reader import Reader
from lazycur._types import Array


class ColumnStore:
    """Keeps every column that has been asked for.

    In memory they lie one after another in an array with room to spare, so that adding some, and
    handing on the final choice, copies next to nothing.
    """

    def __init__(self, reader: Reader, expected: int = 0) -> None:
        self.reader, self._expected = reader, expected
        self._slots: dict[int, int] = {}
        self._array: Array = np.empty((reader.shape[0], 0), reader.dtype, order="F")
        self._overflow: list[Tall] = []  # once memory is short
        self._in_array = 0

    def __contains__(self, column: int) -> bool:
        return column in self._slots

    def _new(self, columns: Array) -> Array:
        return np.array(
            [column for column in columns.tolist() if column not in self._slots], np.int64
        )

    def cost(self, columns: Array) -> int:
        """Return the most that getting these columns can cost."""
        return self.reader.grid.columns.cost(self._new(columns)) * self.reader.shape[0]

    def _read(self, columns: Array) -> None:
        first, last = len(self._slots), len(self._slots) + len(columns)
        if last > self._array.shape[1] and not self._overflow:
            room = max(self._expected, last + last // 2)
            larger = self.reader.allocate_in_memory((self.reader.shape[0], room))
            if larger is not None:
                larger[:, :first] = self._array[:, :first]
                self._array = larger
        if last <= self._array.shape[1] and not self._overflow:
            self.reader.columns(columns, out=self._array[:, first:last])
            self._in_array = last
        else:
            self._overflow.append(self.reader.columns(columns))
        self._slots.update(zip(columns.tolist(), range(first, last), strict=True))

    def get(self, columns: Array) -> Tall:
        """Return columns, reading those that are new. The view holds until the next call."""
        if len(new := self._new(columns)):
            self._read(new)
        slots = np.array([self._slots[column] for column in columns.tolist()], np.intp)
        if self._overflow:
            return Picked(SideBySide([self._array[:, : self._in_array], *self._overflow]), slots)
        held = {slot: column for column, slot in self._slots.items()}
        for place, column in enumerate(columns.tolist()):
            if (slot := self._slots[column]) != place:
                self._array[:, [place, slot]] = self._array[:, [slot, place]]
                held[place], held[slot] = column, held[place]
                self._slots[column], self._slots[held[slot]] = place, slot
        return self._array[:, : len(columns)]

    def ordered(self, columns: Array) -> Array:
        """Return the same columns in the order that `get` moves least for."""
        if len(new := self._new(columns)):
            self._read(new)
        slots = np.array([self._slots[column] for column in columns.tolist()], np.intp)
        order, stays = np.full(len(columns), -1), slots < len(columns)
        order[slots[stays]] = columns[stays]
        order[order < 0] = columns[~stays]
        return order

    def keep(self, columns: Array) -> Tall:
        """Return columns for a result, which must not hold much more than those alive."""
        values = self.get(columns)
        if isinstance(values, np.ndarray) and 2 * len(columns) >= len(self._slots):
            return values
        return materialise(values, self.reader.allocate)
