"""Default options on a real TF-IDF matrix of 20,000 documents and 40,000 words."""

import pytest

from bench import corpus, lsa
from bench.harness import Unavailable


@pytest.fixture(scope="module")
def best():
    try:
        A = corpus.tfidf()
    except Unavailable as reason:
        pytest.skip(str(reason))
    assert A.shape == (20_000, 40_000)
    return corpus.BestDirections(A, 20)


@pytest.mark.parametrize(("method", "least"), [(lsa.one_pass, 0.99), (lsa.merged, 0.98)])
def test_the_sketch_captures_nearly_what_the_best_directions_do(best, method, least):
    vectors = method(best.A)
    assert vectors.shape == (20, 40_000)
    assert least <= best.share(vectors) <= 1 + 1e-9


def test_one_workers_directions_alone_fall_short(best):
    assert best.share(lsa.truncated_svd(best.A[:2_500])) < 0.9
