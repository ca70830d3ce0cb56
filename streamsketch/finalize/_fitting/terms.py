"""Which columns a regression uses, and the warnings that a poor choice of them earns."""

from collections import Counter

import numpy as np

from streamsketch._base.errors import SketchError, listing, warn
from streamsketch._columns.categories import Categories
from streamsketch._columns.vectors import Vector
from streamsketch._sketch.proxy import Proxy
from streamsketch.finalize._columns import Keys


def targets_and_features(
    proxy: Proxy, target: Keys, features: Keys | None
) -> tuple[list[int], list[int]]:
    targets = proxy.layout.indices(target)
    if not targets:
        raise SketchError("target is empty. Name the column to predict.")
    if features is None:
        used = sorted(set(range(proxy.width)).difference(targets))
    else:
        used = proxy.layout.indices(features)
    if not used:
        raise SketchError("There are no features. Name a column of the sketch besides the target.")
    if both := [proxy.columns[index] for index in sorted(set(targets).intersection(used))]:
        raise SketchError(f"{listing(both)} cannot be both target and feature. Remove it from one.")
    if twice := [proxy.columns[index] for index, count in Counter(used).items() if count > 1]:
        raise SketchError(f"features has {listing(twice)} more than once. Name each column once.")
    return targets, used


def without_baselines(proxy: Proxy, used: list[int], intercept: bool) -> list[int]:
    """A full set of indicators adds up to a constant, and a model can have only one of those."""
    layout, places = proxy.layout, {index: place for place, index in enumerate(used)}
    spans = [
        layout.spans[name]
        for name, encoding in layout.encodings.items()
        if isinstance(encoding, Categories) and encoding.single
    ]
    firsts = [span.start for span in spans if all(index in places for index in span)]
    baselines = set(sorted(firsts, key=places.__getitem__)[0 if intercept else 1 :])
    if len(baselines) == len(used):
        raise SketchError("The features have one level each, as the intercept does. Add another.")
    return [index for index in used if index not in baselines]


def warn_of_dropped_rows(proxy: Proxy, used: list[int]) -> None:
    counts = np.array(proxy.missing_counts)
    counts[used] = 0
    for name, encoding in proxy.layout.encodings.items():
        span = proxy.layout.spans[name]
        if not isinstance(encoding, Vector) and any(index in span for index in used):
            counts[span.start : span.stop] = 0
    if proxy.n_dropped and counts.any():
        names = [proxy.columns[index] for index in np.flatnonzero(counts)]
        warn(
            f"Up to {min(proxy.n_dropped, int(counts.sum())):,} rows were dropped for missing "
            f"values in {listing(names)}, which this regression does not use. To keep those rows, "
            "sketch only the target and the features, with columns=[...]."
        )


def warn_of_collinear(collinear: list[str], n_features: int, rank: int) -> None:
    if collinear:
        warn(
            f"The {n_features:,} features have rank {rank:,}. Collinear or constant: "
            f"{listing(collinear, 10)}. Their coefficients are the solution of least norm, and "
            "have no standard errors. Leave some of them out, or set ridge."
        )
