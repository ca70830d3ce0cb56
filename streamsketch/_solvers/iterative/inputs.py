"""Reading `lstsq`'s A and b, and refusing what has no answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
from scipy import sparse

from streamsketch._base.config import Options
from streamsketch._base.errors import DataError, listing
from streamsketch._base.types import Array
from streamsketch._columns.matching import Matcher
from streamsketch._columns.selection import infer_layout
from streamsketch._linalg.dense import Dense
from streamsketch._solvers.iterative.tall import DenseTall, SparseTall, Tall
from streamsketch._sources.batches import Batch, Matrix, batches


@dataclass(frozen=True)
class Operand:
    """A, or Aᵀ if A is `wide`."""

    tall: Tall
    wide: bool
    names: Sequence[str] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.tall.shape[::-1] if self.wide else self.tall.shape

    def refuse_numbers(self) -> NoReturn:
        """Say why the sketch is not finite."""
        if (missing := self.tall.first_missing()) is None:
            raise DataError("A's numbers are so large that their sums overflow. Scale A down.")
        row, column = missing[::-1] if self.wide else missing
        raise _missing_error("A", row, self.names[column] if self.names else column)


def read_matrix(A: Any) -> Operand:
    if sparse.issparse(A):
        if A.dtype.kind not in "biuf":
            raise DataError(f"A must hold real numbers, not {A.dtype}. Convert it first.")
        wide = _is_wide(A.shape)
        return Operand(SparseTall(A.T if wide else A), wide)
    if isinstance(A, np.ndarray) and not A.dtype.names:
        _is_wide(A.shape)
    found = _batches("A", A)
    if len(found) == 1 and isinstance(only := found[0], Matrix):
        wide = _is_wide(only.values.shape)
        return Operand(DenseTall.of(only.values.T if wide else only.values), wide, only.names)
    pieces, names = _read_table("A", found)
    tall = DenseTall(pieces)
    wide = _is_wide(tall.shape)
    return Operand(DenseTall([Dense.stack(pieces).T]) if wide else tall, wide, names)


def read_targets(b: Any, n_rows: int) -> tuple[Array, bool]:
    """A float64 copy with a row for each right-hand side, and whether b is a single vector."""
    if sparse.issparse(b):
        b = b.toarray()
    elif isinstance(b, list | tuple) and all(np.isscalar(item) or item is None for item in b):
        b = np.array(b)
    single = isinstance(b, pa.Array | pa.ChunkedArray) or len(getattr(b, "shape", ())) == 1
    if single and not isinstance(b, np.ndarray):
        b = b.to_frame() if hasattr(b, "to_frame") else pa.table({"b": b})
    elif single:
        b = b if b.dtype.names else b[:, None]
    values = Dense.stack(_read_table("b", _batches("b", b))[0]).T.to_array()
    if values.shape[1] != n_rows:
        raise DataError(
            f"A has {n_rows:,} rows, but b has {values.shape[1]:,}. "
            "Give b one row for each row of A, and a column for each right-hand side."
        )
    if not np.isfinite(values).all():
        raise _missing_error("b", *np.argwhere(~np.isfinite(values.T))[0].tolist())
    return values, single and len(values) == 1


def _is_wide(shape: tuple[int, ...]) -> bool:
    if len(shape) != 2 or 0 in shape:
        raise DataError(
            f"A must be 2-D, with at least one row and one column, and it has shape {shape}. "
            "For a single column, pass A.reshape(-1, 1)."
        )
    return shape[0] < shape[1]


def _batches(name: str, data: Any) -> list[Batch]:
    try:
        found = [batch for batch in batches(data) if len(batch)]
    except DataError as error:
        raise DataError(f"{name} cannot be read. {error}") from None
    if not found:
        raise DataError(f"{name} has no rows. Pass at least one.")
    return found


def _read_table(name: str, found: list[Batch]) -> tuple[list[Dense], Sequence[str]]:
    layout = infer_layout(found[0], Options(), name)
    if layout.ignored:
        # Leaving them out would shift the entries of x against the columns.
        raise DataError(
            f"{name} has columns that hold no numbers: {listing(layout.ignored)}. "
            "Convert them, or select the others."
        )
    matcher = Matcher(layout, "error")
    blocks = (matcher.read(batch, name) for batch in found)
    return [b if isinstance(b, Dense) else Dense.of(b.to_array()) for b in blocks], layout.columns


def _missing_error(name: str, row: int, column: str | int) -> DataError:
    return DataError(
        f"{name} is null, NaN or infinite in row {row:,}, column {column!r}. "
        "Fill it in, or drop that row from both A and b."
    )
