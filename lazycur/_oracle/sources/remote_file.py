"""One file at a URL, read by byte ranges."""

import gc
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from lazycur._errors import ReadError, import_extra
from lazycur._oracle.faults import DataGone
from lazycur._oracle.retry import redact, with_retries

# HDF5 walks its metadata in many small reads that lie close together.
_PAGE_BYTES = 1 << 14
_PAGES_KEPT = 256
#: What fsspec's file systems call the facts that change with an object's contents.
VERSION_FIELDS = (
    "size",
    "ETag",
    "etag",
    "mtime",
    "LastModified",
    "Last-Modified",
    "last_modified",
    "created",
)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Keep fsspec's thread from freeing an h5py object, which needs the lock that we hold."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@dataclass(frozen=True)
class RemoteFile:
    """A file's address and size, which pickle."""

    name: str  #: without credentials
    size: int
    version: Mapping[str, Any]  #: those `VERSION_FIELDS` that it had when it was opened
    _files: Any = field(repr=False)
    _path: str = field(repr=False)
    _secrets: tuple[str, ...] = field(repr=False)

    def __str__(self) -> str:
        return self.name

    def read(self, start: int, stop: int) -> bytes:
        """Return a range of bytes, or as much of it as the file has."""
        stop = min(stop, self.size)
        if start >= stop:
            return b""
        return with_retries(
            lambda: self._fetch(start, stop),
            lambda: f"bytes {start} to {stop - 1} of {self}",
            secrets=self._secrets,
        )

    def _fetch(self, start: int, stop: int) -> bytes:
        with _collector_paused():
            content, now = _read_with_version(self._files, self._path, start, stop)
        if any(now.get(key) not in (None, then) for key, then in self.version.items()):
            raise DataGone("the file has been replaced since it was opened; open it again")
        if len(content) > stop - start:
            raise ReadError(
                f"the server of {self} does not serve byte ranges, which reading part of an HDF5 "
                "or NetCDF file needs; download it"
            )
        if len(content) < stop - start:
            raise EOFError(f"only {len(content)} bytes came")
        return content

    def open(self) -> io.RawIOBase:
        """Return a stream of the file."""
        return _Stream(self)


def _read_with_version(
    files: Any, path: str, start: int, stop: int
) -> tuple[bytes, Mapping[str, Any]]:
    """Return a range of bytes, and facts that tell which version of the file they are from.

    S3 and web servers send those with the bytes. Any other file system is asked afterwards.
    """
    protocols = [files.protocol] if isinstance(files.protocol, str) else files.protocol
    if "s3" in protocols:
        from fsspec.asyn import sync

        bucket, key, version = files.split_path(path)
        request = files.req_kw | ({"VersionId": version} if version else {})
        answer = files.call_s3(
            "get_object", Bucket=bucket, Key=key, Range=f"bytes={start}-{stop - 1}", **request
        )
        return sync(files.loop, answer["Body"].read), {"ETag": answer.get("ETag")}
    if "http" in protocols:
        facts: dict[str, Any] = {}

        async def note(response: Any) -> None:
            facts.update({name: response.headers.get(name) for name in ("ETag", "Last-Modified")})
            size = response.headers.get("Content-Range", "").rpartition("/")[2]
            facts["size"] = int(size) if size.isdecimal() else None

        # aiohttp shows this function the response; fsspec still raises for a bad status.
        return files.cat_file(path, start=start, end=stop, raise_for_status=note), facts
    return bytes(files.cat_file(path, start=start, end=stop)), _fresh_info(files, path)


def _fresh_info(files: Any, path: str) -> Any:
    files.invalidate_cache(path)  # fsspec shares file systems, and they remember old listings
    return files.info(path)


def remote_file(
    url: str, storage_options: Mapping[str, Any], secrets: tuple[str, ...]
) -> RemoteFile | None:
    """Return the file at a URL, or None if there is none."""
    fsspec = import_extra("fsspec", "remote", "reading URLs")
    files, path = fsspec.core.url_to_fs(url, **storage_options)
    name = redact(url, secrets)

    def describe() -> Any:
        try:
            return _fresh_info(files, path)
        except FileNotFoundError as error:
            # Over HTTP, fsspec reports every failure so, with the real one as its cause.
            cause = error.__cause__
            if cause is None or isinstance(cause, FileNotFoundError):
                return None
            if getattr(cause, "status", None) in (404, 410):
                return None
            raise cause from None

    facts = with_retries(describe, lambda: name, secrets=secrets)
    if facts is None or facts["type"] != "file":
        return None
    if facts["size"] is None:
        raise ReadError(f"the server does not say how long {name} is; download the file")
    version = {key: facts[key] for key in VERSION_FIELDS if facts.get(key)}
    return RemoteFile(name, int(facts["size"]), version, files, path, secrets)


class _Stream(io.RawIOBase):
    """Fetches large reads exactly, and small ones through a cache of pages."""

    def __init__(self, file: RemoteFile) -> None:
        self._file, self._position = file, 0
        self._page = lru_cache(_PAGES_KEPT)(
            lambda number: file.read(number * _PAGE_BYTES, (number + 1) * _PAGE_BYTES)
        )

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        start, stop = self._position, self._position + len(target)
        if len(target) >= _PAGE_BYTES:
            content = self._file.read(start, stop)
        else:
            first, skipped = divmod(start, _PAGE_BYTES)
            pages = b"".join(map(self._page, range(first, -(-stop // _PAGE_BYTES))))
            content = pages[skipped : skipped + len(target)]
        target[: len(content)] = content
        self._position += len(content)
        return len(content)
