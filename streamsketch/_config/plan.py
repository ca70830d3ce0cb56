"""The sizes that options resolve to."""

from dataclasses import dataclass
from typing import Any

from streamsketch._config.checks import whole_number
from streamsketch._config.memory import check_bytes
from streamsketch._config.options import ADAPTIVE_WIDTH, Options
from streamsketch._encoding_options import EXAMPLES

# A column's name, with its entries in the tables that find it.
_NAME_BYTES = 200

# These constants decide what a stored state means, so they are part of the file format.
EXACT_WIDTH = 256
_ADAPTIVE_SHORT_ROWS = 128
_EMBEDDING_ROWS = 4096
_EMBEDDING_NUMBERS = 2**25


@dataclass(frozen=True)
class Plan:
    """The options resolved for one width. Stored, so that defaults never move under a file."""

    rank: int
    exact: bool
    range_size: int
    embedding_size: int
    # With fewer rows than this, the sketch holds the rows themselves.
    short_rows: int
    # If so, Ω has `range_size` columns and is learnt, and B has twice as many rows.
    adaptive: bool = False

    @classmethod
    def resolve(cls, options: Options, width: int) -> "Plan":
        rank = min(options.rank, width)
        adaptive = options.is_adaptive(width)
        # Very wide data, such as text, has a flat spectrum, and needs more spare directions.
        spare = max(12, rank + 8) if width > ADAPTIVE_WIDTH else max(24 - rank, 4, rank // 5)
        learnt = options.range_size or rank + spare
        # An adaptive part with as many rows as the data has columns would save nothing.
        narrow = width <= (2 * learnt if adaptive else EXACT_WIDTH)
        if options.exact or (options.exact is None and narrow):
            plan = cls(rank, True, 0, 0, 0)
        elif adaptive:
            short_rows = max(2 * learnt, _ADAPTIVE_SHORT_ROWS) if options.exact is None else 0
            plan = cls(rank, False, min(learnt, width), 0, short_rows, True)
        else:
            range_size, embedding_size = options.range_size, options.embedding_size
            if range_size is None:
                range_size = min(2 * rank + 8, width + 8)
            if embedding_size is None:
                embedding_size = _default_embedding_size(rank, width)
            short_rows = range_size + embedding_size if options.exact is None else 0
            plan = cls(rank, False, range_size, embedding_size, short_rows)
        plan.check_fits(width, options)
        return plan

    @classmethod
    def restored(cls, saved: dict[str, Any], width: int) -> "Plan":
        plan = cls(**saved)
        for name in ("range_size", "embedding_size", "short_rows"):
            whole_number(name, getattr(plan, name), 0, 0 if plan.exact else 2**31)
        whole_number("rank", plan.rank, 1, width)
        if plan.adaptive and (plan.embedding_size or not 0 < plan.range_size <= width):
            raise ValueError("its adaptive part has impossible sizes")
        plan.check_fits(width, Options())
        return plan

    def state_bytes(self, width: int) -> int:
        rows = width if self.exact else self.range_size + self.embedding_size
        rows += self.range_size * self.adaptive
        return 8 * (rows + 8) * (width + self.range_size)

    def check_fits(self, width: int, options: Options) -> None:
        """Refuse a state that cannot fit, before anything is allocated."""
        sizes = ("embedding_size", "range_size")
        given = " or ".join(name for name in sizes if getattr(options, name)) or "rank"
        needs = {
            "Leave out exact=True" if self.exact else f"Lower {given}": self.state_bytes(width),
            "Lower sample_size": 8 * options.sample_size * (width + 8),
            "Lower entry_size": 32 * options.entry_size,
        }
        fix = f"{max(needs, key=needs.__getitem__)}, or {fewer_columns(options)}"
        check_bytes(f"A sketch of {width:,} columns with these options", sum(needs.values()), fix)


def fewer_columns(options: Options) -> str:
    encoded = " or ".join(name for name in EXAMPLES if getattr(options, name))
    return f"make fewer columns with {encoded}" if encoded else "pick fewer columns"


def check_names_fit(width: int) -> None:
    fix = "Pick fewer with columns or exclude, or lower the sizes in hashed or sparse"
    check_bytes(f"Naming {width:,} columns", _NAME_BYTES * width, fix)


def _default_embedding_size(rank: int, width: int) -> int:
    # Twice the width lets a regression use every column; the cap keeps wide states affordable.
    wanted = max(_EMBEDDING_ROWS, 128 * rank, 2 * width)
    return min(wanted, max(_EMBEDDING_NUMBERS // width, 16 * rank, 256))
