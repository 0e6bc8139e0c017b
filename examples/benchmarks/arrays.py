"""Arrays in memory, where reading less buys least; and a large sparse matrix on disk."""

import itertools

import numpy as np
import scipy.linalg.interpolative
import scipy.sparse
import zarr
from harness import Contender, data_folder, measure, run_cases, scratch, side_by_side, table

import lazycur as lc

RANK = 20


def low_rank_with_noise(size):
    rng = np.random.default_rng(0)
    left = rng.standard_normal((size, RANK)) * 0.8 ** np.arange(RANK)
    return left @ rng.standard_normal((RANK, size)) + 1e-3 * rng.standard_normal((size, size))


def flat_spectrum(size):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(2))
    return left / np.sqrt(np.arange(1, size + 1)) @ right


def coil(_):
    return np.load(data_folder() / "coil20.npz")["A"]


def with_optimal_core(matrix, rows, columns):
    left, right = np.linalg.qr(matrix[:, columns])[0], np.linalg.qr(matrix[rows].T)[0]
    return left @ (left.T @ matrix @ right) @ right.T


def contender(make, size, best, name, options):
    matrix = make(size)

    def judged(to_dense, read=lambda _: 1):
        return lambda r: {"read": read(r), "error": np.linalg.norm(matrix - to_dense(r)) / best}

    if name in ("svd", "cur"):
        judge = judged(lambda r: r.toarray(), lambda r: r.reads.fraction)
        return lambda: getattr(lc, name)(matrix, RANK, rng=0, **options), judge
    if name == "randomized_svd":
        from sklearn.utils.extmath import randomized_svd

        return lambda: randomized_svd(matrix, RANK, random_state=0, **options), judged(
            lambda f: f[0] * f[1] @ f[2]
        )
    if name == "interpolative":

        def select(a):
            return scipy.linalg.interpolative.interp_decomp(a, RANK, rng=0)[0][:RANK]
    else:
        from skmatter.feature_selection import CUR

        def select(a):
            return CUR(n_to_select=RANK).fit(a).selected_idx_

    return lambda: (select(matrix.T.copy()), select(matrix.copy())), judged(
        lambda chosen: with_optimal_core(matrix, *chosen)
    )


def _compare(title, make, size, selectors=True):
    best = np.linalg.norm(scipy.linalg.svdvals(make(size))[RANK:])
    contenders = [
        ("`randomized_svd`", "randomized_svd", {}),
        ("`randomized_svd`, one iteration", "randomized_svd", {"n_iter": 1}),
        ("`svd`", "svd", {}),
        ('`svd`, `"pass"`', "svd", {"method": "pass"}),
        ("`cur`", "cur", {}),
    ]
    if selectors:
        contenders += [
            ('`cur`, `"greedy"`', "cur", {"method": "greedy"}),
            ("SciPy's ID, both sides", "interpolative", {}),
            ("scikit-matter's CUR, both sides", "skmatter", {}),
        ]
    entries = (Contender(c[0], contender, make, size, best, *c[1:], repeats=7) for c in contenders)
    table(title, side_by_side(*entries), 0)


def default_svd(make, size, rank, peer):
    from sklearn.utils.extmath import randomized_svd

    matrix = make(size)
    decompose, seed = (randomized_svd, "random_state") if peer else (lc.svd, "rng")
    # Several in a row, as one alone would mostly time waking the processor.
    return lambda: [decompose(matrix, rank, **{seed: number}) for number in range(5)], None


def _over_the_peer(*case):
    own, peer = side_by_side(*(Contender("", default_svd, *case, p, repeats=5) for p in (0, 1)))
    return own.seconds / peer.seconds


def array_sizes():
    sizes = (200, 350, 500, 700, 1000, 2000)
    print("\n### Arrays in memory: the time of `svd` over that of `randomized_svd`, by default\n")
    print(f"| | rank | {' | '.join(f'{size:,}' for size in sizes)} |\n|---|{'--:|' * 7}")
    for make, rank in itertools.product((low_rank_with_noise, flat_spectrum), (5, 20)):
        ratios = " | ".join(f"{_over_the_peer(make, size, rank):.2f}" for size in sizes)
        print(f"| {make.__name__.replace('_', ' ')} | {rank} | {ratios} |", flush=True)


def in_memory():
    _compare("1,000 x 1,000 in memory, rank 20 plus noise", low_rank_with_noise, 1000)


def in_memory_tenfold():
    _compare("3,200 x 3,200 in memory, rank 20 plus noise", low_rank_with_noise, 3200, False)


def flat():
    _compare("2,000 x 2,000 in memory, singular values 1 / sqrt(i)", flat_spectrum, 2000, False)


def images():
    data_folder()
    _compare("COIL-20, 1,440 x 1,024", coil, None)


def write_counts(path, shape=(1_000_000, 30_000), per_row=30, topics=20):
    """Write counts in AnnData's layout: each row favours the columns of one of a few topics."""
    rng = np.random.default_rng(0)
    topic = rng.integers(topics, size=(shape[0], 1))
    indices = (topic * 1500 + rng.geometric(0.01, (shape[0], per_row))) % shape[1]
    indices[:, ::2] = rng.integers(shape[1], size=(shape[0], per_row // 2))
    values = 1 + rng.poisson(1, indices.size).astype("float32")
    matrix = scipy.sparse.csr_array(
        (values, indices.ravel().astype("int32"), np.arange(0, indices.size + 1, per_row)), shape
    )
    matrix.sum_duplicates()
    root = zarr.create_group(path, attributes={"encoding-type": "anndata"})
    group = root.create_group("X", attributes={"encoding-type": "csr_matrix", "shape": shape})
    for part in ("data", "indices", "indptr"):
        group.create_array(part, data=getattr(matrix, part), chunks=(2**18,))


def sparse_contender(path, name):
    def load():
        group = zarr.open_group(path, mode="r")["X"]
        parts = tuple(group[part][:] for part in ("data", "indices", "indptr"))
        return scipy.sparse.csr_array(parts, tuple(group.attrs["shape"]))

    def judge(result):
        matrix = load().astype(float)
        U, s, Vh = result.svd() if name == "cur" else result
        squared = (
            np.sum(matrix.data**2)
            - 2 * np.sum((matrix @ Vh.T) * U * s)
            + np.sum(s.astype(float) ** 2)
        )
        return {
            "read": result.reads.fraction if name != "peer" else 1,
            "error": np.sqrt(squared / np.sum(matrix.data**2)),
        }

    if name == "peer":
        from sklearn.utils.extmath import randomized_svd

        return lambda: randomized_svd(load(), RANK, random_state=0), judge
    return lambda: getattr(lc, name)(path, RANK, rng=0), judge


def sparse():
    with scratch(1) as folder:
        write_counts(path := folder / "counts.zarr")
        names = (("load, `randomized_svd`", "peer"), ("`svd`", "svd"), ("`cur`", "cur"))
        rows = [measure(label, sparse_contender, path, name, repeats=1) for label, name in names]
    table("1,000,000 x 30,000 with 0.1% non-zeros, on disk in AnnData's layout", rows, 0, "error")


CASES = [array_sizes, in_memory, in_memory_tenfold, flat, images, sparse]

if __name__ == "__main__":
    run_cases(CASES)
