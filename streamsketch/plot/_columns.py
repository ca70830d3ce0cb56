"""Pictures of columns and rows."""

from typing import Any

import numpy as np

from streamsketch._base.config import whole_number
from streamsketch._base.display import shortened
from streamsketch._base.errors import SketchError
from streamsketch._base.types import Array
from streamsketch.finalize import CUR, CX, PCA, QB, SVD, Leverage, Regression
from streamsketch.plot._axes import (
    axes_for,
    check_kind,
    check_shape,
    count_along_x,
    name_rows,
    set_title,
)

_MOST_POINTS = 20_000


def _heaviest(sizes: Array, top: int) -> Array:
    return np.argsort(-np.nan_to_num(sizes), kind="stable")[: whole_number("top", top, 1)]


def _some(shown: int, total: int, which: str) -> str:
    return f": {shown} {which} of {total:,}" if shown < total else ""


def loadings(
    result: SVD | QB,
    count: int | None = None,
    *,
    shape: tuple[int, int] | None = None,
    top: int = 25,
    ax: Any = None,
) -> Any:
    """The first `count` components, by default up to 10: red where positive, blue where negative.

    With a `shape`, each is drawn as an image. Otherwise a heat map shows the `top` columns with the
    largest loadings.
    """
    check_kind(result, PCA, SVD, QB)
    vectors = result.B if isinstance(result, QB) else result.components
    vectors = vectors[: 10 if count is None else whole_number("count", count, 1, len(vectors))]
    vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    if shape is not None:
        shape = check_shape(shape, vectors.shape[1])
        ax = _tiled(vectors, shape, axes_for(ax))
        set_title(ax, "Components", result.exact)
        return ax
    chosen = _heaviest(np.abs(vectors).max(axis=0), top)
    chosen = chosen[np.argsort(np.abs(vectors[:, chosen]).argmax(axis=0), kind="stable")]
    ax, limit = axes_for(ax, len(chosen)), np.abs(vectors).max() or 1.0
    image = ax.imshow(vectors[:, chosen].T, "RdBu_r", aspect="auto", vmin=-limit, vmax=limit)
    ax.figure.colorbar(image, ax=ax, label="loading")
    ax.set_xticks(range(len(vectors)), range(1, len(vectors) + 1))
    ax.set_xlabel("component")
    name_rows(ax, [result.columns[index] for index in chosen])
    set_title(ax, f"Loadings{_some(len(chosen), vectors.shape[1], 'heaviest')}", result.exact)
    return ax


def _tiled(vectors: Array, shape: tuple[int, int], ax: Any) -> Any:
    across = len(vectors) if len(vectors) <= 5 else max(5, int(np.ceil(len(vectors) ** 0.5)))
    gap = max(1, max(shape) // 14)
    down, pitch = -(-len(vectors) // across), np.add(shape, gap)
    sheet = np.full((down * pitch[0] - gap, across * pitch[1] - gap), np.nan)
    for index, vector in enumerate(vectors):
        y, x = np.divmod(index, across) * pitch
        sheet[y : y + shape[0], x : x + shape[1]] = vector.reshape(shape) / (abs(vector).max() or 1)
        ax.text(x, y, str(index + 1), va="top", fontsize="small")
    ax.imshow(sheet, "RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    ax.set_axis_off()
    return ax


def chosen_columns(
    result: CX | CUR, *, shape: tuple[int, int] | None = None, ax: Any = None
) -> Any:
    """The columns of a CX or CUR in the order chosen, with how much of the data each rebuilds.

    A column's bar is the sum of its squared weights in X. That includes the weight of 1 with which
    it rebuilds itself. With a `shape`, the columns are instead marked on an image, whose shading
    shows how strongly each pixel depends on them.
    """
    check_kind(result, CX, CUR)
    X = (result._cx if isinstance(result, CUR) else result).X
    title = f"Chosen columns: relative error {result.relative_error:.3g}"
    if shape is None:
        ax = axes_for(ax, len(X))
        ax.barh(range(len(X)), np.sum(X**2, axis=1))
        name_rows(ax, result.columns)
        ax.set_xlabel("sum of squared weights")
    else:
        shape, ax = check_shape(shape, X.shape[1]), axes_for(ax)
        ax.imshow(np.linalg.norm(X, axis=0).reshape(shape), "Greys", interpolation="nearest")
        marker = {"boxstyle": "circle,pad=0.15", "facecolor": "gold", "linewidth": 0}
        for place, (y, x) in enumerate(zip(*np.divmod(result.indices, shape[1]), strict=True)):
            ax.text(x, y, str(place + 1), ha="center", va="center", fontsize=8, bbox=marker)
        ax.set(xticks=[], yticks=[])
    set_title(ax, title, result.exact)
    return ax


def coefficients(
    result: Regression,
    target: str | None = None,
    *,
    level: float = 0.95,
    top: int = 30,
    ax: Any = None,
) -> Any:
    """A regression's coefficients, with confidence intervals at this `level`.

    Only the `top` coefficients with the largest absolute t values are drawn. `target` chooses the
    target, if there are several. A coefficient that the data does not determine has no interval.
    A lasso has none at all, and its largest coefficients are drawn.
    """
    check_kind(result, Regression)
    targets = result._targets
    if target is not None and target not in targets:
        raise SketchError(f"target must be one of {targets}, not {target!r}.")
    if not 0 < level < 1:
        raise SketchError(f"level must be between 0 and 1, not {level!r}.")
    index = 0 if target is None else targets.index(target)
    coef, stderr = (np.atleast_2d(values)[index] for values in (result.coef, result.stderr))
    with np.errstate(divide="ignore", invalid="ignore"):
        chosen = np.sort(_heaviest(np.abs(coef if result.lasso else coef / stderr), top))
    if result.lasso and len(chosen) < len(coef) and coef.any():
        chosen = chosen[coef[chosen] != 0]
    widths = None if result.lasso else result._critical_value(level) * stderr[chosen]
    ax = axes_for(ax, len(chosen))
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.errorbar(coef[chosen], range(len(chosen)), xerr=widths, fmt="o", markersize=4, capsize=3)
    name_rows(ax, [result.features[at] for at in chosen])
    ax.set_xlabel(_coefficient_label(result, level))
    some = _some(len(chosen), len(coef), "largest" if result.lasso else "clearest")
    set_title(ax, f"{result._title} of {shortened(targets[index], 32)}{some}", result.exact)
    return ax


def _coefficient_label(result: Regression, level: float) -> str:
    if result.lasso:
        return f"coefficient, at a lasso penalty of {result.lasso:g}"
    unit = {"gaussian": "", "binomial": " (log odds)", "poisson": " (log rate)"}[result.family]
    errors = "" if result.errors == "classical" else f"{result.errors} "
    label = f"coefficient{unit}, with {100 * level:g}% {errors}interval"
    if result.absorbed:
        label += f"\nfixed effects: {shortened(', '.join(result.absorbed), 48)}"
    return label if result.converged else f"{label}\nThe fit did not converge."


def leverage(result: Leverage, data: Any = None, *, top: int = 5, ax: Any = None) -> Any:
    """The leverage of each row of `data`, or of each column. The `top` highest are labelled."""
    check_kind(result, Leverage)
    scores = result.column_scores if data is None else result.score(data)
    ax, shown = axes_for(ax), np.arange(len(scores))
    if len(scores) > _MOST_POINTS:  # All the highest, and an even selection of the rest.
        shown = np.union1d(
            _heaviest(scores, _MOST_POINTS // 10), shown[:: len(shown) // _MOST_POINTS]
        )
    ax.plot(shown, scores[shown], ".", markersize=3, alpha=0.6, rasterized=True)
    for at in _heaviest(scores, top):
        label = shortened(result._columns[at], 20) if data is None else f"{at:,}"
        ax.annotate(
            label,
            (at, scores[at]),
            (3, 2),
            textcoords="offset points",
            fontsize=8,
            parse_math=False,
        )
    ax.set_ylim(0, 1.08 * np.fmax.reduce(scores, initial=0) or 1)
    count_along_x(ax, "column" if data is None else "row")
    ax.set_ylabel("leverage")
    set_title(ax, f"Leverage in {result.rank:,} dimensions", result.exact)
    return ax
