"""Functions whose entries are expensive: distances between real things."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.stats
from harness import Contender, data_folder, run_cases, side_by_side, table
from scipy.spatial.distance import cdist

import lazycur as lc

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from chunked_suite import keeps_promise
from support import Counted, error_of, real_matrix

SEEDS = range(100, 110)  # no constant was chosen on these seeds, or on these matrices


def some_rows(name, count=2000):
    rows = real_matrix(data_folder(), name)
    return rows[np.random.default_rng(0).permutation(len(rows))[:count]]


def _distance_runs(matrix, rank, best, symmetric):
    for seed in SEEDS:
        function = Counted(matrix)
        oracle = function.oracle(symmetric=symmetric)
        function.forget()
        with warnings.catch_warnings():
            warnings.simplefilter("error", lc.AccuracyWarning)
            error = error_of(lc.svd(oracle, rank, rng=seed), matrix)
        yield keeps_promise(error, best), error / best, oracle.reads.fraction, function.most_times()


def distances():
    print("\n### `svd` of the distances between up to 2,000 rows, given as a function\n")
    print("| | metric | rank | symmetric | promise kept | worst error / best | mean read |")
    print("|---|---|--:|---|--:|--:|--:|")
    runs = {False: [], True: []}
    for name in ("coil20", "jester", "indian_pines"):
        for metric in ("euclidean", "cityblock"):
            matrix = cdist(*[some_rows(name)] * 2, metric)
            s = np.sort(np.abs(scipy.linalg.eigvalsh(matrix)))[::-1]
            for rank in (5, 10, 20):
                best = np.linalg.norm(s[rank:]) / np.linalg.norm(s)
                for symmetric, earlier in runs.items():
                    earlier += (new := list(_distance_runs(matrix, rank, best, symmetric)))
                    kept, ratios, reads, _ = np.transpose(new)
                    cells = f"{kept.mean():.0%} | {ratios.max():.2f} | {reads.mean():.1%}"
                    print(f"| {name} | {metric} | {rank} | {symmetric} | {cells} |", flush=True)
    for symmetric, all_runs in runs.items():
        kept, ratios, reads, times = np.transpose(all_runs)
        print(
            f"\nsymmetric={symmetric}: the promise kept in {kept.mean():.1%} of {len(kept)} runs, "
            f"the worst error {ratios.max():.2f}, {reads.mean():.1%} read on average and "
            f"{reads.max():.0%} at most; evaluations of one entry: {times.max():g} at most"
        )


def _earth_movers(X, Y):
    bands = np.arange(X.shape[1])
    distance = partial(scipy.stats.wasserstein_distance, bands, bands)
    return [[distance(x, y) for y in Y] for x in X]


def spectra(on_cluster):
    import distributed

    workers = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    client = distributed.Client(host="127.0.0.1", **workers) if on_cluster else None
    options = {"symmetric": True, "batch": 2000, "on_cluster": on_cluster}
    oracle = lc.from_kernel(_earth_movers, some_rows("indian_pines"), **options)

    def judge(result):
        if client:
            client.close()
        return {"read": result.reads.fraction, "error": result.error.value / result.error.best}

    return lambda: lc.svd(oracle, 10, rng=0), judge


def wasserstein():
    rows = side_by_side(
        Contender("two workers", spectra, True, repeats=1),
        Contender("one process", spectra, False, repeats=1),
    )
    title = "`svd` at rank 10 of the Wasserstein distances between 2,000 spectra of Indian Pines"
    table(title, rows, 0, "estimated error / best")


CASES = [distances, wasserstein]

if __name__ == "__main__":
    run_cases(CASES)
