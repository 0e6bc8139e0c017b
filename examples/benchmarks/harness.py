"""Runs each contender in a process of its own, and prints them side by side."""

import multiprocessing
import os
import shutil
import statistics
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

_SETTLING = 0.15  # seconds; BLAS threads spin for about so long after their work


@dataclass
class Measurement:
    name: str
    seconds: float
    processor_seconds: float  # of all the process's threads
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


class Contender:
    """``set_up(*arguments)`` gives (work, judge). Only ``work()`` is timed."""

    def __init__(self, name, set_up, *arguments, repeats=3):
        self.name, self.set_up, self.arguments, self.repeats = name, set_up, arguments, repeats


class _Trial:
    """A contender's runs, in its own process."""

    current = None

    def __init__(self, contender):
        self._name, self._memory = contender.name, _PeakMemory()
        self._work, self._judge = contender.set_up(*contender.arguments)
        self._times, self._peak, self._result = [], 0, None

    def run(self):
        self._result = None
        start = time.perf_counter(), time.process_time()
        self._result = self._work()
        self._times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
        self._peak = self._peak or self._memory.bytes
        time.sleep(_SETTLING)

    def measurement(self):
        medians = map(statistics.median, zip(*self._times, strict=True))
        verdict = self._judge(self._result) if self._judge else {}
        return Measurement(self._name, *medians, self._peak, **verdict)


def _in_child(step, contender):
    _Trial.current = _Trial.current or _Trial(contender)
    return step and step(_Trial.current)


def side_by_side(*contenders):
    """Return the medians of the contenders' runs. They take turns, as a machine's speed drifts.

    The peak is the whole process's, imports included, after the first run.
    """
    with ExitStack() as stack:
        context = multiprocessing.get_context("spawn")
        processes = {c: stack.enter_context(ProcessPoolExecutor(1, context)) for c in contenders}

        def take(step, contender):
            return processes[contender].submit(_in_child, step, contender).result()

        for contender in contenders:
            take(None, contender)
        for turn in range(max((contender.repeats for contender in contenders), default=0)):
            for contender in contenders:
                if turn < contender.repeats:
                    take(_Trial.run, contender)
        return [take(_Trial.measurement, contender) for contender in contenders]


def measure(name, set_up, *arguments, repeats=3):
    """Return the measurement of one contender."""
    return side_by_side(Contender(name, set_up, *arguments, repeats=repeats))[0]


def if_installed(package, contender):
    """Return a peer in a list, which is empty where its package is not installed."""
    return [contender] if find_spec(package) else []


def table(title, measurements, against, error="error / best"):
    """Print measurements, with their times as multiples of the one at ``against``."""
    base = measurements[against]
    print(f"\n### {title}\n")
    print(f"| | seconds | time / {base.name} | in processor time | peak MB | read | {error} | |")
    print("|---|--:|--:|--:|--:|--:|--:|---|")
    for m in measurements:
        read = "" if m.read is None else f"{100 * m.read:.3g}%"
        ratio = "" if m.error is None else f"{m.error:.4f}" if m.error > 0.01 else f"{m.error:.1e}"
        times = (m.seconds, m.seconds / base.seconds, m.processor_seconds / base.processor_seconds)
        cells = " | ".join([*(f"{t:.3g}" for t in times), f"{m.peak_bytes / 1e6:.0f}", read, ratio])
        print(f"| {m.name} | {cells} | {m.note} |", flush=True)


def zarr_read(array, positions):
    """Return the floor: zarr fetches and decodes these chunks, on as many threads as suit that."""

    def read(position):
        array.blocks[tuple(position)]

    def work():
        with threadpool_limits(1), ThreadPoolExecutor(2 * os.cpu_count()) as threads:
            for _ in threads.map(read, positions):
                pass

    return work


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
