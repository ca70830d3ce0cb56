"""Arrays placed in memory as the kernels like them."""

import math
import mmap
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._base.types import Array


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = (shape if isinstance(shape, int) else math.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def pooled_array(shape: tuple[int, int], dtype: Any) -> Array:
    """An aligned, uninitialised array. Arrow recycles its blocks; malloc faults each page anew."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size >= 2**22:  # NumPy asks for huge pages, which the kernels' long strides need.
        raw = np.empty(size + 64, np.uint8)
        return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
    return np.frombuffer(pa.allocate_buffer(size), dtype).reshape(shape)


def mapped_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros whose memory goes back to the system when they are freed. malloc often keeps it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < 2**20:  # Less is not worth a system call.
        return np.zeros(shape, dtype)
    if hasattr(mmap, "MAP_POPULATE"):  # One call is quicker than a fault for each page.
        memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_POPULATE)
    else:
        memory = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    return np.frombuffer(memory, dtype).reshape(shape)
