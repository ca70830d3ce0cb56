"""Importing the optional packages."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name or module}, which is not installed. "
            f"Install it with: pip install 'streamsketch[{extra}]'",
            name=error.name,
        ) from None
