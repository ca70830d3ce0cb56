"""What the pictures share."""

from collections.abc import Sequence
from typing import Any

from streamsketch._base.display import shortened
from streamsketch._base.errors import SketchError
from streamsketch._base.extras import require


def axes_for(ax: Any, n_labels: int = 0) -> Any:
    """`ax`, or new axes tall enough for this many labelled rows."""
    if ax is not None:
        return ax
    size = 6.4, max(3.0, 1.2 + 0.22 * n_labels) if n_labels else 4.2
    return require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]


def check_kind(result: Any, *kinds: type) -> None:
    if not isinstance(result, kinds):
        calls = " or ".join(f"finalize.{kind.__name__.lower()}" for kind in kinds)
        raise SketchError(f"This draws the result of {calls}, not a {type(result).__name__}.")


def set_title(ax: Any, title: str, exact: bool) -> None:
    ax.set_title(title + ("" if exact else " (approximate)"), parse_math=False)


def name_rows(ax: Any, names: Sequence[str]) -> None:
    """Label the y axis from the top. A dollar sign in a name stays a dollar sign."""
    labels = [shortened(name, 32) for name in names]
    ax.set_yticks(range(len(names)), labels, parse_math=False, usetex=False)
    ax.set_ylim(len(names) - 0.5, -0.5)


def count_along_x(ax: Any, label: str) -> None:
    ax.set_xlabel(label)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)


def check_shape(shape: Any, width: int) -> tuple[int, int]:
    try:
        height, breadth = map(int, shape)
    except (TypeError, ValueError):
        height = breadth = 0
    if height < 1 or height * breadth != width:
        raise SketchError(f"shape must be (height, width) with {width:,} in all, not {shape!r}.")
    return height, breadth
