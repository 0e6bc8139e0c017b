"""Runs each contender in a process of its own, and prints them side by side."""

import multiprocessing
import os
import shutil
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass
class Measurement:
    name: str
    seconds: float
    peak_bytes: int
    read: float | None = None  # in passes
    error: float | None = None  # over the case's reference
    note: str = ""


class _PeakMemory(threading.Thread):
    """Watches the resident set, which on Linux the kernel does exactly."""

    status = Path("/proc/self/status")

    def __init__(self):
        super().__init__(daemon=True)
        self._peak = 0
        if not self.status.exists():
            self.start()

    def run(self):
        while True:
            self._peak = max(self._peak, psutil.Process().memory_info().rss)
            time.sleep(0.005)

    @property
    def bytes(self):
        if not self.status.exists():
            return self._peak
        (line,) = (line for line in self.status.read_text().splitlines() if "VmHWM" in line)
        return int(line.split()[1]) * 1024


def _in_child(name, contender, arguments, repeats):
    memory = _PeakMemory()
    work, judge = contender(*arguments)
    times, peak = [], 0
    for _ in range(repeats):
        result = None
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
        peak = peak or memory.bytes
    return Measurement(name, min(times), peak, **(judge(result) if judge else {}))


def measure(name, contender, *arguments, repeats=3):
    """Return the best of some runs. ``contender(*arguments)`` sets up, and gives (work, judge).

    Only ``work()`` is timed. The peak is the whole process's, imports included, after the first
    run.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_in_child, name, contender, arguments, repeats).result()


def table(title, measurements, against, error="error / best"):
    """Print measurements, with their times as multiples of the one at ``against``."""
    base = measurements[against]
    print(f"\n### {title}\n")
    print(f"| | seconds | time / {base.name} | peak MB | read | {error} | |")
    print("|---|--:|--:|--:|--:|--:|---|")
    for m in measurements:
        read = "" if m.read is None else f"{100 * m.read:.3g}%"
        ratio = "" if m.error is None else f"{m.error:.3f}" if m.error > 0.01 else f"{m.error:.1e}"
        cells = f"{m.seconds:.3g} | {m.seconds / base.seconds:.3g} | {m.peak_bytes / 1e6:.0f}"
        print(f"| {m.name} | {cells} | {read} | {ratio} | {m.note} |", flush=True)


class Skipped(Exception):
    """A case cannot run here."""


@contextmanager
def scratch(gigabytes):
    """Yield an empty folder with that much room, and remove it afterwards."""
    free = shutil.disk_usage(tempfile.gettempdir()).free / 1e9
    if free < 1.1 * gigabytes + 1:
        raise Skipped(f"it needs {gigabytes} GB of disk, and {free:.0f} are free; set TMPDIR")
    with tempfile.TemporaryDirectory(prefix="lazycur-benchmark-") as folder:
        yield Path(folder)


def data_folder():
    """Return the folder of the public data sets."""
    if "LAZYCUR_DATA" not in os.environ:
        raise Skipped("it needs the public data sets; set LAZYCUR_DATA")
    return Path(os.environ["LAZYCUR_DATA"])


def run_cases(cases):
    """Run the cases named on the command line, or all of them."""
    by_name = {case.__name__: case for case in cases}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"no case {unknown.pop()!r}; the cases are {', '.join(by_name)}")
    for name in sys.argv[1:] or by_name:
        try:
            by_name[name]()
        except Skipped as reason:
            print(f"\n{name} was skipped: {reason}")
