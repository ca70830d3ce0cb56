"""The limit that memory sets on a state."""

import os

from streamsketch._base.errors import SketchError


def check_bytes(what: str, needed: int, fix: str, *, allowance: int = 1) -> None:
    if needed > (available := allowance * state_limit()):
        raise SketchError(
            f"{what} needs {needed / 2**30:,.1f} GiB, and the limit on this machine is "
            f"{available / 2**30:,.1f} GiB. {fix}."
        )


def state_limit() -> int:
    """The largest state allowed: a quarter of memory, since updates and answers need copies."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 4
    except (AttributeError, ValueError, OSError):
        return 2**32
