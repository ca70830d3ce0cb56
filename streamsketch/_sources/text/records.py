"""Where records and fields begin and end, given that quotes may hold line breaks."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamsketch._base.errors import DataError

BLOCK_BYTES = 2**22
MOST_RECORD_BYTES = 2**27
_MOST_BLOCK_BYTES = 2**25
_QUOTE, _LINE_FEED = b'"\n'
_INSIDE_QUOTES = '[^"]*(?:""[^"]*)*'
_TOTAL = re.compile(r"(grand )?total(s|e)?:?|(gesamt)?summe?:?|sum:?|gesamt:?", re.IGNORECASE)


class Record(NamedTuple):
    line: int  # Its first, counted from 1.
    fields: list[str]


class Block(NamedTuple):
    """Whole records."""

    data: bytes
    line: int


def records(text: str, delimiter: str, line: int = 1) -> Iterator[Record]:
    """Those that are not blank, trimmed. This is slow: it is for samples and for messages."""
    mark = re.escape(delimiter)
    field = re.compile(f'(?:{_padding(delimiter)}"({_INSIDE_QUOTES})"?)?([^{mark}\n]*)')
    start = 0
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        if text.find('"', start, end) < 0:
            fields = text[start:end].split(delimiter)
        else:
            fields, end = [], start - 1
            while not fields or text.startswith(delimiter, end):
                match = field.match(text, end + 1)
                assert match is not None
                fields.append((match[1] or "").replace('""', '"') + match[2])
                end = match.end()
        if any(fields := list(map(str.strip, fields))):
            yield Record(line, fields)
        line, start = line + 1 + text.count("\n", start, end), end + 1


def total_row(block: Block, delimiter: str) -> Record | None:
    """The last record, if a label that no other has calls it a total, as in a spreadsheet."""
    above, separator, text = block.data.rstrip(b"\n").rpartition(b"\n")
    last = next(records(text.decode(), delimiter), None)
    if last is None or not _TOTAL.fullmatch(last.fields[0]) or last.fields[0].encode() in above:
        return None
    return Record(block.line + (above + separator).count(b"\n"), last.fields)


def blocks(
    chunks: Iterator[bytes], delimiter: str, first_line: int, width: int, label: str
) -> Iterator[Block]:
    """The text from `first_line` on, with blank rows emptied so that lines keep their numbers."""
    # Each column of a block has a cost of its own, which wide files need more rows to repay.
    size = min(max(BLOCK_BYTES, width * 2**12), _MOST_BLOCK_BYTES)
    chunks, rest, line, is_last = _from_line(chunks, first_line), b"", first_line, False
    while not is_last:
        held, wanted = [rest], max(size, len(rest))
        while wanted > 0 and not is_last:
            chunk = next(chunks, None)
            is_last = chunk is None
            held.append(b"\n" if chunk is None else chunk)
            wanted -= len(held[-1])
        data = b"".join(held)
        end = data.rfind(b"\n") + 1
        whole, rest = data[:end], data[end:]
        if b'"' in whole:
            whole, unfinished = _closed(Block(whole, line), delimiter, label)
            rest = unfinished + rest
        ends = np.flatnonzero(np.frombuffer(whole, np.uint8) == _LINE_FEED)
        if whole:
            yield Block(_without_blanks(whole, ends, delimiter), line)
        line += len(ends)
        if len(rest) > MOST_RECORD_BYTES or (is_last and rest):
            raise _unclosed(label, line)


def _from_line(chunks: Iterator[bytes], line: int) -> Iterator[bytes]:
    left = line - 1
    for chunk in chunks:
        if left:
            parts = chunk.split(b"\n", left)
            left -= len(parts) - 1
            chunk = b"" if left else parts[-1]
        yield chunk


def _padding(delimiter: str) -> str:
    return "[" + " \t".replace(delimiter, "") + "]*"


def _closed(block: Block, delimiter: str, label: str) -> tuple[bytes, bytes]:
    """The records whose quotes are closed, and what follows them."""
    data = block.data
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    borders = [_QUOTE, _LINE_FEED, ord(delimiter)]
    # Before the first byte comes the last, which is a line feed.
    neighbours = np.concatenate([codes[quotes[::2] - 1], codes[quotes[1::2] + 1]])
    if not np.isin(neighbours, borders).all():
        return _closed_by_scanning(block, delimiter, label)
    if len(quotes) % 2 == 0:
        return data, b""
    ends = np.flatnonzero(codes == _LINE_FEED)
    end = int(ends[np.searchsorted(quotes, ends) % 2 == 0].max(initial=-1)) + 1
    return data[:end], data[end:]


def _closed_by_scanning(block: Block, delimiter: str, label: str) -> tuple[bytes, bytes]:
    """For inch marks, which open nothing, and padding before quotes, which Arrow cannot read."""
    mark, padding = re.escape(delimiter), _padding(delimiter)
    quoted = f'(?<![^{mark}\n]){padding}("{_INSIDE_QUOTES})("?){padding}'.encode()
    data, kept, at = block.data, bytearray(), 0
    end = 0
    for match in re.finditer(quoted, data):
        between = data[at : match.start()]
        if b"\n" in between:
            end = len(kept) + between.rfind(b"\n") + 1
        kept += between + match[1] + match[2]
        at = match.end()
        if not match[2]:
            return bytes(kept[:end]), bytes(kept[end:])
        # Two stray quotes would swallow the rows between them.
        if b"\n" in match[1] and data[at] not in (_LINE_FEED, ord(delimiter)):
            raise _unclosed(label, block.line + data.count(b"\n", 0, match.start()))
    return bytes(kept) + data[at:], b""


def _without_blanks(data: bytes, ends: np.ndarray, delimiter: str) -> bytes:
    codes, starts = np.frombuffer(data, np.uint8), np.append(0, ends[:-1] + 1)
    first, second = codes[starts], codes.take(starts + 1, mode="clip")
    is_padded = np.isin(first, list(f"{delimiter} \t\x1a\xa0".encode()))
    if not (is_padded | ((first == _QUOTE) & (second == _QUOTE))).any():
        return data
    mark, data = re.escape(delimiter), b"\n" + data
    blank = f'\n(?:[{mark} \t\x1a]|\xa0|""(?!"))+(?=\n)'.encode()
    if b'"' not in data or not re.search(blank, data):
        return re.sub(blank, b"\n", data)[1:]
    # Quoted values are matched too, only to step over them.
    quoted = f'|((?<![^{mark}\n])"{_INSIDE_QUOTES}")'.encode()
    return re.sub(blank + quoted, lambda match: match[1] or b"\n", data)[1:]


def _unclosed(label: str, line: int) -> DataError:
    return DataError(
        f"{label}, line {line:,}: the row does not end, or has a quote that is never closed. "
        'Close it, and write a quote inside a value as "".'
    )
