"""CSV from a pipe. Its first lines are kept, to choose columns by; the rest passes once."""

import io
import sys
import uuid
import weakref
from typing import Any, NoReturn

from streamsketch._base.errors import DataError, SketchError
from streamsketch._sources.text.csv_file import Chunks, CsvText
from streamsketch._sources.text.decoding import text_chunks
from streamsketch._sources.text.sniffer import sample_of
from streamsketch._sources.text.stated import Stated

_begun: "weakref.WeakKeyDictionary[Any, StandardInput]" = weakref.WeakKeyDictionary()


def read_once(reason: str) -> SketchError:
    return SketchError(f"Standard input can be read only once, and {reason}. Save it to a file.")


class StandardInput(CsvText):
    def __init__(self, stream: Any, stated: Stated) -> None:
        # No two pipes are known to hold the same rows, so none is ever skipped as a repeat.
        super().__init__(f"stdin:{uuid.uuid4().hex}", "standard input", (0, 0))
        self.stated, self._is_spent = stated, False
        self._rest = text_chunks(stream, stated.encoding, self.label)
        self._start = sample_of(self._rest, stated)

    @classmethod
    def current(cls, stated: Stated) -> "StandardInput":
        """The same object for as long as the pipe is the same, since it holds the first lines."""
        if sys.stdin is None or sys.stdin.closed or sys.stdin.isatty():
            raise SketchError("'-' reads standard input, but nothing is piped in. Name a file.")
        if sys.stdin not in _begun:
            stream = getattr(sys.stdin, "buffer", None) or io.BytesIO(sys.stdin.read().encode())
            _begun[sys.stdin] = cls(stream, stated)
        file = _begun[sys.stdin]
        if not file._start[0]:
            raise DataError("Standard input is empty. Check the command that feeds it.")
        if file._is_spent or file.stated.encoding != stated.encoding:
            raise read_once("it has been read already")
        if file.stated != stated:
            file.stated = stated
            file.__dict__.pop("_dialect", None)
        return file

    def __reduce__(self) -> NoReturn:
        raise read_once("only by this process, not by an executor")

    def _sample(self) -> tuple[bytes, bool]:
        return self._start

    def _chunks(self) -> Chunks:
        if self._is_spent:
            raise read_once("it has been read already")
        self._is_spent = True
        yield self._start[0]
        yield from self._rest
