"""What a figure was measured on."""

import os
import platform
from importlib.metadata import version
from pathlib import Path

import scipy.linalg  # noqa: F401  (loads both BLAS libraries, for threadpoolctl to find)
from threadpoolctl import threadpool_info

_PACKAGES = ("streamsketch", "numba", "numpy", "scipy", "pyarrow", "scikit-learn")


def describe_machine() -> str:
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    libraries = {
        f"{pool['internal_api']} {pool['version']} "
        f"({pool.get('architecture', 'generic')}, {pool['num_threads']} threads)"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    packages = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    return (
        f"{_processor()}, {cpus} CPUs, {memory:.0f} GiB, {platform.system()} {platform.machine()}\n"
        f"BLAS: {', '.join(sorted(libraries)) or 'unknown'}\n"
        f"Python {platform.python_version()}, {packages}"
    )


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or "unknown processor"
