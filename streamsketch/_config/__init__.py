"""A sketch's options, and the sizes that they resolve to."""

from streamsketch._config.checks import duration, is_number, non_negative, one_of, whole_number
from streamsketch._config.memory import state_limit
from streamsketch._config.options import (
    MISSING_RULES,
    MOST_COLUMNS,
    OPERATORS,
    SAMPLE_RULES,
    Options,
)
from streamsketch._config.plan import Plan, check_names_fit, fewer_columns

__all__ = [
    "MISSING_RULES",
    "MOST_COLUMNS",
    "OPERATORS",
    "SAMPLE_RULES",
    "Options",
    "Plan",
    "check_names_fit",
    "duration",
    "fewer_columns",
    "is_number",
    "non_negative",
    "one_of",
    "state_limit",
    "whole_number",
]
