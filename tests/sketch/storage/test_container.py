import errno
import hashlib
import os
import stat

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamsketch._sketch.storage import container
from streamsketch._sketch.storage.container import pack, unpack, write_atomically

MARKER = b"streamsketch-sha256:"


def test_arrays_of_every_type_and_layout_come_back():
    grid = np.arange(12).reshape(3, 4)
    arrays = {code: grid.astype(code) for code in ("f8", "f4", "i8", "i4", "u1")}
    arrays |= {"transposed": grid.T, "strided": grid[0, ::2], "empty": np.empty((3, 0))}
    header, found = unpack(pack({"note": "é"}, arrays), "")
    assert header["note"] == "é"
    assert found.keys() == arrays.keys()
    for name, array in arrays.items():
        assert_array_equal(found[name], array, strict=True)


def test_the_checksum_is_sha256_of_every_other_byte_even_if_the_data_holds_its_marker():
    contents = bytes(pack({"name": MARKER.decode()}, {"a": np.frombuffer(MARKER * 3, np.uint8)}))
    at = contents.rindex(MARKER) + len(MARKER)
    assert contents[at : at + 32] == hashlib.sha256(contents[:at] + contents[at + 32 :]).digest()
    assert unpack(memoryview(contents), "")[1]["a"].tobytes() == MARKER * 3


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "a.sketch"
    path.write_bytes(b"old")
    return path


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_whole_and_no_litter(old, step, error, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(error)):
        write_atomically(old, b"new")
    assert list(old.parent.iterdir()) == [old]
    assert old.read_bytes() == b"old"


def test_a_replaced_file_keeps_its_permissions_and_the_links_to_it(old):
    old.chmod(0o600)
    link = old.with_name("latest")
    link.symlink_to(old)
    write_atomically(link, b"new")
    assert link.is_symlink()
    assert (old.read_bytes(), stat.S_IMODE(old.stat().st_mode)) == (b"new", 0o600)


def test_errors_name_the_path_that_was_given(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.a\.sketch"):
        write_atomically(tmp_path / "absent" / "a.sketch", b"new")
    with pytest.raises(IsADirectoryError, match="Name a file"):
        write_atomically(tmp_path, b"new")


@pytest.mark.parametrize("size", [0, 10, 400_000])
def test_saving_in_pieces_writes_the_packed_bytes(tmp_path, size):
    arrays = {"a": np.arange(size, dtype=float), "b": np.ones((3, 2), np.int32).T}
    container.save(tmp_path / "file", {"format_version": 1}, arrays)
    assert (tmp_path / "file").read_bytes() == container.pack({"format_version": 1}, arrays)


def test_a_large_file_is_read_whole_while_its_memory_is_given_back(tmp_path, monkeypatch):
    monkeypatch.setattr(container, "_LARGE_BYTES", 0)
    arrays = {str(size): np.arange(1.0, size) for size in (5000, 0, 3, 777, 20_000)}
    container.save(tmp_path / "file", {}, arrays)
    _, found = container.unpack(container.contents_of(tmp_path / "file"), "file")
    assert {k: v.tolist() for k, v in found.items()} == {k: v.tolist() for k, v in arrays.items()}
