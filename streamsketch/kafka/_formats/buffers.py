"""Arrow arrays on the NumPy arrays that the decoders' kernels fill."""

import numpy as np
import pyarrow as pa

from streamsketch._base.types import Array


def bits(flags: Array) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def validity(is_valid: Array | None) -> pa.Buffer | None:
    return None if is_valid is None or is_valid.all() else bits(is_valid)


def nullable(kind: pa.DataType, values: Array, is_valid: Array | None = None) -> pa.Array:
    return pa.Array.from_buffers(kind, len(values), [validity(is_valid), pa.py_buffer(values)])
