"""Modules that have gone, but that pickles written by earlier releases still name."""

import sys
from types import ModuleType
from typing import Any

_DRIVERS = ("csv_source", "ingest", "lstsq", "matmul", "precompile", "project", "window")
_GONE = ("_holder", "_drivers", *(f"_drivers.{name}" for name in _DRIVERS))


def public_name(name: str) -> Any:
    """A module's `__getattr__`: all that pickles name in those modules is public."""
    package, name = sys.modules["streamsketch"], {"Holder": "Sketch"}.get(name, name)
    if name not in package.__all__:
        raise AttributeError(name)
    return getattr(package, name)


def register() -> None:
    for name in _GONE:
        module = sys.modules[f"streamsketch.{name}"] = ModuleType(f"streamsketch.{name}")
        module.__getattr__ = public_name  # type: ignore[method-assign]
