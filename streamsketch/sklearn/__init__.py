"""scikit-learn estimators that learn from batches, and merge. They need the extra `sklearn`."""

from streamsketch._base.extras import require as _require

_require("sklearn", "sklearn")

from streamsketch.sklearn._decomposition import SketchPCA, SketchSVD  # noqa: E402
from streamsketch.sklearn._regressor import SketchRegressor  # noqa: E402
from streamsketch.sklearn._selector import ColumnSelector  # noqa: E402

__all__ = ["ColumnSelector", "SketchPCA", "SketchRegressor", "SketchSVD"]
