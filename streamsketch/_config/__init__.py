"""A sketch's options, and the sizes that they resolve to."""

from streamsketch._config.checks import duration, is_number, non_negative, one_of, whole_number
from streamsketch._config.memory import check_bytes, state_limit
from streamsketch._config.options import (
    MISSING_RULES,
    MOST_COLUMNS,
    OPERATORS,
    SAMPLE_RULES,
    Options,
)
from streamsketch._config.plan import EXACT_WIDTH, Plan, check_names_fit, fewer_columns

__all__ = [
    "EXACT_WIDTH",
    "MISSING_RULES",
    "MOST_COLUMNS",
    "OPERATORS",
    "SAMPLE_RULES",
    "Options",
    "Plan",
    "check_bytes",
    "check_names_fit",
    "duration",
    "fewer_columns",
    "is_number",
    "non_negative",
    "one_of",
    "state_limit",
    "whole_number",
]
