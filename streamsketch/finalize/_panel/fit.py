"""Least squares with fixed effects and clustered errors, from the cells' sketches.

An effect is constant in a cell, so it changes only the cell's mean. By the Frisch-Waugh-Lovell
theorem, the fit is that of the rows within the cells, together with a row for each cell's mean
net of the effects. Degrees of freedom are counted as fixest and pyfixest count them by default.
"""

from typing import Any

import numpy as np

from streamsketch._base.config.checks import as_list
from streamsketch._base.errors import SketchError, listing, warn
from streamsketch._base.threads import serial_blas
from streamsketch._base.types import Array
from streamsketch._linalg.basis import squares
from streamsketch._sketch.cells import Cells
from streamsketch._sketch.proxy import Proxy
from streamsketch.finalize import _columns
from streamsketch.finalize._fitting.inverse import invert
from streamsketch.finalize._fitting.model import Regression
from streamsketch.finalize._panel import clusters
from streamsketch.finalize._panel.demeaning import Demeaner
from streamsketch.finalize._panel.effects import FixedEffects
from streamsketch.finalize._panel.levels import Levels, without_singletons
from streamsketch.finalize._panel.panel import Panel, sizes, with_means
from streamsketch.parts._cancellation import warn_of_loss


def fit_panel(
    cells: Cells,
    proxy: Proxy,
    used: list[int],
    targets: list[int],
    *,
    single: bool,
    absorb: Any,
    cluster: Any,
    intercept: bool,
    frequency: bool,
) -> Regression:
    """Regress the columns `targets` on `used`. `proxy` is that of all the cells' rows."""
    absorb, cluster = _named("absorb", absorb, cells.by), _named("cluster", cluster, cells.by)
    if len(cluster) > 2:
        raise SketchError(f"cluster takes one key or two, not {len(cluster)}. Name fewer.")
    count, weight = sizes(cells)
    keys = {name: Levels.of(cells.keys[name]) for name in absorb + cluster}
    kept, n_singletons = _kept(
        keys, absorb, (count == 1) & ((weight <= 1) | (not frequency)), weight
    )
    keys = {name: key.only(kept) for name, key in keys.items()}
    absorbed, clustered = [keys[name] for name in absorb], [keys[name] for name in cluster]
    n_clusters = tuple(map(len, clustered))
    for name, size in zip(cluster, n_clusters, strict=True):
        clusters.check_count(name, size)
    n_rows, weight = int(count[kept].sum()), weight[kept]
    n = float(weight.sum()) if frequency else n_rows
    p, names = len(used), [proxy.columns[index] for index in used + targets]
    center, intercept = intercept or bool(absorb), intercept and not absorb
    noise = _columns.noise(proxy, used + targets, center=center)

    with serial_blas():
        panel = Panel(cells, used + targets, kept, proxy.moments.mean * center)
        within, means = panel.split()
        origin = panel.origin[panel.columns] + (_centred(means, weight) if center else 0)
        total = squares(within) + np.einsum("g,gj,gj->j", weight, means, means)
        effects, converged = _demeaned(means, absorbed, weight, within, noise, names)
        factor = with_means(within, means, weight)
        is_flat = np.sqrt(squares(factor)) <= noise
        factor[:, is_flat] = 0
        precision = _precision(proxy, used + targets, squares(factor))
        inverse = invert(factor[:, :p], noise[:p])
        inner = inverse.left.T @ factor[:, p:]
        coef, unexplained = inverse.right @ inner, squares(factor[:, p:] - inverse.left @ inner)
        # Each column combines the features and targets into one target's residual.
        residuals = np.vstack([-coef, np.eye(len(targets))])

        # The keys share one constant, and so does the intercept.
        dof = max(n - inverse.rank - center - sum(len(key) - 1 for key in absorbed), 0)
        sigma = np.sqrt(unexplained / (dof or np.nan))
        if cluster and dof:
            variance = np.empty((p + 1, len(targets)))
            for at, residual in enumerate(residuals.T):
                moves = clusters.influences(panel, means, weight, residual, inverse.right)
                moves[:, p] = moves[:, p] / weight.sum() - moves[:, :p] @ origin[:p]
                variance[:, at] = clusters.variances(moves, clustered)
            # An effect within one cluster costs nothing: the clusters' own count allows for it.
            nested = sum(len(key) - 1 for key in absorbed if any(map(key.is_nested_in, clustered)))
            variance *= (n - 1) / (dof + nested) * min(n_clusters) / (min(n_clusters) - 1)
        else:
            unit = squares(np.vstack([inverse.right, origin[:p] @ inverse.right]).T)
            unit[p] += 1 / weight.sum()
            variance = np.outer(unit, sigma**2)

    variance[:p][inverse.collinear] = np.nan
    if not (intercept and inverse.determines(origin[:p], weight.sum() ** -0.5)):
        variance[p] = np.nan
    _warn_of_rank(names[:p], is_flat[:p] & bool(absorb), inverse.collinear, absorb)
    if not dof:
        warn(
            f"Too few rows ({n:,.0f}) for the features and fixed effects, so there are no "
            "standard errors. Add rows, or name fewer features or keys."
        )
    constant = origin @ residuals
    stderr = _standard_errors(variance, [*names[:p], "(Intercept)"])
    with np.errstate(divide="ignore", invalid="ignore"):
        r2 = np.where(total[p:] > noise[p:] ** 2, 1 - unexplained / total[p:], np.nan)
        within_r2 = 1 - unexplained / squares(factor[:, p:])
    fitted = [of_key @ residuals for of_key in effects]
    return Regression._of(
        names[p] if single else tuple(names[p:]),
        names[:p],
        np.vstack([coef, constant if intercept else np.zeros(len(targets))]),
        stderr,
        reader=proxy.reader(used),
        has_intercept=intercept,
        dof=dof,
        test_dof=min(n_clusters) - 1 if cluster else dof,
        r2=r2,
        residual_norm=np.sqrt(unexplained),
        sigma=sigma,
        effects=FixedEffects.fitted(absorb, absorbed, fitted, constant) if absorb else None,
        n_rows=n_rows,
        rank=inverse.rank,
        precision=precision,
        errors="clustered" if cluster else "classical",
        cluster=_one_or_all(cluster),
        n_clusters=_one_or_all(n_clusters),
        absorbed=absorb,
        n_levels=tuple(map(len, absorbed)),
        n_singletons=n_singletons,
        within_r2=within_r2 if absorb else None,
        converged=converged,
        total_frequency=n if frequency else None,
    )


def _precision(proxy: Proxy, columns: list[int], left: Array) -> float:
    """The rounding of removed rows counts against the squares `left` by the effects."""
    if (error := proxy.moments.error) is None:
        return proxy.precision
    loss = error[columns] / np.where(left > 0, left, np.inf)
    warn_of_loss(loss, [proxy.columns[index] for index in columns])
    return min(max(proxy.precision, float(loss.max())), 1.0)


def _named(option: str, given: Any, by: Any) -> tuple[str, ...]:
    names, keys = as_list(() if given is None else given), as_list(by)
    for name in names:
        if not isinstance(name, str) or name not in keys:
            raise SketchError(
                f"{option} names {name!r}, but the groups are by {listing(keys)}. Name one of "
                "those, or ingest again with it in by=[...]."
            )
        if names.count(name) > 1:
            raise SketchError(f"{option} has {name!r} more than once. Name each key once.")
    return tuple(names)


def _one_or_all(values: tuple[Any, ...]) -> Any:
    return values[0] if len(values) == 1 else values or None


def _kept(
    keys: dict[str, Levels], absorb: tuple[str, ...], is_single: Array, weight: Array
) -> tuple[Array, int]:
    """A flag for each cell that enters the fit, and the number of singletons."""
    kept = has_weight = weight > 0
    if absorb:
        kept = without_singletons([keys[name] for name in absorb], has_weight, is_single)
    if not kept.any():
        raise SketchError(
            f"The effects of {listing(absorb)} fit every row exactly, so no row is left for the "
            "features. Absorb keys whose values have several rows each."
        )
    return kept, int(has_weight.sum() - kept.sum())


def _centred(means: Array, weight: Array) -> Array:
    """Subtract the mean of all rows in place, and return it."""
    origin = np.zeros(means.shape[1])
    # The second time takes out the rounding of a large mean.
    for _ in range(2):
        step = weight @ means / weight.sum()
        means -= step
        origin += step
    return origin


def _demeaned(
    means: Array, keys: list[Levels], weight: Array, within: Array, noise: Array, names: list[str]
) -> tuple[list[Array], bool]:
    """Subtract the effects in place. Return each key's, a row a level, and if all converged."""
    if not keys:
        return [], True
    demeaner, norms = Demeaner(keys, weight), np.sqrt(squares(within))
    effects, unsettled = [np.empty((len(key), len(names))) for key in keys], []
    for at, name in enumerate(names):
        found, converged = demeaner.demean(means[:, at], norms[at], noise[at])
        for of_key, column in zip(effects, found, strict=True):
            of_key[:, at] = column
        unsettled += [] if converged else [name]
    if unsettled:
        warn(
            f"The fixed effects of {listing(unsettled)} did not converge, so the coefficients and "
            "errors may be wrong. Few rows connect the keys' values. Absorb fewer keys, or make a "
            "key with few values a categorical feature."
        )
    return effects, not unsettled


def _standard_errors(variance: Array, terms: list[str]) -> Array:
    if (negative := variance < 0).any():
        warn(
            "Clustering on two keys gives a negative variance, and so no standard error, for "
            f"{listing([terms[at] for at in np.flatnonzero(negative.any(axis=1))])}. This happens "
            "when a key has few values. Cluster on one key."
        )
    return np.sqrt(np.where(negative, np.nan, variance))


def _warn_of_rank(
    names: list[str], is_absorbed: Array, is_collinear: Array, absorb: tuple[str, ...]
) -> None:
    if absorbed := [names[at] for at in np.flatnonzero(is_absorbed)]:
        warn(
            f"The fixed effects of {listing(absorb)} absorb {listing(absorbed, 10)}. Such a "
            "feature gets a coefficient of 0 and no standard error, and the others are as without "
            "it. Leave it out, or absorb fewer keys."
        )
    if collinear := [names[at] for at in np.flatnonzero(is_collinear & ~is_absorbed)]:
        warn(
            f"Collinear or constant{', given the fixed effects' * bool(absorb)}: "
            f"{listing(collinear, 10)}. Their coefficients are the solution of least norm, and "
            "have no standard errors. Leave some of them out."
        )
