"""`ColumnSelector`."""

from typing import Any

import numpy as np
from sklearn.feature_selection import SelectorMixin

from streamsketch import finalize
from streamsketch._base.config import whole_number
from streamsketch._base.types import Array
from streamsketch.sklearn._base import Fitted, SketchEstimator


class ColumnSelector(SelectorMixin, SketchEstimator):
    """Keep the features from which the others can best be rebuilt, by `finalize.cx`.

    Parameters
    ----------
    n_columns
        How many to keep, or all if there are fewer.
    method, center
        As in `finalize.cx`.
    adaptive
        As in `streamsketch.Sketch`.
    random_state
        Estimators that will merge need the same integer, or None.

    Attributes
    ----------
    indices_
        The features kept, best first. `transform` gives them in their original order.
    components_
        The weights X with A ≈ A[:, indices_] @ X.
    relative_error_
        The share of the data's Frobenius norm that this misses.
    sketch_
        The `Sketch`, for other questions.

    Examples
    --------
    >>> from streamsketch.sklearn import ColumnSelector
    >>> ColumnSelector(2).fit([[1, 2, 0], [2, 4, 0], [0, 0, 1]]).get_support()
    array([ True, False,  True])
    """

    __module__ = "streamsketch.sklearn"

    indices_ = Fitted()
    components_ = Fitted()
    relative_error_ = Fitted()

    def __init__(
        self,
        n_columns: int = 10,
        *,
        method: Any = "greedy",
        center: bool = False,
        adaptive: bool | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_columns, self.method, self.center = n_columns, method, center
        self.adaptive, self.random_state = adaptive, random_state

    def _options(self, width: int) -> dict[str, Any]:
        return {"rank": whole_number("n_columns", self.n_columns, 1), "adaptive": self.adaptive}

    def _finalize(self) -> dict[str, Any]:
        count = min(self.n_columns, self.n_features_in_)
        cx = finalize.cx(self.sketch_, count, method=self.method, center=self.center)
        return {"indices_": cx.indices, "components_": cx.X, "relative_error_": cx.relative_error}

    def _get_support_mask(self) -> Array:
        indices = self.indices_
        return np.isin(np.arange(self.n_features_in_), indices)
