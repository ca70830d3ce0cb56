import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsketch as ss
from streamsketch import finalize
from streamsketch._linalg.kernels import priorities
from streamsketch._linalg.operators.streams import RowIds, column_streams
from streamsketch._sketch.storage import container

SKETCHED = {"exact": False, "rank": 3, "embedding_size": 200}


@pytest.mark.parametrize(
    ("width", "options"), [(6, {}), (300, {}), (40, SKETCHED), (99, {"adaptive": True, "rank": 2})]
)
def test_the_entries_are_the_textbook_priority_sample(width, options):
    A = np.random.default_rng(0).standard_t(2, (4000, width))
    sketch = ss.Sketch(source="s", entry_size=500, **options)
    sketch.update(A[:3000]).decay(0.25).update(A[3000:])
    A[:3000] /= 2
    keys, streams = np.empty(A.shape), RowIds.run("s", 0, 4000).streams(0, "entries")
    priorities.entry_priorities(A, *streams, column_streams(0, "", sketch.columns).counters, keys)
    threshold = np.sort(keys, axis=None)[-501]
    expected = (keys > threshold) * np.sign(A) * np.maximum(np.abs(A), threshold)
    assert_allclose(finalize.sparsify(sketch).toarray(), expected)


def test_a_small_batch_keeps_its_place_before_a_large_one():
    A = np.random.default_rng(0).standard_normal((20_000, 2))
    sketch = ss.Sketch(entry_size=A.size).update(A[:3]).update(A[3:])
    assert_array_equal(finalize.sparsify(sketch).toarray(), A)


@pytest.mark.parametrize(
    ("name", "value"), [("entries.rows", 9), ("entries.columns", -1), ("sample.probabilities", 0)]
)
def test_a_file_with_impossible_samples_is_refused(name, value):
    sketch = ss.Sketch(entry_size=4, sample_size=4).update(np.eye(9))
    header, arrays = container.unpack(memoryview(sketch.to_bytes()), "")
    assert ss.Sketch.from_bytes(container.pack(header, arrays)).n_rows == 9
    arrays[name][0] = value
    with pytest.raises(ss.FormatError, match=name.partition(".")[0]):
        ss.Sketch.from_bytes(container.pack(header, arrays))
