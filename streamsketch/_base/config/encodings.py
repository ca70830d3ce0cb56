"""The options that give a value for each of some columns: `categories`, `hashed` and `sparse`."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Set
from numbers import Integral
from typing import Any, TypeAlias

from streamsketch._base.config.checks import as_list
from streamsketch._base.errors import SketchError, listing

Key: TypeAlias = str | int
Level: TypeAlias = str | int | bool

EXAMPLES = {
    "categories": '{"carrier": ["AA", "UA"]}',
    "hashed": '{"words": 16384}',
    "sparse": '{"v": 100_000}',
}


def by_column(option: str, value: Any, check: Callable[[str, Any], Any]) -> Any:
    """Sorted (column, checked value) pairs, which JSON keeps as they are; or None."""
    if value is None:
        return None
    pairs = {}
    for item in value.items() if isinstance(value, Mapping) else as_list(value):
        key, given = item if isinstance(item, tuple | list) and len(item) == 2 else (item, None)
        is_key = isinstance(key, str | Integral) and not isinstance(key, bool)
        if not is_key or (given is None and option != "categories"):
            raise SketchError(f"{option} takes a dict such as {EXAMPLES[option]}, not {value!r}.")
        key = str(key) if isinstance(key, str) else int(key)
        pairs[key] = None if given is None else check(f"{option}[{key!r}]", given)
    return tuple(sorted(pairs.items(), key=lambda pair: str(pair[0]))) or None


def checked_levels(name: str, given: Any) -> tuple[Level, ...]:
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise SketchError(f"{name} must be a list of levels, not {given!r}.")
    levels = [_level(name, level) for level in given]
    if not levels:
        raise SketchError(f"{name} is empty. List at least one level.")
    if twice := [level for level, count in Counter(map(str, levels)).items() if count > 1]:
        raise SketchError(f"{name} has {listing(twice)} more than once. List each level once.")
    # A set's order differs from one process to the next.
    return tuple(
        sorted(levels, key=lambda x: (str(type(x)), x)) if isinstance(given, Set) else levels
    )


def _level(name: str, level: Any) -> Level:
    for unwrap in ("as_py", "item"):
        level = getattr(level, unwrap)() if hasattr(level, unwrap) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    if not isinstance(level, str | int):
        raise SketchError(f"{name} takes text, whole numbers or booleans, not {level!r}.")
    return level
