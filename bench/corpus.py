"""A real TF-IDF matrix, and the score of any directions in it.

The documents are the longer entries of GCIDE, the GNU Collaborative International Dictionary of
English, which Patrick Cassidy and others derived from Webster's dictionary of 1913.
"""

import gzip
import os
import re
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bench.harness import Unavailable

DOCUMENTS, WORDS = 20_000, 40_000
_LEAST_CHARACTERS = 450
_DICTIONARY = Path("/usr/share/dictd/gcide.dict.dz")
_CACHE = Path(__file__).parents[1] / "build" / f"gcide-tfidf-{DOCUMENTS}x{WORDS}.npz"


def tfidf() -> scipy.sparse.csr_array:
    """A unit-length float64 row for each entry, in the dictionary's order."""
    if not _DICTIONARY.exists():
        raise Unavailable("It needs Debian's dict-gcide package.")
    if not _CACHE.exists():
        _CACHE.parent.mkdir(exist_ok=True)
        # Renamed when whole, so that an interrupted run leaves no broken cache.
        partial = _CACHE.with_suffix(f".{os.getpid()}.npz")
        scipy.sparse.save_npz(partial, _vectorize(_entries()), compressed=False)
        partial.replace(_CACHE)
    return scipy.sparse.csr_array(scipy.sparse.load_npz(_CACHE))


def _entries() -> list[str]:
    text = gzip.decompress(_DICTIONARY.read_bytes()).decode(errors="replace")
    entries = re.split(r"\n\n(?=\S)", text)
    return [entry for entry in entries if len(entry) > _LEAST_CHARACTERS][:DOCUMENTS]


def _vectorize(documents: list[str]) -> scipy.sparse.csr_matrix:
    # Imported here so that it adds nothing to the peak memory of a process that reads the cache.
    from sklearn.feature_extraction.text import TfidfVectorizer

    # Stop words would make one large direction that any method finds.
    return TfidfVectorizer(max_features=WORDS, stop_words="english").fit_transform(documents)


class BestDirections:
    """The energy ‖AV‖² of the top `rank` right singular vectors, by ARPACK."""

    def __init__(self, A: scipy.sparse.csr_array, rank: int) -> None:
        self.A = A
        values = scipy.sparse.linalg.svds(A, rank, return_singular_vectors=False, random_state=0)
        self.energy = np.sum(values**2)

    def share(self, vectors: np.ndarray) -> float:
        """What the span of these rows captures, over what the best directions capture."""
        V, _ = np.linalg.qr(vectors.T.astype(np.float64))
        return float(np.sum((self.A @ V) ** 2) / self.energy)
