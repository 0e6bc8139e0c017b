"""The default on real data in chunks, beside `method="pass"`; and on a slow spectrum at scale."""

import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import data_folder, run_cases
from threadpoolctl import threadpool_limits

import lazycur as lc

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import chunked_suite as suite

RANKS, SEEDS = (3, 10), range(100, 110)  # no constant was chosen on these seeds


class Run(NamedTuple):
    error: float  # over the reference
    energy: float
    read: float
    time: float  # processor time over that of a pass
    warned: bool
    best: float  # the estimate over the truth
    covered: bool
    sampled: bool
    width: float  # of the interval, over the error


def timed(decompose, case, rank, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lc.AccuracyWarning)
        start = time.process_time()
        result = decompose(case.oracle(), rank, **options)
        return result, time.process_time() - start, bool(caught)


def runs_of(decompose, case, rank):
    passes = [timed(decompose, case, rank, method="pass", rng=seed) for seed in range(3)]
    pass_time, best = np.median([spent for _, spent, _ in passes]), case.best(rank)
    reference = best if decompose is lc.svd else case.error(passes[0][0])
    for seed in SEEDS:
        result, spent, warned = timed(decompose, case, rank, rng=seed)
        error, own = case.error(result), result.error
        yield Run(
            error / reference,
            suite.energy_share(error, reference),
            result.reads.fraction,
            spent / pass_time,
            warned,
            own.best / best,
            own.low <= error <= own.high,
            result.method != "pass",
            (own.high - own.low) / error,
        )


def _summary(runs):
    of = Run(*map(np.array, zip(*runs, strict=True)))
    kept, sampled = (of.error <= 1.15) & (of.energy >= 1 / 1.15), of.sampled
    print(
        f"\n{len(runs)} runs: the promise kept in {kept.mean():.1%}, the worst error "
        f"{of.error.max():.2f}, {of.warned.mean():.0%} warned, at most {of.read.max():.2f} passes; "
        f"time {np.median(of.time):.2f} in the median and {of.time.max():.2f} at worst; `best` "
        f"within 1.2 x in {np.mean(np.abs(np.log(of.best)) <= np.log(1.2)):.0%}. Of the "
        f"{sampled.sum()} sampled, the interval held in {of.covered[sampled].mean():.0%}, and its "
        f"median width was {np.median(of.width[sampled]):.0%} of the error."
    )


def _suite(decompose, reference):
    print(f"\n### `{decompose.__name__}` on real data in chunks; the error is over {reference}\n")
    print("| | rank | worst error | least energy | sampled | their reads | time / pass |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    everything = []
    for name in suite.CASES:
        case = suite.Case.named(name, data_folder())
        for rank in RANKS:
            everything += (runs := list(runs_of(decompose, case, rank)))
            of = Run(*map(np.array, zip(*runs, strict=True)))
            reads = f"{np.median(of.read[of.sampled]):.0%}" if of.sampled.any() else ""
            print(
                f"| {name} | {rank} | {of.error.max():.2f} | {of.energy.min():.2f} | "
                f"{of.sampled.sum()} | {reads} | {np.median(of.time):.1f} |",
                flush=True,
            )
    _summary(everything)


def real_svd():
    _suite(lc.svd, "the best")


def real_cur():
    _suite(lc.cur, "that of a pass")


def real_pass():
    print("\n### One pass, and the probe\n")
    print("| | rank | whole: error, energy | in 40 MB: error, energy | probed | forecast | read |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    foreseen = []
    for name in [*suite.CASES, "genotypes"]:
        if name == "genotypes":
            case = suite.Case(suite.genotypes(), (20, 20))
        else:
            case = suite.Case.named(name, data_folder())
        for rank in RANKS:
            cells, best = [], case.best(rank)
            for memory in (None, "40MB"):
                error = case.error(lc.svd(case.oracle(), rank, method="pass", memory=memory, rng=0))
                cells.append(f"{error / best:.3f}, {suite.energy_share(error, best):.3f}")
            plan = lc.plan(case.oracle(), rank, kind="svd", probe=True)
            reads = [lc.svd(case.oracle(), rank, rng=seed).reads.fraction for seed in SEEDS[:3]]
            foreseen += [0.5 <= plan.forecast / read <= 2 for read in reads]
            cells += [f"{plan.probed.fraction:.1%}", f"{plan.forecast:.0%}"]
            cells.append(", ".join(f"{read:.0%}" for read in reads))
            print(f"| {name} | {rank} | {' | '.join(cells)} |", flush=True)
    print(f"\nThe forecast was within 2 x in {np.mean(foreseen):.0%} of {len(foreseen)} runs.")


class Waves(lc.Oracle):
    """Singular values 1 / i on smooth vectors, generated a chunk at a time."""

    def __init__(self, side, seed):
        super().__init__((side, side), float, chunks=(128, 128), threads=2)
        self.left, self.right = suite.waves(side, seed=seed)

    def read(self, rows, columns):
        return self.left[rows[0] : rows[-1] + 1] @ self.right[columns[0] : columns[-1] + 1].T

    def error_over_best(self, result):
        triangles = [np.linalg.qr(factor, mode="r") for factor in (self.left, self.right)]
        s = np.linalg.svd(triangles[0] @ triangles[1].T, compute_uv=False)
        overlap = np.vdot(self.left.T @ result.U * result.s, (result.Vh @ self.right).T)
        return np.sqrt(s @ s - 2 * overlap + result.s @ result.s) / np.linalg.norm(s[result.rank :])

    def bare_read(self, chunks):
        """Return the processor time of generating so many chunks, on one thread."""
        corners = 128 * np.random.default_rng(0).integers(self.shape[0] // 128, size=(chunks, 2))
        start = time.process_time()
        with threadpool_limits(1):
            for i, j in corners:
                self.read([i, i + 127], [j, j + 127])
        return time.process_time() - start


def slow_spectrum():
    print("\n### Singular values 1 / i, generated in chunks of 128, rank 5\n")
    print("| side | seed | read | error / best | processor time / bare read |")
    print("|--:|--:|--:|--:|--:|")
    for side, seeds in ((32768, SEEDS[:4]), (131072, SEEDS[:2])):
        for seed in seeds:
            oracle, start = Waves(side, seed), time.process_time()
            result = lc.svd(oracle, 5, rng=seed)
            ratio = (time.process_time() - start) / oracle.bare_read(result.reads.chunks)
            cells = f"{result.reads.fraction:.1%} | {oracle.error_over_best(result):.3f}"
            print(f"| {side:,} | {seed} | {cells} | {ratio:.1f} |", flush=True)


CASES = [real_svd, real_cur, real_pass, slow_spectrum]

if __name__ == "__main__":
    run_cases(CASES)
