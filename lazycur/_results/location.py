"""Putting a saved result in place, so that no interruption leaves a partial one to load."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

import psutil
import zarr
from zarr.storage import LocalStore, StorePath

from lazycur._oracle.retry import redact, with_retries
from lazycur._oracle.sources.zarr_keys import fetch, listing, members, remote_store, secrets_at
from lazycur._oracle.sources.zarr_loop import wait

#: The attribute of the group that holds everything but arrays.
HEADER = "lazycur"
#: What a result of any kind may hold.
MEMBERS = frozenset(
    [
        "U",
        "s",
        "Vh",
        "C",
        "R",
        "core_left",
        "core_right",
        "row_indices",
        "column_indices",
        "landmarks",
        "hierarchical",
        "mean",
        "scale",
        "weights",
        "least_correlation",
        "s_interval",
        "missing_rows",
        "missing_columns",
        "coverage",
        "labels",
    ]
)
_LOCAL_SCHEMES = ("file://", "local://")


def is_url(path: object) -> bool:
    """Tell a remote URL from a local path, which may be written as a file URL."""
    return isinstance(path, str) and "://" in path and not path.startswith(_LOCAL_SCHEMES)


def local_path(path: str | os.PathLike[str]) -> Path:
    """Return the place that a path or a file URL names."""
    if isinstance(path, str) and path.startswith(_LOCAL_SCHEMES):
        parts = urlsplit(path)
        # fsspec reads file://folder/name as a relative path.
        path = url2pathname(parts.netloc.removeprefix("localhost") + parts.path)
    return Path(path).expanduser().resolve()


def _set_aside(target: Path) -> Path:
    """Return where the old result waits while the new one is renamed into its place."""
    return target.with_name(f".{target.name}.replaced")


def store_to_load(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> Any:
    """Return the store that holds a result, read-only."""
    if is_url(path):
        return remote_store(str(path), storage_options)
    target = local_path(path)
    for folder in (target, _set_aside(target)):
        if folder.exists():
            return LocalStore(folder, read_only=True)
    raise FileNotFoundError(f"{path} does not exist; check the path")


def _check_replaceable(name: str, entries: list[str], root: bytes | None, overwrite: bool) -> None:
    try:
        header = json.loads(root or b"")["attributes"][HEADER]
        complete = header.get("complete")
    except (AttributeError, KeyError, TypeError, ValueError):
        raise FileExistsError(
            f"{name} exists and is not a lazycur result, so it is never replaced; "
            "save to another path"
        ) from None
    if foreign := sorted(set(entries) - MEMBERS):
        raise FileExistsError(
            f"{name} holds {foreign[0]!r}, which is no part of a result; move that, "
            "or save to another path"
        )
    if complete and not overwrite:
        raise FileExistsError(f"{name} already holds a result; pass overwrite=True to replace it")


def check_target(
    path: str | os.PathLike[str], overwrite: bool, storage_options: Mapping[str, Any] | None
) -> None:
    """Refuse a path that holds anything but a result that may be replaced."""
    if is_url(path):
        where = StorePath(store_to_load(path, storage_options))
        secrets = secrets_at(str(path), storage_options)
        name = redact(str(path), secrets)
        root, entries = with_retries(
            lambda: (wait(fetch(where / "zarr.json")), members(wait(listing(where)))),
            lambda: f"what is at {name}, to be sure that saving replaces nothing else",
            OSError,
            secrets,
        )
        if entries or root:
            _check_replaceable(name, entries, root, overwrite)
        return
    target = local_path(path)
    held = target if target.exists() else _set_aside(target)
    if held.is_file():
        _check_replaceable(str(path), [], None, overwrite)
    if held.is_dir() and any(held.iterdir()):
        metadata = held / "zarr.json"
        entries = [p.name for p in held.iterdir() if p.name not in ("zarr.json", ".DS_Store")]
        _check_replaceable(
            str(path), entries, metadata.read_bytes() if metadata.is_file() else None, overwrite
        )


@contextmanager
def new_group(
    path: str | os.PathLike[str], overwrite: bool, storage_options: Mapping[str, Any] | None
) -> Iterator[Any]:
    """Yield an empty group, marked incomplete, that is at ``path`` once the block ends."""
    check_target(path, overwrite, storage_options)
    unfinished: dict[str, Any] = {HEADER: {"complete": False}}
    if not is_url(path):
        with _staged(local_path(path)) as staging:
            yield zarr.create_group(LocalStore(staging), zarr_format=3, attributes=unfinished)
            check_target(path, overwrite, None)  # a long save gives others time
        return
    # Object stores cannot rename. The mark goes first, and the caller sets it again last.
    store = remote_store(str(path), storage_options, read_only=False)
    group = zarr.open_group(store, mode="a", zarr_format=3, attributes=unfinished)
    group.attrs.put(unfinished)
    for member in members(wait(listing(group.store_path))):
        wait(store.delete_dir(member))
    yield group


@contextmanager
def _staged(target: Path) -> Iterator[Path]:
    target.parent.mkdir(parents=True, exist_ok=True)
    prefix, aside = f".{target.name}.saving-", _set_aside(target)
    for left in target.parent.iterdir():  # by saves that were killed
        match = re.fullmatch(re.escape(prefix) + r"(\d+)-\w+", left.name)
        if match and not psutil.pid_exists(int(match[1])):
            shutil.rmtree(left, ignore_errors=True)
    scratch = Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=target.parent))
    try:
        yield scratch / "new"
        _flush(scratch / "new")
        if target.exists():
            if aside.exists():
                aside.rename(scratch / "stale")
            target.rename(aside)
        (scratch / "new").rename(target)
    finally:
        if aside.exists():  # renamed away before it is removed, so it is never there in part
            aside.rename(scratch / "old" if target.exists() else target)
        shutil.rmtree(scratch, ignore_errors=True)


def _flush(folder: Path) -> None:
    """Get the files onto the disk before the rename, or a power cut could leave them empty."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("r+b") as file:
                os.fsync(file.fileno())
