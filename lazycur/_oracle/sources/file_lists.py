"""Which files a list or a pattern names, and keeping only a few of them open."""

import copy
import glob
import os
import re
import threading
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lazycur._errors import ReadError, import_extra
from lazycur._oracle.reads import Reads
from lazycur._oracle.retry import redact, with_retries
from lazycur._oracle.sources.conventions import Decoding
from lazycur._oracle.sources.stacking import StackedSource, stacking_coordinate
from lazycur._oracle.sources.stored import OpenFile, Options, StoredSource
from lazycur._oracle.sources.valid_range import check_valid_range

#: Enough for the jobs under way, which go through the files in order, and far below any limit.
_MOST_OPEN = 8


def is_url(source: Any) -> bool:
    """Tell the address of something remote."""
    return isinstance(source, str) and "://" in source and not source.startswith("file://")


def _in_natural_order(names: Iterable[str]) -> list[str]:
    """Sort names with their numbers as numbers, so that part2 comes before part10."""

    def key(name: str) -> tuple[list[str | int], str]:
        pieces = re.split(r"(\d+)", name)
        return [int(piece) if n % 2 else piece for n, piece in enumerate(pieces)], name

    return sorted(names, key=key)


def _remote_matches(url: str, options: Options) -> list[str]:
    from lazycur._oracle.sources.zarr_keys import secrets_at

    fsspec = import_extra("fsspec", "remote", "reading URLs")
    files, path = fsspec.core.url_to_fs(url, **(options.storage_options or {}))
    secrets = secrets_at(url, options.storage_options)
    name = redact(url, secrets)
    found = with_retries(lambda: files.glob(path), lambda: f"the list of {name}", OSError, secrets)
    if not found:
        raise FileNotFoundError(f"nothing is listed that matches {name}; give a list of the URLs")
    return [files.unstrip_protocol(match) for match in found]


def _matches(name: str | os.PathLike[str], options: Options) -> list[str]:
    """Return the files that a pattern matches; none if it is the name of one."""
    text = os.fspath(name)
    if is_url(text):
        is_pattern = "*" in text.partition("?")[0] and "::" not in text
        return _in_natural_order(_remote_matches(text, options)) if is_pattern else []
    path = Path(text).expanduser()
    if path.exists():
        return []
    found = glob.glob(str(path.absolute()), recursive=True)  # noqa: PTH207, as it is absolute
    return _in_natural_order(found)


def _names_file(item: Any) -> bool:
    if isinstance(item, str):
        return any(mark in item for mark in "./*") or Path(item).exists()
    return isinstance(item, os.PathLike)


def is_list_of_files(source: Any) -> bool:
    """Tell a collection of paths, URLs or patterns."""
    of_names = isinstance(source, np.ndarray) and source.ndim == 1 and source.dtype.kind in "OU"
    is_list = of_names or isinstance(source, list | tuple | set)
    return is_list and len(source) > 0 and all(map(_names_file, source))


def files_named(source: Any, options: Options) -> list[str] | None:
    """Return the files of a list or a pattern, in the order of their rows; otherwise None."""
    if isinstance(source, str | os.PathLike):
        return _matches(source, options) or None
    if not is_list_of_files(source):
        return None
    names = [str(os.fspath(item)) for item in source]
    names = _in_natural_order(names) if isinstance(source, set) else names
    return [
        file if "://" in file else str(Path(file).expanduser().absolute())
        for name in names
        for file in _matches(name, options) or [name]
    ]


class _Seen(NamedTuple):
    """What a file was when it was first opened."""

    version: tuple[Any, ...]
    decode: Decoding


def _version(source: StoredSource) -> tuple[Any, ...]:
    return source.origin, source.unfolding.shape, source.grid.chunk_size, source.dtype


class OpenFiles:
    """Opens files as they are wanted. One that is dropped closes when its last read ends."""

    def __init__(self, names: list[str], open_file: OpenFile, options: Options) -> None:
        self.names, self._open_file, self._options = names, open_file, options
        self._stacked_along = stacking_coordinate(names, open_file, options)
        #: What checking the valid ranges has read.
        self.probe = Reads()
        self._strict = False
        self._seen: dict[int, _Seen] = {}
        self._checked: dict[str, Decoding] = {}
        self._held: OrderedDict[int, StoredSource] = OrderedDict()
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_held": OrderedDict(), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def name(self, number: int) -> str:
        """Name a file in a message."""
        return redact(self.names[number])

    def strict(self) -> "OpenFiles":
        """Return the same files, in which an absent chunk is an error."""
        files = copy.copy(self)
        files._strict = True
        files.source(0)  # a format that cannot tell says so now
        return files

    def source(self, number: int) -> StoredSource:
        """Return one file's source."""
        with self._lock:
            if number not in self._held:
                if len(self._held) == _MOST_OPEN:
                    self._held.popitem(last=False)
                self._held[number] = self._naming_file(number)
            self._held.move_to_end(number)
            return self._held[number]

    def _naming_file(self, number: int) -> StoredSource:
        try:
            return self._open(number)
        except MemoryError:
            raise
        except ValueError as error:
            if Path(self.name(number)).name in str(error):
                raise
            raise ValueError(f"in {self.name(number)}, {error}") from error

    def _open(self, number: int) -> StoredSource:
        dim, options = self._stacked_along, self._options
        own_options = replace(options, row_dims=None) if dim else options
        source = self._open_file(self.names[number], own_options)
        if number not in self._seen:
            self._seen[number] = _Seen(_version(source), self._decoding(source))
        version, source.decode = self._seen[number]
        if _version(source) != version:
            raise ReadError(
                f"{self.name(number)} has changed since the files were joined; open them again"
            )
        if self._strict:
            source.refuse_absent_chunks()
        return StackedSource(source, dim, options.row_dims) if dim else source

    def _decoding(self, source: StoredSource) -> Decoding:
        """Check each valid range once: a sample of every file could amount to a pass."""
        declared = f"{source.decode} {source.declared_range}"
        if declared not in self._checked:
            check_valid_range(source)
            self._checked[declared] = source.decode
            self.probe += source.probe
        return self._checked[declared]
