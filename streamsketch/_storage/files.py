"""Sketches and windows as bytes, files and folders of files."""

import dataclasses
import os
from typing import Any

import pyarrow as pa

from streamsketch._config import whole_number
from streamsketch._errors import FormatError, MergeError
from streamsketch._state import State
from streamsketch._storage import container, states
from streamsketch._types import Array
from streamsketch._window_state import Held, WindowState, joined

FORMAT_VERSION = 1
SUFFIX = ".sketch"
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError, OSError,
              RecursionError, pa.ArrowException)  # fmt: skip


def encode(held: Held) -> memoryview:
    """The file for a settled state."""
    arrays: dict[str, Array] = {}
    if isinstance(held, State):
        header = states.described(held) | states.contents(held, arrays)
    else:
        frame = State(held.options, held.ledger, held.design, n_replayed=held.n_replayed)
        window = {name: getattr(held, name) for name in ("span", "step", "time", "n_late")}
        steps = {i: states.contents(state, arrays, f"{i}/") for i, state in held.steps.items()}
        header = states.described(frame) | states.contents(frame, arrays)
        header["window"] = window | {"steps": steps}
    return container.pack({"format_version": FORMAT_VERSION} | header, arrays)


def _window_of(frame: State, saved: dict[str, Any], arrays: dict[str, Array]) -> WindowState:
    window = dataclasses.replace(
        WindowState.checked(saved["span"], saved["step"], frame.options),
        ledger=frame.ledger,
        design=frame.design,
        n_late=whole_number("n_late", saved["n_late"], 0),
        n_replayed=frame.n_replayed,
    )
    if saved["time"] is not None:
        window.advance(states.finite("time", saved["time"]))
    for index, contents in saved["steps"].items():
        if window.time is None or not window.first_step <= int(index) <= window.step_of(
            window.time
        ):
            raise ValueError("a step lies outside its window")
        window.steps[int(index)] = states.filled(window.blank(), contents, arrays, f"{index}/")
    return window


def decode(data: bytes | bytearray | memoryview, what: str = "The data") -> Held:
    try:
        header, arrays = container.unpack(memoryview(data).cast("B"), what)
        version = whole_number("format_version", header["format_version"], 1)
        if version > FORMAT_VERSION:
            raise FormatError(
                f"{what} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade streamsketch."
            )
        state = states.filled(states.blank(header), header, arrays)
        return _window_of(state, header["window"], arrays) if "window" in header else state
    except FormatError:
        raise
    except _MALFORMED as error:
        raise FormatError(
            f"{what} is not a sketch that this release can open: {str(error).rstrip('.')}. "
            "If a newer release wrote it, upgrade streamsketch."
        ) from error


def read(path: str | os.PathLike[str]) -> Held:
    """A file, or the sum of the files in a folder."""
    if os.path.isdir(path):
        return _read_folder(os.fspath(path))
    with open(path, "rb") as file:
        start = file.read(2048)
        # A large data file given by mistake is refused without being read.
        rest = file.read() if start.startswith(b"ARROW1") else b""
    return decode(start + rest, os.fspath(path))


def saved_files(folder: str | os.PathLike[str]) -> list[str]:
    names = (name for name in os.listdir(folder) if name.endswith(SUFFIX) and name[0] != ".")
    return [os.path.join(folder, name) for name in sorted(names)]


def _read_folder(folder: str) -> Held:
    if not (paths := saved_files(folder)):
        raise FormatError(f"The folder {folder} holds no *{SUFFIX} file. Use ingest for data.")
    total = read(paths[0])
    for path in paths[1:]:
        try:
            total = joined(total, read(path))
        except MergeError as error:
            raise MergeError(f"Cannot merge {path} into the files before it. {error}") from None
    return total
