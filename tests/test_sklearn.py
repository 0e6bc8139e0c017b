import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from sklearn import decomposition
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import error_of, low_rank, stored, watched

from lazycur.sklearn import PCA, ColumnSelector, KernelFeatures, TruncatedSVD


@pytest.mark.filterwarnings("ignore:n_components exceeds")
@parametrize_with_checks(
    [
        ColumnSelector(),
        ColumnSelector(2),
        KernelFeatures(),
        PCA(),
        PCA(2, whiten=True),
        TruncatedSVD(),
    ]
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_selector_keeps_columns_that_span_the_rest(rng):
    X = np.hstack([low_rank(500, 38, 2, seed=1), rng.standard_normal((500, 2))])
    pipeline = make_pipeline(ColumnSelector(4, random_state=0), Ridge(1e-9)).fit(
        X, X[:, 5] + X[:, 39]
    )
    assert {38, 39} < set(pipeline[0].column_indices_) and pipeline.score(
        X, X[:, 5] + X[:, 39]
    ) > 1 - 1e-9


@pytest.mark.parametrize(
    "options",
    [{"gamma": 2.0}, {"kernel": "poly", "degree": 2}, {"kernel": "laplacian"}, {"kernel": "chi2"}],
)
def test_features_are_at_least_as_good_as_nystroems(options, rng):
    X = np.vstack([0.05 * rng.random((570, 3)), 3 * rng.random((30, 3))])
    ours, theirs = (
        kind(n_components=40, random_state=0, **options) for kind in (KernelFeatures, Nystroem)
    )
    named = {name: value for name, value in options.items() if name != "kernel"}
    kernel = pairwise_kernels(X, metric=options.get("kernel", "rbf"), **named)
    F, G = ours.fit_transform(X), theirs.fit_transform(X)
    assert F.shape == G.shape and error_of(F @ F.T, kernel) <= error_of(G @ G.T, kernel) + 1e-10
    np.testing.assert_allclose(ours.transform(X), F, atol=1e-6)


@pytest.mark.parametrize(
    "estimator",
    [
        ColumnSelector(3, random_state=0),
        KernelFeatures(n_components=10, max_candidates=500, random_state=0),
    ],
)
@pytest.mark.parametrize("wrap", [lambda array: array, da.from_zarr])
def test_fit_does_not_scan_a_lazy_input(estimator, wrap):
    X = low_rank(20_000, 12, 3, 1e-3)
    array, store = watched(stored(X, (200, 12)))
    estimator.fit(wrap(array))
    assert 0 < len(store.served) <= 5
    np.testing.assert_allclose(estimator.transform(wrap(array)), estimator.transform(X), atol=1e-9)
    with pytest.raises(ValueError, match="features"):
        estimator.transform(wrap(stored(X[:9, :5], (3, 5))))


def test_the_selector_keeps_the_number_asked_for_where_fewer_would_do():
    X, selector = np.zeros((100, 30)), ColumnSelector(10, random_state=0)
    with pytest.warns(UserWarning, match="add nothing"):
        assert selector.fit_transform(X).shape == (100, 10)
    X[:, :4] = low_rank(100, 4, 4)
    with warnings.catch_warnings(action="ignore"):
        assert selector.fit_transform(X).shape == (100, 10)
    assert selector.get_support()[:4].all()


@pytest.mark.parametrize("estimator", [ColumnSelector(3), KernelFeatures(n_components=5)])
def test_labelled_columns_must_be_those_that_were_fitted(estimator):
    data = xr.DataArray(low_rank(50, 16, 3).reshape(50, 4, 4), {"x": np.arange(4)}, ("t", "y", "x"))
    assert len(estimator.fit(data).transform(data[:7])) == 7
    with pytest.raises(ValueError, match="coordinate 'x'"):
        estimator.transform(data[..., ::-1])
    with pytest.raises(ValueError, match="in that order"):
        estimator.transform(data.transpose("t", "x", "y"))


def test_backed_anndata_is_a_lazy_input(tmp_path):
    anndata = pytest.importorskip("anndata")
    X = scipy.sparse.random(60, 20, 0.4, "csr", rng=0)
    anndata.AnnData(X).write_h5ad(tmp_path / "a.h5ad")
    selector = ColumnSelector(4, random_state=0)
    kept = selector.fit_transform(anndata.read_h5ad(tmp_path / "a.h5ad", backed="r"))
    np.testing.assert_array_equal(kept, X.toarray()[:, selector.get_support()])


@pytest.mark.parametrize("kernel", ["rbf", "laplacian"])
def test_features_do_not_depend_on_the_origin(kernel, rng):
    near, new = rng.random((2, 200, 2))
    offset, features = np.array([1.7e9, -5e6]), KernelFeatures(kernel, n_components=200)
    F = features.fit_transform(near + offset)
    np.testing.assert_allclose(F @ F.T, pairwise_kernels(near, metric=kernel), atol=1e-5)
    expected = pairwise_kernels(new, near, metric=kernel)
    np.testing.assert_allclose(features.transform(new + offset) @ F.T, expected, atol=1e-5)


def test_no_random_state_means_numpys_global_one(rng, monkeypatch):
    points, landmarks = rng.random((300, 4)), []
    for seed in (0, 0, 1):
        monkeypatch.setattr(np.random.mtrand, "_rand", np.random.RandomState(seed))
        landmarks.append(list(KernelFeatures(n_components=10).fit(points).component_indices_))
    assert landmarks[0] == landmarks[1] != landmarks[2]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (PCA(4), decomposition.PCA(4, svd_solver="full")),
        (PCA(0.9, whiten=True), decomposition.PCA(0.9, whiten=True, svd_solver="full")),
        (TruncatedSVD(4), decomposition.TruncatedSVD(4, algorithm="arpack")),
    ],
)
@pytest.mark.parametrize("kind", ["array", "sparse", "zarr", "files"])
def test_decompositions_mean_what_scikit_learns_do(ours, theirs, kind, tmp_path):
    X = low_rank(300, 20, 8, 0.1, 0.7) + 2
    np.save(tmp_path / "a.npy", X[:100])
    np.save(tmp_path / "b.npy", X[100:])
    source = {
        "array": X,
        "sparse": scipy.sparse.csr_array(X),
        "zarr": stored(X, (64, 8)),
        "files": [tmp_path / "a.npy", tmp_path / "b.npy"],
    }[kind]
    scores = theirs.fit_transform(X)
    np.testing.assert_allclose(ours.fit_transform(source), scores, atol=1e-7)
    np.testing.assert_allclose(ours.transform(source), scores, atol=1e-7)
    np.testing.assert_allclose(
        ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-7
    )
    for name in (name for name in vars(theirs) if name.endswith("_")):
        np.testing.assert_allclose(
            getattr(ours, name), getattr(theirs, name), atol=1e-7, err_msg=name
        )


def test_components_beyond_the_rank_of_the_data_change_nothing():
    X, estimator = low_rank(40, 10, 2), PCA(5, whiten=True)
    scores = estimator.fit_transform(X)
    assert scores.shape == (40, 5) and estimator.components_.shape == (5, 10)
    np.testing.assert_allclose(estimator.inverse_transform(estimator.transform(X)), X, atol=1e-9)


def test_a_labelled_cube_is_weighted_and_gives_plain_scores():
    values = low_rank(50, 16, 3).reshape(50, 4, 4)
    values[:, 0, 0] = np.nan
    cube = xr.DataArray(values, {"lat": [0.0, 20, 40, 60]}, ("time", "lat", "lon")).chunk(10)
    estimator = PCA(2, weights="coslat").fit(cube)
    assert estimator.model_.weights[-1] == pytest.approx(0.5**0.5)
    np.testing.assert_allclose(
        estimator.transform(cube[:7]), estimator.model_.scores[:7], atol=1e-9
    )
