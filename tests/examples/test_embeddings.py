import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.neighbors import NearestNeighbors

from examples import embeddings


def test_the_printed_recall_is_that_of_scikit_learns_pca_and_neighbours(capsys):
    A = np.random.default_rng(0).standard_normal((600, 24), np.float32) * 0.9 ** np.arange(24)
    embeddings.report(A.astype(np.float32), (4, 12))
    lines = capsys.readouterr().out.replace("%", "").splitlines()[-2:]
    A /= np.linalg.norm(A, axis=1, keepdims=True)

    def neighbours(points, count):
        return NearestNeighbors(n_neighbors=count).fit(points).kneighbors()[1]

    true = neighbours(A, 10)
    for line, rank in zip(lines, (4, 12), strict=True):
        pca = PCA(rank).fit(A)
        found = [neighbours(pca.transform(A), count) for count in (10, 10, 100)]
        recalls = [(true[:, :, None] == each[:, None]).sum() / true.size for each in found]
        expected = [rank, *(100 * np.array([pca.explained_variance_ratio_.sum(), *recalls]))]
        assert [*map(float, line.split())] == pytest.approx(expected, abs=0.15)
