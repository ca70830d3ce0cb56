"""A sketch's options, and the checks on arguments and on memory."""

from streamsketch._base.config.checks import (
    TICKS_PER_SECOND,
    checked_time_unit,
    duration,
    is_number,
    non_negative,
    one_of,
    whole_number,
)
from streamsketch._base.config.memory import check_bytes, state_limit
from streamsketch._base.config.options import (
    EXACT_WIDTH,
    MISSING_RULES,
    MOST_COLUMNS,
    OPERATORS,
    SAMPLE_RULES,
    Options,
)
