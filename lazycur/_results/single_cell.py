"""Writing a PCA into an AnnData object, as scanpy would."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lazycur._errors import warn_caller
from lazycur._linalg.dense import norm
from lazycur._oracle.label_matching import same_labels
from lazycur._results.alignment import line_values
from lazycur._results.reopening import opened_like
from lazycur._types import Array

if TYPE_CHECKING:
    from lazycur._results.pca import PCA

#: Gaps and unsettled passes move the fitted rows' scores by less; other rows differ by about 1.
_SAME_SCORES = 0.3
#: Cells that are compared with the fitted ones. Unrelated scores of so many correlate by under 0.3.
_CELLS_COMPARED, _RELATED = 256, 0.5


def write_pca(model: "PCA", adata: Any) -> None:
    """Fill the scores, the loadings and the variances."""
    import pandas

    positions = pandas.Series(np.arange(adata.n_vars), adata.var_names)
    genes = line_values(positions, model.labels, "columns", "adata").astype(np.int64)
    loadings = np.zeros((adata.n_vars, model.rank), model.dtype)
    # scanpy's ingest centres new cells and multiplies by these, so any scaling must be in them.
    loadings[genes] = np.nan_to_num(np.asarray(model.components) * model._preprocessing.factors).T
    adata.obsm["X_pca"], adata.varm["PCs"] = _scores_of_cells(model, adata), loadings
    variances, ratios = model.explained_variance, model.explained_variance_ratio
    if not model._fitted.centered:
        variances, ratios = _about_their_means(model)
    adata.uns["pca"] = {
        "params": {"zero_center": model._fitted.centered, "use_highly_variable": False},
        "variance": variances,
        "variance_ratio": ratios,
    }


def _about_their_means(model: "PCA") -> tuple[Array, Array]:
    """Return the variances of uncentred scores, and their shares of the columns' total variance.

    What the components leave is taken to have no mean, since the first ones hold nearly all of it.
    """
    variances, fitted = np.nanvar(np.asarray(model.scores), axis=0), model._fitted
    left_out = max(fitted.norm**2 - float(np.sum(model.s**2)), 0) / max(fitted.samples, 1)
    return variances, variances / (variances.sum() + left_out or 1)


def _scores_of_cells(model: "PCA", adata: Any) -> Array:
    """Return the fitted scores if these are the fitted cells, and otherwise transform them."""
    rows, theirs = model.labels.rows, np.asarray(adata.obs_names, str)
    names = rows.coords.get(rows.dims[0])
    ours = theirs if names is None else names.values.astype(str)
    if adata.n_obs != model.shape[0] or not same_labels(ours, theirs):
        return np.asarray(model.transform(adata))
    named = names is not None and not np.char.isdigit(ours).all()
    if not (adata.isbacked or adata.X is not None or len(adata.layers)):
        return np.array(model.scores)
    if named and _are_the_fitted_cells(model, adata):
        return np.array(model.scores)
    scores = np.asarray(model.transform(adata))
    if not named and model._fitted.layer is None and not _agree(scores, np.asarray(model.scores)):
        raise ValueError(
            "adata has as many cells as were fitted, but its X is not the fitted matrix, "
            "and no names say whether the cells are the same; fit on "
            "as_oracle(adata, variable=...), or fill obsm from scores or transform"
        )
    return scores


def _agree(scores: Array, fitted: Array) -> bool:
    return norm(np.nan_to_num(scores - fitted)) <= _SAME_SCORES * norm(np.nan_to_num(fitted))


def _are_the_fitted_cells(model: "PCA", adata: Any) -> bool:
    """Tell by their values, since names such as wells and barcodes recur in other samples."""
    first = slice(0, _CELLS_COMPARED)
    try:
        oracle = opened_like(adata, model._report, model._fitted.layer)
    except ValueError:  # it lacks the fitted matrix, so the names are all there is to go by
        return True
    scores = np.asarray(model.transform(oracle.select(rows=first)))
    fitted = np.asarray(model.scores[first])
    if _agree(scores, fitted):
        return True
    ours, theirs = (np.nan_to_num(s - np.nanmean(s, axis=0)) for s in (fitted, scores))
    if np.vdot(ours, theirs).real <= _RELATED * norm(ours) * norm(theirs):
        return False
    warn_caller(
        "these cells have the fitted ones' names, and values that are alike but not the same, so "
        "they were given the fitted scores; if they are other cells, fill obsm from transform",
        UserWarning,
    )
    return True
