import dask.array as da
import numpy as np
import pytest
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import error_of, low_rank, stored, watched

from lazycur.sklearn import ColumnSelector, KernelFeatures


@pytest.mark.filterwarnings("ignore:n_components exceeds")
@parametrize_with_checks([ColumnSelector(), ColumnSelector(2), KernelFeatures()])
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
