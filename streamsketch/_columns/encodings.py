"""Input columns that become several columns of A."""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

import pyarrow as pa

from streamsketch._linalg.sparse import Block


class Place(NamedTuple):
    """Where a column came from, for messages."""

    column: str
    where: str = ""
    first_row: int = 0

    def row(self, index: int) -> str:
        return f"row {self.first_row + index:,}" + (f" of {self.where}" if self.where else "")

    def __str__(self) -> str:
        return f"Column {self.column!r}" + (f" of {self.where}" if self.where else "")


class MissingRule(NamedTuple):
    missing: str
    # Where one NaN can stand for a whole null row: a column that the reader will look at.
    column: int = 0


@dataclass(frozen=True)
class Encoding:
    """A fixed way to turn one Arrow column into `width` numbers a row."""

    # The name in sketch files.
    KIND: ClassVar[str]

    @property
    def width(self) -> int:
        raise NotImplementedError

    def names(self, column: str) -> list[str]:
        raise NotImplementedError

    def read(self, column: pa.Array, place: Place, rule: MissingRule) -> Block:
        """The numbers, with NaN for missing values. `column` may have Arrow's null type."""
        raise NotImplementedError

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.KIND, **asdict(self)}
