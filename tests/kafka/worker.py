"""A consumer to kill. Importing this loads the kernels, so that forked copies start at once."""

import json
import os
import resource
import signal
import stat

import numpy as np

import streamsketch as ss
from streamsketch.kafka import consume
from streamsketch.kafka._formats import decoder_for

_rows = [json.dumps({"a": x, "b": x, "c": x}).encode() for x in np.linspace(0.1, 0.9, 9)]
ss.Sketch().update(decoder_for("json")(_rows).batches[0][0]).to_bytes()


def run(config, topic, folder, die_at=0, most_bytes=0, **options):
    """With `die_at`, the process sends itself SIGKILL halfway through writing that checkpoint."""
    sync = os.fsync

    def fsync(descriptor):
        nonlocal die_at
        status = os.fstat(descriptor)
        if stat.S_ISREG(status.st_mode) and (die_at := die_at - 1) == 0:
            os.ftruncate(descriptor, status.st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)
        sync(descriptor)

    os.fsync = fsync
    if most_bytes:
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
    try:
        flag = folder / "saw-a-bad-message"
        consume(config, topic, checkpoint=folder, on_error=lambda *_: flag.touch(), **options)
    except OSError as error:
        os._exit(error.errno)
