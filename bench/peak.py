"""`python -m bench.peak FILE`: sketch a file, take its PCA, and print the peak RSS in bytes."""

import resource
import sys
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
    ss.finalize.pca(ss.ingest(sys.argv[1]))
    print(peak_bytes())
