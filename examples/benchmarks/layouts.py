"""The layouts of public terabyte stores, on generated values."""

import asyncio
import math

import numpy as np
import zarr
from generated_fields import LAYOUTS, MINIATURES, Field
from harness import (
    Contender,
    data_folder,
    measure,
    run_cases,
    scratch,
    side_by_side,
    table,
    zarr_read,
)
from zarr.storage import LocalStore

import lazycur as lc

RANK = 10
FIELDS = (640, 721, 1440), (1, 721, 1440), "float32"


def plans():
    print("\n### Plans at rank 10, with memory='8GB'\n")
    print("| layout | call | method | reads at first | least memory, GB | peak disk, GB |")
    print("|---|---|---|--:|--:|--:|")
    for name, layout in LAYOUTS.items():
        for kind in ("svd", "cur", "pca"):
            for lazy in (False, True):
                plan = lc.plan(Field(*layout).array(), RANK, kind=kind, lazy=lazy, memory="8GB")
                call, read = kind + ", lazy" * lazy, f"{100 * plan.expected.fraction:.3g}%"
                sizes = f"{plan.memory / 1e9:.2g} | {plan.disk / 1e9:.3g}"
                print(f"| {name} | {call} | {plan.method} | {read} | {sizes} |")


def _opened(layout):
    """Return the store and its array, once the generator has made its table of noise."""
    field = Field(*layout)
    array = field.array()
    array.blocks[(0,) * array.ndim]
    return field, array


def generating(layout, share):
    _, array = _opened(layout)
    count = round(share * math.prod(array.cdata_shape))
    positions = np.transpose(np.unravel_index(np.arange(count), array.cdata_shape))
    return zarr_read(array, positions), lambda _: {"read": share}


def sampled(layout, options):
    field, array = _opened(layout)

    def judge(model):
        error, energy = field.score(model.components)
        least = " ".join(f"{bound:.2f}" for bound in model.least_correlation)
        note = f"{energy:.1%} of the best energy; least_correlation {least}"
        return {"read": model.reads.fraction, "error": error, "note": note}

    return lambda: lc.pca(array, RANK, lazy=True, rng=0, **options), judge


def _sample_of(name, repeats, **options):
    ours = measure("`pca`, lazy", sampled, LAYOUTS[name], options, repeats=repeats)
    floor = measure("bare read", generating, LAYOUTS[name], ours.read, repeats=repeats)
    table(f"{name}, generated at full size, with {options}", [floor, ours], 0)


def reanalysis():
    _sample_of("reanalysis", 3, within=1.02, memory="2GB")


def regional():
    _sample_of("regional", 1)


def in_little_memory(layout, function, memory):
    field, array = _opened(layout)

    def judge(result):
        # The mean is all but orthogonal to the modes, so it is a mode of its own for an SVD.
        modes = field.best(result.rank)
        if function != "pca":
            modes = np.append(field.mean_mode, modes[:-1])
        true = lc.verify(array, result).value
        total = field.energy + (function != "pca") * field.mean_mode**2
        caught, best = 1 - true**2, np.sum(modes**2) / total
        note = f"{caught / best:.2%} of the best energy; stated {result.error}, true {true:.4f}"
        error = true / math.sqrt(1 - best)
        return {"read": result.reads.fraction, "error": error, "note": note}

    return lambda: getattr(lc, function)(array, 5, memory=memory, rng=0), judge


def miniatures():
    for name, (*layout, memory) in MINIATURES.items():
        runs = [
            Contender(f"`{f}`", in_little_memory, layout, f, memory, repeats=1)
            for f in ("svd", "cur", "pca")
        ]
        rows = side_by_side(Contender("bare read", generating, layout, 1, repeats=1), *runs)
        table(f"{name}, generated, at rank 5 with memory={memory}", rows, 0)


def _write_fields(path):
    source = Field(*FIELDS).array()
    blosc = zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")
    array = zarr.create_array(
        path, shape=source.shape, chunks=source.chunks, dtype=source.dtype, compressors=blosc
    )
    for start in range(0, source.shape[0], 16):
        array[start : start + 16] = source[start : start + 16]
    return path


def reading(path):
    array = zarr.open_array(path, mode="r")
    return zarr_read(array, list(np.ndindex(array.cdata_shape))), None


def _best_errors(path):
    """Return the least errors of an SVD and of a PCA, from the Gram matrix of the rows."""
    values, gram = zarr.open_array(path, mode="r")[:].reshape(FIELDS[0][0], -1), 0
    for part in np.array_split(values, 100, axis=1):
        gram = gram + part.astype(float) @ part.astype(float).T
    centring = np.eye(len(gram)) - 1 / len(gram)
    squares = (np.linalg.eigvalsh(g) for g in (gram, centring @ gram @ centring))
    plain, centred = (math.sqrt(s[:-RANK].sum() / s.sum()) for s in squares)
    return {"svd": plain, "cur": plain, "pca": centred}


def ours(source, function, best=None):
    def judge(result):
        return {
            "read": result.reads.fraction,
            "error": best and result.error.value / best[function],
        }

    return lambda: getattr(lc, function)(source, RANK, rng=0), judge


def scikit_learn(path, name):
    from sklearn.decomposition import PCA, TruncatedSVD
    from sklearn.utils.extmath import randomized_svd

    fit = {
        "randomized_svd": lambda values: randomized_svd(values, RANK, n_iter=1, random_state=0),
        "TruncatedSVD": TruncatedSVD(RANK, random_state=0).fit_transform,
        "PCA": PCA(RANK, random_state=0).fit_transform,
    }[name]
    return lambda: fit(zarr.open_array(path, mode="r")[:].reshape(FIELDS[0][0], -1)), None


def whole_fields():
    with scratch(2.7) as folder:
        path = _write_fields(folder / "a.zarr")
        peers, best = ("randomized_svd", "TruncatedSVD", "PCA"), _best_errors(path)
        rows = side_by_side(
            Contender("bare read", reading, path),
            *(Contender(f"`{f}`", ours, path, f, best) for f in ("svd", "cur", "pca")),
            *(Contender(f"scikit-learn's `{name}`", scikit_learn, path, name) for name in peers),
        )
    table("640 x 721 x 1440 float32, generated and written to disk, one field a chunk", rows, 0)


class Distant(LocalStore):
    latency = 0.0

    async def get(self, key, prototype=None, byte_range=None):
        await asyncio.sleep(self.latency * key.startswith("c/"))
        return await super().get(key, prototype, byte_range)


def from_afar(path, function, latency):
    store = Distant(path, read_only=True)
    store.latency = latency
    return ours(zarr.open_array(store, mode="r"), function)


def on_two_workers(path, function):
    import distributed

    client = distributed.Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    work, judge = ours(path, function)

    def judge_and_close(result):
        client.close()
        return judge(result)

    return work, judge_and_close


def whole_fields_elsewhere():
    with scratch(2.7) as folder:
        path = _write_fields(folder / "a.zarr")
        for function in ("svd", "cur", "pca"):
            rows = side_by_side(
                Contender("local threads", ours, path, function),
                Contender("two workers", on_two_workers, path, function),
                Contender("through zarr, with no latency", from_afar, path, function, 0),
                Contender("with 0.2 s for each chunk", from_afar, path, function, 0.2),
            )
            table(f"`{function}` of the 640 fields; on a cluster, memory is the client's", rows, 0)


def _tall_matrices():
    def load(name):
        return np.load(data_folder() / f"{name}.npz")["A"].astype(float)

    patches = load("etopo5")[:2160].reshape(135, 16, 270, 16).swapaxes(1, 2)
    yield "Indian Pines, pixels by bands", load("indian_pines").reshape(-1, 200), 145
    yield "Jester, users by jokes", load("jester"), 50
    yield "the video, pixels by frames", load("street_video").reshape(795, -1).T.copy(), 192
    yield "relief, in patches of 16 x 16", patches.reshape(-1, 256), 270


def sampled_modes():
    print("\n### `least_correlation` and `s_interval`: rank 10, 20 seeds\n")
    print("| matrix | read | the bound held | the interval held | modes over 0.99 | given 0.9 |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, matrix, height in _tall_matrices():
        _, s, vh = np.linalg.svd(matrix - matrix.mean(axis=0), full_matrices=False)
        source = lc.as_oracle(matrix, chunks=(height, matrix.shape[1]))
        models = [lc.pca(source, RANK, lazy=True, rng=seed) for seed in range(20)]
        true = np.array([abs(np.sum(m.components * vh[:RANK], axis=1)) for m in models])
        bounds = np.array([m.least_correlation for m in models])
        low, high = np.transpose([m.s_interval for m in models], (2, 0, 1))
        read, good = np.mean([m.reads.fraction for m in models]), true > 0.99
        held = np.mean(bounds <= true), np.mean((low <= s[:RANK]) & (s[:RANK] <= high))
        shares = f"{read:.1%} | {held[0]:.1%} | {held[1]:.1%}"
        print(f"| {name} | {shares} | {good.sum()} | {np.mean(bounds[good] >= 0.9):.0%} |")


CASES = [
    plans,
    reanalysis,
    regional,
    miniatures,
    whole_fields,
    whole_fields_elsewhere,
    sampled_modes,
]

if __name__ == "__main__":
    run_cases(CASES)
