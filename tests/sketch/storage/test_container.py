import errno
import hashlib
import os
import stat

import numpy as np
import pytest
from numpy.testing import assert_array_equal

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
