"""Finding the array in a zarr store: a directory, a zip, a URL, or an open group."""

import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, StorePath, ZipStore

from lazycur._errors import import_extra
from lazycur._oracle.retry import redact, with_retries
from lazycur._oracle.source import IO_THREADS, Source
from lazycur._oracle.sources.compressed import CompressedSource
from lazycur._oracle.sources.container import Container
from lazycur._oracle.sources.stored import Metadata, Options
from lazycur._oracle.sources.zarr_array import (
    ZarrSource,
    attributes,
    dimension_names,
    portable_array,
)

_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
_SECRET_WORDS = (
    "key",
    "secret",
    "token",
    "password",
    "credential",
    "auth",
    "signature",
    "connection",
)


def _secrets_in(options: Any, secret: bool = False) -> Iterator[str]:
    if isinstance(options, Mapping):
        for name, value in options.items():
            yield from _secrets_in(
                value, secret or any(w in str(name).lower() for w in _SECRET_WORDS)
            )
    elif secret and isinstance(options, str) and len(options) > 3:
        yield options


def secrets_of(store: Any, storage_options: Mapping[str, Any] | None = None) -> tuple[str, ...]:
    """Return the credentials that a store was opened with, to keep them out of messages."""
    own = getattr(getattr(store, "fs", None), "storage_options", None)
    return (*_secrets_in(own), *_secrets_in(storage_options))


class ZarrContainer(Container):
    """The nodes under one path of a store. It never writes, nor trusts consolidated metadata."""

    def __init__(self, root: StorePath, secrets: tuple[str, ...]) -> None:
        super().__init__(redact(str(root), secrets))
        self._root, self._secrets = root, secrets
        self._nodes: dict[str, Any] = {}

    def node(self, path: str) -> Any | None:
        """Open an array or a group."""
        path = path.strip("/")
        if path not in self._nodes:
            self._nodes[path] = with_retries(
                lambda: self._open(path),
                lambda: f"the metadata of {self.description}/{path}".rstrip("/"),
                secrets=self._secrets,
            )
        return self._nodes[path]

    def _open(self, path: str) -> Any | None:
        if ".." in path.split("/") or "." in path.split("/"):
            return None
        where = self._root / path
        with suppress(FileNotFoundError, zarr.errors.NodeTypeValidationError):
            return zarr.Array(zarr.core.sync.sync(zarr.AsyncArray.open(where, None)))
        with suppress(FileNotFoundError):
            return zarr.Group(zarr.core.sync.sync(zarr.AsyncGroup.open(where, None, False)))
        return None

    def children(self, path: str) -> list[str]:
        """List a group; where the store cannot, take the names from consolidated metadata."""
        group = self.node(path)
        names = []
        if self._root.store.supports_listing:
            with suppress(FileNotFoundError):
                names = listed(self._root / path)
        if group is not None and not names:
            consolidated = zarr.Group.open(self._root / path).metadata.consolidated_metadata
            names = list(consolidated.metadata) if consolidated else []
        return names

    def attrs(self, node: Any) -> Mapping[str, Any]:
        """Return a node's attributes."""
        return attributes(node) if isinstance(node, zarr.Array) else dict(node.attrs)

    def dims(self, array: Any) -> Sequence[str] | None:
        """Return the names of an array's dimensions."""
        return dimension_names(array)

    def dense_source(self, array: Any, metadata: Metadata, options: Options) -> Source:
        """Return the source of an array."""
        return ZarrSource(array, metadata, options, self._secrets)

    def sparse_source(
        self, parts: list[Any], shape: Any, by_row: bool, metadata: Metadata, options: Options
    ) -> Source:
        """Return the source of a sparse matrix."""
        what = f"sparse matrix in {self.description}"
        threads = IO_THREADS // 4  # each read is of many chunks already
        source = CompressedSource(
            parts, shape, by_row, metadata, options, what, threads, portable_array
        )
        source.secrets = self._secrets
        return source


def listed(where: StorePath) -> list[str]:
    """Return the names in a group, metadata aside."""

    async def names() -> list[str]:
        return [name.strip("/") async for name in where.store.list_dir(where.path)]

    found = zarr.core.sync.sync(names())
    return [name for name in found if name and not name.startswith(".") and name != "zarr.json"]


def from_object(node: Any, options: Options) -> Source:
    """Return the source of an open array, group or store."""
    if isinstance(node, zarr.Array) and options.variable is None:
        # Its siblings may be its coordinates. They are looked for only if it names its dimensions.
        parent, _, name = node.path.rpartition("/")
        container = ZarrContainer(StorePath(node.store, parent), secrets_of(node.store))
        return container.dense_source(node, container.metadata_beside(name, node), options)
    root = StorePath(node) if isinstance(node, Store) else getattr(node, "store_path", node)
    return _from_root(root, options, secrets_of(root.store))


def _from_root(root: StorePath, options: Options, secrets: tuple[str, ...]) -> Source:
    container = ZarrContainer(root, secrets)
    absent = container.node("") is None and container.node(options.variable or "") is None
    if absent and not any(container.candidates("")):
        raise FileNotFoundError(
            f"there is no zarr array or group at {container.description}; check the path"
        )
    return container.source(options)


def from_directory(path: Path, options: Options) -> Source:
    """Return the source in a directory, which may be one array of a larger group."""
    path = path.resolve()
    in_group = any((path.parent / name).exists() for name in ("zarr.json", ".zgroup"))
    if in_group and options.variable is None:
        root, options = path.parent, replace(options, variable=path.name)
    else:
        root = path
    return _from_root(StorePath(LocalStore(root, read_only=True)), options, ())


def from_zip(path: Path, options: Options) -> Source:
    """Return the source in a zip of a store, or of the folder that holds one."""
    with zipfile.ZipFile(path) as archive:
        split = (name.rpartition("/") for name in archive.namelist())
        top = min(
            (folder for folder, _, file in split if file in _METADATA_FILES), key=len, default=""
        )
    if top and options.variable is not None:
        options = replace(options, variable=options.variable.removeprefix(top))
    store = zarr.core.sync.sync(ZipStore.open(path.resolve(), mode="r"))
    return _from_root(StorePath(store, top), options, ())


def from_url(url: str, options: Options) -> Source:
    """Return the source at a URL, through fsspec."""
    parts = urlsplit(url)
    given = dict(options.storage_options or {})
    in_url = (parts.password or "", *(value for _, value in parse_qsl(parts.query)))
    secrets = (*secrets_of(None, given), *(s for s in in_url if len(s) > 3))
    if module := {"s3": "s3fs", "http": "aiohttp", "https": "aiohttp"}.get(parts.scheme):
        import_extra(module, "remote", f"reading {parts.scheme}:// URLs")
    store = FsspecStore.from_url(url, storage_options=given, read_only=True)
    return _from_root(StorePath(store), options, secrets)
