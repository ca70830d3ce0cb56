"""Reading files with a checkpoint, from which an interrupted run goes on."""

import os
import sys
import time

import typer

import streamsketch as ss
from streamsketch import _storage
from streamsketch._cli.destinations import check_output
from streamsketch._cli.inputs import Sources
from streamsketch._cli.options import Reading
from streamsketch._cli.output import counted
from streamsketch._display import printable
from streamsketch._feed_files import feed_files, ledger_name
from streamsketch._signals import on_first_signal
from streamsketch._sources import File, find_files
from streamsketch._state import State
from streamsketch._threads import worker_count
from streamsketch._writer import Writer


def sketch_resuming(
    sources: Sources, reading: Reading, output: str, checkpoint: str, seconds: float
) -> "ss.Sketch":
    """Like `sources.sketch`, but saved to `checkpoint` every few `seconds` and on a signal."""
    check_output(checkpoint, "--checkpoint")
    sources.check_rereadable("--checkpoint resumes by reading the data again")
    if os.path.realpath(checkpoint) in map(os.path.realpath, [output, *sources.saved]):
        raise ss.SketchError("--checkpoint needs a file of its own, apart from inputs and output.")
    options = dict(reading.options)
    if options.pop("passes", 1) != 1:
        raise ss.SketchError("--checkpoint covers one pass. Leave out either it or --passes.")
    start = Sources(sources.saved, []).sketch(reading) if sources.saved else ss.Sketch(**options)
    files = find_files(sources.data) if sources.data else []
    writer = Writer(start._current(), worker_count(reading.workers))
    if os.path.exists(checkpoint) and os.path.getsize(checkpoint):
        held = ss.load(checkpoint)._current()
        _check_same_run(held, writer, files, checkpoint)
        writer = Writer(held, writer.workers)
        _tell(f"Resuming from {checkpoint}, which holds {counted(held.n_rows, 'row')}.")
    saved_at = time.monotonic()
    signals: list[int] = []

    def between() -> None:
        nonlocal saved_at
        if signals or time.monotonic() - saved_at >= seconds:
            _save(writer.state, checkpoint)
            saved_at = time.monotonic()
        if signals:
            _tell(f"Stopped, and saved {checkpoint}. Run the same command to go on.")
            raise typer.Exit(128 + signals[0])

    with on_first_signal(signals.append):
        feed_files(writer, files, reading.progress, between)
    return ss.Sketch._of(writer.finish())


def _save(state: State, path: str) -> None:
    # The writer overwrites arrays that this fork shares, so it must not outlive the call.
    fork = state.settled().fork()
    ledger = fork.ledger
    # A file that has not been started may still be repaired or replaced.
    ledger.stamps = {name: stamp for name, stamp in ledger.stamps.items() if name in ledger.spans}
    _storage.write_atomically(path, _storage.encode(fork))


def _check_same_run(held: State, fresh: Writer, files: list[File], path: str) -> None:
    start, names = fresh.state.ledger.spans, {ledger_name(fresh, file) for file in files}
    lacks = any(held.ledger.absent(name, *span) for name in start for span in start[name])
    extra = any(start.get(name) != s for name, s in held.ledger.spans.items() if name not in names)
    if lacks or extra or held.options != fresh.state.options:
        raise ss.SketchError(
            f"{path} is from a run with other {'inputs' if lacks or extra else 'options'}. "
            "Repeat that command, or delete the checkpoint to start again."
        )


def _tell(line: str) -> None:
    print(printable(line), file=sys.stderr)
