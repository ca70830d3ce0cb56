"""Sketches, windows and groups as bytes, files and folders of files."""

import os
from typing import Any

from streamsketch._base.config import whole_number
from streamsketch._base.config.registry import PARTS, unregistered
from streamsketch._base.errors import FormatError, MergeError
from streamsketch._base.types import Array
from streamsketch._sketch.groups.state import GroupsState
from streamsketch._sketch.state.base import BaseState
from streamsketch._sketch.state.state import State
from streamsketch._sketch.state.window import WindowState
from streamsketch._sketch.storage import container, groups, states

FORMAT_VERSION = 1
SUFFIX = ".sketch"


def encode(held: BaseState) -> memoryview:
    """The file for a flushed state."""
    return container.pack(*_contents(held))


def write(path: str | os.PathLike[str], held: BaseState, temporary: str | None = None) -> None:
    """Save a flushed state atomically, without a second copy of it in memory."""
    container.save(path, *_contents(held), temporary)


def _contents(held: BaseState) -> tuple[dict[str, Any], dict[str, Array]]:
    arrays: dict[str, Array] = {}
    if isinstance(held, GroupsState):
        return {"format_version": FORMAT_VERSION} | groups.described(held, arrays), arrays
    frame = held if isinstance(held, State) else State(held.options, spec=held.spec)
    header = states.described(held) | states.contents(frame, arrays)
    if isinstance(held, WindowState):
        steps = {i: states.contents(state, arrays, f"{i}/") for i, state in held.states.items()}
        progress = {"time": held.time, "n_late": held.n_late}
        header["window"] = held.settings() | progress | {"steps": steps}
    return {"format_version": FORMAT_VERSION} | header, arrays


def _window_of(frame: State, saved: dict[str, Any], arrays: dict[str, Array]) -> WindowState:
    window = WindowState.checked(saved["span"], saved["step"], frame.options)
    window.ledger, window.spec, window.n_replayed = frame.ledger, frame.spec, frame.n_replayed
    window.n_late = whole_number("n_late", saved["n_late"], 0)
    if saved["time"] is not None:
        window.advance(states.finite("time", saved["time"]))
    for index, contents in saved["steps"].items():
        end = window.time
        if end is None or not window.first_step <= int(index) <= window.step_of(end):
            raise ValueError("a step lies outside its window")
        window.states[int(index)] = states.filled(window.blank(), contents, arrays, f"{index}/")
    return window


def decode(data: bytes | bytearray | memoryview, what: str = "The data") -> BaseState:
    with container.malformed_as_error(what, "sketch"):
        header, arrays = container.unpack(memoryview(data).cast("B"), what)
        if "result" in header:
            raise FormatError(
                f"{what} holds a result, not a sketch. Open it with streamsketch.finalize.load, or "
                "apply it with the command `streamsketch transform`."
            )
        version = whole_number("format_version", header["format_version"], 1)
        container.check_version(what, version, FORMAT_VERSION)
        for name in header["options"].get("parts", ()):
            if name not in PARTS:
                raise FormatError(f"{what} holds a part of a user's own. {unregistered(name)}")
        if "groups" in header:
            return groups.restored(header, arrays)
        state = states.filled(states.blank(header), header, arrays)
        return _window_of(state, header["window"], arrays) if "window" in header else state


def read(path: str | os.PathLike[str]) -> BaseState:
    """A file, or the sum of the files in a folder."""
    if os.path.isdir(path):
        return _read_folder(os.fspath(path))
    return decode(container.contents_of(path), os.fspath(path))


def saved_files(folder: str | os.PathLike[str]) -> list[str]:
    names = (name for name in os.listdir(folder) if name.endswith(SUFFIX) and name[0] != ".")
    return [os.path.join(folder, name) for name in sorted(names)]


def _read_folder(folder: str) -> BaseState:
    if not (paths := saved_files(folder)):
        raise FormatError(f"The folder {folder} holds no *{SUFFIX} file. Use ingest for data.")
    return read_all(paths)


def read_all(paths: list[str]) -> BaseState:
    """The sum of some files or folders, read one at a time."""
    total = read(paths[0])
    for path in paths[1:]:
        try:
            total.merge(read(path))
        except MergeError as error:
            raise MergeError(f"Cannot merge {path} into the files before it. {error}") from None
    return total
