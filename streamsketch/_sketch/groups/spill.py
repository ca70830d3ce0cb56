"""Arrays that can move to a temporary file, while they are kept only in case an update fails."""

import os
import tempfile
import weakref

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.buffers import mapped_zeros


class SpillFile:
    """A file without a name, which is gone once nothing refers to it."""

    def __init__(self) -> None:
        with tempfile.TemporaryFile() as file:
            self._descriptor, self._size = os.dup(file.fileno()), 0
        weakref.finalize(self, os.close, self._descriptor).atexit = False

    def append(self, array: Array) -> int:
        """Write the array, and give its offset."""
        offset = self._size
        if os.pwrite(self._descriptor, array.data, offset) < array.nbytes:
            raise OSError("The temporary folder is full.")
        self._size += array.nbytes
        return offset

    def read(self, offset: int, shape: tuple[int, ...]) -> Array:
        array = mapped_zeros(shape, np.float64)
        array[...] = np.frombuffer(os.pread(self._descriptor, array.nbytes, offset)).reshape(shape)
        return array


class Spillable:
    """A float64 array, in memory or in a `SpillFile`. Any thread may move or read it."""

    def __init__(self, array: Array) -> None:
        self.shape, self.nbytes = array.shape, array.nbytes
        self._place: Array | tuple[SpillFile, int] = array

    def read(self) -> Array:
        place = self._place
        if isinstance(place, tuple):
            place = self._place = place[0].read(place[1], self.shape)
        return place

    def spill(self, file: SpillFile) -> None:
        self._place = file, file.append(self.read())
