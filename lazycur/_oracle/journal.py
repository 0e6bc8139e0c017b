"""Checkpoints: a log of what each job returned.

A run is a deterministic function of its seed and of what its jobs return. So to resume is to run
again, taking each job's outcome from the log for as long as the log lasts. No method needs to
know about it.

Where a source cannot say whether its values have changed, a few of the logged jobs are carried
out again, and the log is refused if one of them comes out differently.
"""

import hashlib
import io
import json
import math
import os
import shutil
import struct
import sys
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lazycur._oracle.indices import as_array
from lazycur._oracle.jobs import Job, Outcome
from lazycur._oracle.workspace import CHECKPOINT
from lazycur._types import Array

_DIGEST_BYTES = 16
_HEADER = struct.Struct(
    f"<{_DIGEST_BYTES}sQI"
)  # the job's digest, the record's length, its checksum
#: One logged job in so many is checked, but the first and the last always are.
_JOBS_PER_CHECK = 16
_FEWEST_CHECKS, _MOST_CHECKS = 2, 8
#: The relative differences that rounding on another machine can explain: in a block's norm, in
#: units of single precision, and in what a reducer makes of the block.
_NORM_TOLERANCE = 64 * float(np.finfo(np.float32).eps)
_VALUE_TOLERANCE = 1e-3


def _digest(job: Job) -> bytes:
    digest = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    for index in (job.rows, job.columns):
        ends = np.array([-1, index.start, index.stop]) if isinstance(index, slice) else index
        digest.update(as_array(ends).astype(np.int64).tobytes() + b"|")
    digest.update(getattr(getattr(job.reduce, "func", job.reduce), "__name__", "").encode())
    return digest.digest()


class Journal:
    """The checkpoint of one run, in a folder of ``workdir``."""

    def __init__(
        self, workdir: Path, run: Mapping[str, Any], seed: int, seeded: bool, versioned: bool
    ) -> None:
        self._folder = workdir / CHECKPOINT
        self._folder.mkdir(parents=True, exist_ok=True)
        self._log = (self._folder / "log").open("a+b", buffering=0)
        try:
            self._lock()
            self.seed = self._adopt(dict(run) | {"rng": seed}, seeded)
        except BaseException:
            self._log.close()
            raise
        self._replayed = 0  # bytes
        self._replaying = True
        self._to_check = set() if versioned else self._records_to_check()
        self._checking: list[tuple[Job, Outcome]] = []

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._log, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(
                    f"another run is using {self._folder}; give each run a workdir of its own"
                ) from None
            except OSError:  # some network file systems have no locks
                pass

    def _adopt(self, run: dict[str, Any], seeded: bool) -> int:
        """Check that the log is this run's, or begin one; return the seed to run with."""
        manifest = self._folder / "run.json"
        if not self._size():
            manifest.write_text(json.dumps(run))
            return int(run["rng"])
        try:
            earlier = dict(json.loads(manifest.read_text()))
        except (OSError, TypeError, ValueError):
            earlier = {}
        if not seeded and "rng" in earlier:
            run["rng"] = earlier["rng"]
        differing = [name for name, value in run.items() if earlier.get(name) != value]
        if differing:
            raise self._refusal(", ".join(differing))
        return int(run["rng"])

    def _refusal(self, differing: str) -> ValueError:
        changed = " (or its data have changed)" * ("source" in differing)
        return ValueError(
            f"the checkpoint in {self._folder} is from a run with a different {differing}"
            f"{changed}; repeat that run's call to resume it, or delete the checkpoint, or use "
            "another workdir"
        )

    def _records_to_check(self) -> set[int]:
        """Return where some evenly spread records start."""
        starts, start = [], 0
        while start + _HEADER.size <= self._size():
            self._log.seek(start)
            end = start + _HEADER.size + _HEADER.unpack(self._log.read(_HEADER.size))[1]
            if end <= self._size():
                starts.append(start)
            start = end
        count = min(len(starts), max(_FEWEST_CHECKS, len(starts) // _JOBS_PER_CHECK), _MOST_CHECKS)
        return {starts[round(at)] for at in np.linspace(0, len(starts) - 1, count)}

    def _size(self) -> int:
        return os.fstat(self._log.fileno()).st_size

    def replay(self, job: Job, spot_check: Callable[[], Array] | None = None) -> Outcome | None:
        """Return the next outcome in the log if it is whole, this job's, and not to be checked.

        A ``spot_check`` evaluates the job's first few entries, which are then checked in its place.
        """
        if not self._replaying:
            return None
        self._log.seek(self._replayed)
        header = self._log.read(_HEADER.size)
        if len(header) == _HEADER.size:
            digest, size, checksum = _HEADER.unpack(header)
            if digest == _digest(job) and size <= self._size():
                record = self._log.read(size)
                if len(record) == size and zlib.crc32(record) == checksum:
                    start, self._replayed = self._replayed, self._log.tell()
                    logged = _decode(record)
                    if start not in self._to_check:
                        return logged
                    if spot_check is not None:
                        self._check_first(spot_check(), logged)
                        return logged
                    self._checking.append((job, logged))
                    return None
        self._log.truncate(self._replayed)
        self._replaying = False
        return None

    def _check_first(self, values: Array, logged: Outcome) -> None:
        assert logged.values is not None
        if not _close(values.ravel(), logged.values[0].ravel()[: values.size], _NORM_TOLERANCE):
            raise self._refusal("source")

    def record(self, job: Job, outcome: Outcome) -> None:
        """Append an outcome, or compare it with the one that is logged."""
        for number, (checked, logged) in enumerate(self._checking):
            if checked is job:
                del self._checking[number]
                if not _agree(outcome, logged):
                    raise self._refusal("source")
                return
        record = _encode(outcome)
        rest = memoryview(_HEADER.pack(_digest(job), len(record), zlib.crc32(record)) + record)
        try:
            while rest:
                rest = rest[self._log.write(rest) :]
        except OSError as error:
            raise OSError(
                error.errno,
                f"could not write the checkpoint in {self._folder} ({error.strerror}); "
                "free some space and repeat the call to resume",
            ) from error

    def close(self, finished: bool) -> None:
        """Release the log, and remove it if there is nothing to resume."""
        empty = not self._size()
        self._log.close()
        if finished or empty:
            shutil.rmtree(self._folder, ignore_errors=True)


def _agree(outcome: Outcome, logged: Outcome) -> bool:
    values, earlier = outcome.values or (), logged.values or ()
    return (
        (outcome.gaps, len(values)) == (logged.gaps, len(earlier))
        and math.isclose(outcome.magnitude, logged.magnitude, rel_tol=_NORM_TOLERANCE)
        and all(map(_close, values, earlier))
    )


def _close(values: Array, earlier: Array, tolerance: float = _VALUE_TOLERANCE) -> bool:
    if values.shape != earlier.shape or values.dtype.kind not in "fc":
        return np.array_equal(values, earlier)
    largest = np.abs(earlier[np.isfinite(earlier)]).max(initial=0)
    return np.allclose(values, earlier, 0, tolerance * largest, equal_nan=True)


def _encode(outcome: Outcome) -> bytes:
    buffer = io.BytesIO()
    count = -1 if outcome.values is None else len(outcome.values)
    facts = np.array([count, outcome.magnitude, outcome.scale, outcome.gaps])
    for array in (facts, *(outcome.values or ())):
        np.lib.format.write_array(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def _decode(record: bytes) -> Outcome:
    buffer = io.BytesIO(record)
    count, magnitude, scale, gaps = np.lib.format.read_array(buffer, allow_pickle=False)
    values = tuple(np.lib.format.read_array(buffer, allow_pickle=False) for _ in range(int(count)))
    return Outcome(values if count >= 0 else None, float(magnitude), float(scale), int(gaps), 0, {})
