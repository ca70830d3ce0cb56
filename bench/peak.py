"""`python -m bench.peak FILE`: take the PCA of a file; print peak RSS in bytes, and seconds."""

import resource
import sys
import time
from pathlib import Path

import streamsketch as ss


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if not status.exists():
        # macOS counts this in bytes.
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, ru_maxrss starts from the parent's size, which would hide ours. VmHWM does not.
    fields = dict(line.split(":", 1) for line in status.read_text().splitlines())
    return 1024 * int(fields["VmHWM"].split()[0])


if __name__ == "__main__":
    ingest, pca, start = ss.ingest, ss.finalize.pca, time.perf_counter()
    pca(ingest(sys.argv[1]))
    print(peak_bytes(), time.perf_counter() - start)
