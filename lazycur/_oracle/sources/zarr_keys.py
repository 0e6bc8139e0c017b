"""Reading the keys of a zarr store, whichever way it has of saying that one is absent."""

import asyncio
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from lazycur._errors import import_extra
from lazycur._oracle.faults import is_bare_refusal

#: The files that make a folder an array or a group.
NODE_FILES = ("zarr.json", ".zarray", ".zgroup")
_CLIENTS = {"s3": "s3fs", "s3a": "s3fs", "http": "aiohttp", "https": "aiohttp"}
_LOCAL_PROTOCOLS = frozenset({"file", "memory"})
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
_SHORTEST_SECRET = 4  # characters; blanking out shorter values would garble messages


def _secrets_in(options: Any, secret: bool = False) -> Iterator[str]:
    if isinstance(options, Mapping):
        for name, value in options.items():
            yield from _secrets_in(
                value, secret or any(w in str(name).lower() for w in _SECRET_WORDS)
            )
    elif secret and isinstance(options, str) and len(options) >= _SHORTEST_SECRET:
        yield options


def secrets_of(store: Store) -> tuple[str, ...]:
    """Return the credentials that a store was opened with, to keep them out of messages."""
    systems = (getattr(layer, "fs", None) for layer in layers(store))
    return tuple(s for fs in systems for s in _secrets_in(getattr(fs, "storage_options", None)))


def secrets_at(url: str, storage_options: Mapping[str, Any] | None) -> tuple[str, ...]:
    """Return the credentials in a URL and in its options."""
    parts = urlsplit(url if "://" in url else "")
    in_url = (parts.password or "", *(value for _, value in parse_qsl(parts.query)))
    return (*_secrets_in(storage_options), *(s for s in in_url if len(s) >= _SHORTEST_SECRET))


def layers(store: Store) -> Iterator[Store]:
    """Yield a store, and all those that it wraps."""
    yield store
    for held in vars(store).values():
        if isinstance(held, Store):
            yield from layers(held)


def is_remote(store: Store) -> bool:
    """Tell whether a store is anywhere but in this machine's files or memory, as far as shows."""
    for layer in layers(store):
        if isinstance(layer, LocalStore | MemoryStore | ZipStore):
            return False
        if isinstance(layer, FsspecStore):
            names = layer.fs.protocol
            return _LOCAL_PROTOCOLS.isdisjoint([names] if isinstance(names, str) else names)
    return True


def remote_store(
    url: str, storage_options: Mapping[str, Any] | None, read_only: bool = True
) -> FsspecStore:
    """Return the store at a URL, through fsspec."""
    scheme, options = urlsplit(url).scheme, dict(storage_options or {})
    client = _CLIENTS.get(scheme, "fsspec")
    import_extra(client, "remote", f"using {scheme}:// URLs")
    if client == "s3fs":
        # Or it asks each object's size first: twice the requests, and errors without their codes.
        options.setdefault("max_concurrency", 1)
    store = FsspecStore.from_url(url.rstrip("/"), options, read_only)
    store.fs.invalidate_cache()  # fsspec shares file systems, and they remember old listings
    return store


async def fetch(file: StorePath, byte_range: ByteRequest | None = None) -> bytes | None:
    """Return a key's bytes, or None if the store does not have it."""
    try:
        found = await file.get(byte_range=byte_range)
    except Exception as error:
        if not await means_absent(error, StorePath(file.store, file.path.rpartition("/")[0])):
            raise
        return None
    return None if found is None else found.to_bytes()


async def means_absent(error: BaseException, folder: StorePath) -> bool:
    """Tell whether an error is what the server also answers for a key that cannot be there.

    S3 answers 403 for absent keys to those who may not list, and so do the web servers before it.
    """
    if not is_bare_refusal(error):
        return False
    try:
        await (folder / "lazycur-absent-key").get()
    except Exception as answer:
        if not is_bare_refusal(answer):
            raise
        return True
    return False


async def open_node(
    where: StorePath, refusals: list[BaseException] | None = None, files: Sequence[str] = NODE_FILES
) -> Any | None:
    """Open an array or a group from the first of ``files`` that it has, noting refused requests."""
    names = (*files, ".zattrs")
    answers = await asyncio.gather(*((where / n).get() for n in names), return_exceptions=True)
    documents, refused = {}, {}
    for name, answer in zip(names, answers, strict=True):
        if isinstance(answer, BaseException):
            if not is_bare_refusal(answer):
                raise answer
            refused[name] = answer
        elif answer is not None:
            documents[name] = answer.to_bytes()
    found = next((name for name in files if name in documents), None)
    if found is None:
        if refusals is not None:
            refusals.extend(refused.values())
        return None
    metadata = json.loads(documents[found])
    if found != "zarr.json":
        # Without its attributes, a packed array would be misread.
        if ".zattrs" in refused and not await means_absent(refused[".zattrs"], where):
            raise refused[".zattrs"]
        metadata["attributes"] = json.loads(documents.get(".zattrs", "{}"))
    if found == ".zarray" or metadata.get("node_type") == "array":
        _refuse_empty_chunks(metadata)
        return zarr.Array.from_dict(where, metadata)
    metadata = {key: metadata[key] for key in ("zarr_format", "attributes") if key in metadata}
    return zarr.Group(zarr.AsyncGroup.from_dict(where, metadata))


def _refuse_empty_chunks(metadata: Mapping[str, Any]) -> None:
    """Refuse a chunk length of 0. Newer zarr takes it for 1, and then finds only fill values."""
    grid = metadata.get("chunk_grid", {}).get("configuration", {})
    lengths = grid.get("chunk_shape") or metadata.get("chunks") or ()
    if 0 in lengths and all(metadata.get("shape", ())):
        raise ValueError(
            f"the array declares chunks of {tuple(lengths)}, which hold nothing; its metadata are "
            "damaged, so write it again"
        )


async def listing(where: StorePath) -> list[str]:
    """Return the names in a folder."""
    return [name.strip("/") async for name in where.store.list_dir(where.path)]


def members(names: list[str]) -> list[str]:
    """Leave the metadata out of a listing."""
    return [name for name in names if name and not name.startswith(".") and name != "zarr.json"]


async def consolidated_members(group: Any) -> list[str] | None:
    """Return the names in a group by the nearest consolidated metadata, if there is any."""
    path, old = PurePosixPath("/", group.path), group.metadata.zarr_format == 2
    for holder in (path, *path.parents):
        file = holder / (".zmetadata" if old else "zarr.json")
        document = json.loads(await fetch(StorePath(group.store, str(file)[1:])) or "{}")
        listed = (document if old else document.get("consolidated_metadata") or {}).get("metadata")
        if listed:
            nodes = ((holder / key).parent if old else holder / key for key in listed)
            return sorted({node.name for node in nodes if node.parent == path and node != path})
    return None
