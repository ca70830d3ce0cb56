"""Checking where a command will write, before it reads anything."""

import os

from streamsketch._base.errors import SketchError


def check_writable(path: str, option: str = "--output") -> None:
    folder = os.path.dirname(path) or "."
    if not path or os.path.isdir(path):
        raise SketchError(f"{option} takes the name of a file, and {path!r} is not one.")
    if not os.path.isdir(folder):
        raise SketchError(f"Cannot write {path}: there is no folder {folder}.")
    if not os.access(folder, os.W_OK):
        raise SketchError(f"Cannot write {path}: the folder {folder} is read-only.")


def check_output(path: str, option: str = "--output") -> None:
    """For a sketch, which may replace only another sketch."""
    from streamsketch._sketch.storage.container import is_result_file, is_sketch_file

    _check_replaceable(path, option, "sketch", is_sketch_file(path) and not is_result_file(path))


def check_saved_result(path: str | None) -> None:
    """For `--save`, if it was given. A result may replace only another result."""
    from streamsketch._sketch.storage.container import is_result_file

    if path is not None:
        _check_replaceable(path, "--save", "result", is_result_file(path))


def _check_replaceable(path: str, option: str, noun: str, is_same_kind: bool) -> None:
    check_writable(path, option)
    # An empty file is what `mktemp` leaves.
    if os.path.exists(path) and not (is_same_kind or _is_empty(path)):
        raise SketchError(
            f"{path} exists and is not a {noun}, so it was left alone. Choose another {option}."
        )


def check_not_input(path: str, inputs: list[str], start: bytes) -> None:
    """For a file that begins with `start`. It may replace one of its kind, but never an input."""
    from streamsketch._cli.inputs import Sources
    from streamsketch._sources.find import find_files

    check_writable(path)
    if not os.path.exists(path):
        return
    sources = Sources.of(inputs)
    files = [name for name in sources.data if os.fspath(name) != "-"]
    read = [*sources.saved, *(file.name for file in (find_files(files) if files else ()))]
    if any(os.path.exists(name) and os.path.samefile(name, path) for name in read):
        raise SketchError(f"{path} is one of the inputs. Choose another --output.")
    if not (_is_empty(path) or _starts_with(path, start)):
        raise SketchError(f"{path} exists and is another kind of file. Choose another --output.")


def _is_empty(path: str) -> bool:
    return os.path.isfile(path) and not os.path.getsize(path)


def _starts_with(path: str, start: bytes) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(start)).lower() == start.lower()
