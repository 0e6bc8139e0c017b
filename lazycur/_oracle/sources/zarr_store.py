"""Finding the array in a zarr store: a directory, a zip, a URL, or an open group."""

import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import zarr
from zarr.abc.store import Store
from zarr.storage import LocalStore, StorePath, ZipStore

from lazycur._errors import ReadError
from lazycur._oracle.faults import diagnose
from lazycur._oracle.retry import describe_failure, redact, with_retries
from lazycur._oracle.source import Source
from lazycur._oracle.sources.container import Container
from lazycur._oracle.sources.stored import Metadata, Options
from lazycur._oracle.sources.zarr_array import (
    ZarrSource,
    ZarrSparseSource,
    attributes,
    dimension_names,
)
from lazycur._oracle.sources.zarr_checks import checked
from lazycur._oracle.sources.zarr_keys import (
    NODE_FILES,
    consolidated_members,
    listing,
    members,
    open_node,
    remote_store,
    secrets_at,
    secrets_of,
)
from lazycur._oracle.sources.zarr_loop import wait

R = TypeVar("R")


class ZarrContainer(Container):
    """The nodes under one path of a store. It never writes, nor trusts consolidated metadata."""

    def __init__(self, root: StorePath, secrets: tuple[str, ...]) -> None:
        super().__init__(redact(str(root), secrets))
        self._root, self._secrets = root, secrets
        self._nodes: dict[str, Any] = {}
        self._children: dict[str, list[str]] = {}
        #: The 403s that were taken to mean that there is no such node.
        self.refusals: list[BaseException] = []

    def _retrying(self, read: Callable[[], R], what: str, path: str = "") -> R:
        name = f"the {what} of {self.description}/{path}".rstrip("/")
        return with_retries(read, partial(str, name), secrets=self._secrets)

    def node(self, path: str) -> Any | None:
        """Open an array or a group."""
        path = path.strip("/")
        if path not in self._nodes:
            self._nodes[path] = self._retrying(lambda: self._open(path), "metadata", path)
        return self._nodes[path]

    def _open(self, path: str) -> Any | None:
        if ".." in path.split("/") or "." in path.split("/"):
            return None
        node = wait(open_node(self._root / path, self.refusals))
        return checked(node, just_opened=True) if isinstance(node, zarr.Array) else node

    def children(self, path: str) -> list[str]:
        """List a group; where the store cannot, take the names from consolidated metadata."""
        if path not in self._children:
            names = self._retrying(lambda: self._list(path), "listing", path)
            group = self.node(path)
            if not members(names) and group is not None:
                known = self._retrying(lambda: wait(consolidated_members(group)), "metadata", path)
                if known is None and not names:
                    raise ValueError(
                        f"{self.description} cannot be listed, and has no consolidated metadata; "
                        "set variable= to the path of an array in it"
                    )
                names = known or []
            self._children[path] = members(names)
        return self._children[path]

    def _list(self, path: str) -> list[str]:
        if not self._root.store.supports_listing:
            return []
        try:
            return wait(listing(self._root / path))
        except Exception as error:
            if diagnose(error).passing:
                raise
            return []  # servers have many ways to say that they do not list

    def _with_retries(self, metadata: Metadata) -> Metadata:
        return replace(metadata, coords=partial(self._retrying, metadata.coords, "coordinates"))

    def attrs(self, node: Any) -> Mapping[str, Any]:
        """Return a node's attributes."""
        return attributes(node) if isinstance(node, zarr.Array) else dict(node.attrs)

    def dims(self, array: Any) -> Sequence[str] | None:
        """Return the names of an array's dimensions."""
        return dimension_names(array)

    def dense_source(self, array: Any, metadata: Metadata, options: Options) -> Source:
        """Return the source of an array."""
        return ZarrSource(array, self._with_retries(metadata), options, self._secrets)

    def sparse_source(
        self, parts: list[Any], shape: Any, by_row: bool, metadata: Metadata, options: Options
    ) -> Source:
        """Return the source of a sparse matrix."""
        what = f"sparse matrix in {self.description}"
        source = ZarrSparseSource(parts, shape, by_row, self._with_retries(metadata), options, what)
        source.secrets = self._secrets
        return source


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
        if container.refusals:
            text, cause = describe_failure(container.refusals[0], secrets)
            raise ReadError(
                f"there is no zarr array or group at {container.description}, or access to it is "
                f"denied ({text}); check the path, the credentials and their permissions"
            ) from cause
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
        top = min((folder for folder, _, file in split if file in NODE_FILES), key=len, default="")
    if top and options.variable is not None:
        inside = f"{options.variable.strip('/')}/".removeprefix(f"{top}/")
        options = replace(options, variable=inside.rstrip("/"))
    store = wait(ZipStore.open(path.resolve(), mode="r"))
    return _from_root(StorePath(store, top), options, ())


def from_url(url: str, options: Options) -> Source:
    """Return the source at a URL, through fsspec."""
    secrets = secrets_at(url, options.storage_options)
    return _from_root(StorePath(remote_store(url, options.storage_options)), options, secrets)
