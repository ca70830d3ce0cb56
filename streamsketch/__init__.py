"""Linear algebra on data that streams past once.

The names in `__all__`, and the modules without a leading underscore, are the public interface.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from streamsketch._errors import DataError, FormatError, MergeError, SketchError, SketchWarning

if _TYPE_CHECKING:
    from streamsketch import finalize
    from streamsketch._columns.long import from_long
    from streamsketch._drivers.csv_source import csv
    from streamsketch._drivers.ingest import ingest
    from streamsketch._drivers.lstsq import LeastSquares, lstsq
    from streamsketch._drivers.matmul import matmul
    from streamsketch._drivers.precompile import precompile
    from streamsketch._drivers.project import project
    from streamsketch._drivers.window import Window
    from streamsketch._sketch import Sketch, load, merge

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "FormatError",
    "LeastSquares",
    "MergeError",
    "Sketch",
    "SketchError",
    "SketchWarning",
    "Window",
    "csv",
    "finalize",
    "from_long",
    "ingest",
    "load",
    "lstsq",
    "matmul",
    "merge",
    "precompile",
    "project",
]

# Loaded on first use, so that `streamsketch --help` does not wait for Numba.
_HOMES = {
    "Sketch": "_sketch",
    "Window": "_drivers.window",
    "csv": "_drivers.csv_source",
    "from_long": "_columns.long",
    "ingest": "_drivers.ingest",
    "load": "_sketch",
    "merge": "_sketch",
    "LeastSquares": "_drivers.lstsq",
    "lstsq": "_drivers.lstsq",
    "matmul": "_drivers.matmul",
    "precompile": "_drivers.precompile",
    "project": "_drivers.project",
}

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("engines", "finalize", "kafka", "plot", "sklearn"):
            return _import_module(f"streamsketch.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'streamsketch' has no attribute {name!r}")
        value = globals()[name] = getattr(_import_module(f"streamsketch.{_HOMES[name]}"), name)
        return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
