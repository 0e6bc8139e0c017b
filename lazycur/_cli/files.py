"""Writing a single file, so that it is whole or absent and replaces nothing unasked."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lazycur._results.location import is_url, local_path


def check_file(path: str, overwrite: bool) -> Path:
    """Return the place for a new file, or refuse it."""
    if is_url(path):
        raise ValueError("only zarr results are written to URLs; write the file here, and copy it")
    target = local_path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder, which is never replaced; give another name")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass overwrite=True to replace it")
    return target


@contextmanager
def new_file(path: str, overwrite: bool) -> Iterator[Path]:
    """Yield where to write a file that is at ``path`` once the block ends."""
    target = check_file(path, overwrite)
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{target.name}.", dir=target.parent) as folder:
        yield Path(folder, target.name)
        Path(folder, target.name).replace(check_file(path, overwrite))
