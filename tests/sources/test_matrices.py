"""Matrix formats, written by the libraries that own them and compared with NumPy."""

import bz2
import gzip
import io
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import streamsketch as ss
from streamsketch._sources.matrices import arrays
from streamsketch._sources.scan import located_batches

RNG = np.random.default_rng(0)
A = RNG.integers(1, 9, (40, 6)) * (RNG.random((40, 6)) < 0.5) / 2
Y = A @ np.arange(6) + 1
GENES = ["a", "b", "a", "c", "a-1", "d"]


def means(sketch):
    return ss.finalize.stats(sketch)["mean"].to_numpy()


def rows_of(path):
    found = [each.batch.values for each in located_batches(path, (), 6)]
    return np.vstack([each.toarray() if sp.issparse(each) else each for each in found])


def check(path, expected=A, *, sparse=True):
    np.testing.assert_array_equal(rows_of(path), expected)
    assert sp.issparse(next(located_batches(path, (), 6)).batch.values) == sparse
    sketch = ss.ingest(path)
    assert sketch.n_rows == len(expected)
    np.testing.assert_allclose(means(sketch), expected.mean(axis=0), atol=1e-12)
    return sketch


def h5ad(path, matrix, **how):
    anndata, pd = pytest.importorskip("anndata"), pytest.importorskip("pandas")
    obs = pd.DataFrame(
        {"y": Y, "kind": pd.Categorical(["t", "b"] * 20), "w": pd.array([1, 3] * 20, "Int64")},
        index=pd.Index([f"cell{i}" for i in range(40)], dtype=object),
    )
    data = anndata.AnnData(matrix, obs, pd.DataFrame(index=list("uvwxyz")))
    data.var_names = pd.Index(GENES, dtype=object)
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad(path / "a.h5ad", **how)
    return path / "a.h5ad"


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(arrays, "_BATCH_ENTRIES", 30)
    monkeypatch.setattr(arrays, "_BAND_ENTRIES", 50)


@pytest.mark.filterwarnings("ignore:.*names are not unique")
class TestAnnData:
    @pytest.mark.parametrize("kind", [np.asarray, sp.csr_matrix, sp.csc_matrix])
    def test_genes_are_the_columns(self, tmp_path, kind):
        path = h5ad(tmp_path, kind(A), compression="gzip")
        sketch = check(path, sparse=kind is not np.asarray)
        assert sketch.columns == ("a", "b", "a-2", "c", "a-1", "d")
        assert ss.ingest(path, exclude=["b", 0]).columns == ("a-2", "c", "a-1", "d")

    def test_obs_is_used_when_named(self, tmp_path):
        path = h5ad(tmp_path, sp.csr_matrix(A))
        sketch = ss.ingest(path, columns=["b", "y"], weight="w")
        expected = np.average(np.c_[A[:, 1], Y], axis=0, weights=[1, 3] * 20)
        np.testing.assert_allclose(means(sketch), expected)
        assert ss.ingest(path, categories=["kind"]).columns[-2:] == ("kind=b", "kind=t")
        result = ss.finalize.pca(ss.ingest(path), 2)
        table = result.apply(path, keep=["obs_names", "kind"]).read_all()
        assert table["obs_names"].to_pylist() == [f"cell{i}" for i in range(40)]
        np.testing.assert_allclose(table.column(2), result.transform(A)[:, 0], atol=1e-9)

    def test_words_are_not_numbers(self, tmp_path):
        with pytest.raises(ss.DataError, match="kind"):
            ss.ingest(h5ad(tmp_path, A), columns=["b", "kind"], missing="zero")

    def test_missing_x_is_named(self, tmp_path):
        with pytest.raises(ss.DataError, match="no matrix X"):
            ss.ingest(h5ad(tmp_path, None))

    @pytest.mark.parametrize("kind", [sp.csr_matrix, sp.csc_matrix])
    @pytest.mark.parametrize("name", ["indices", "indptr"])
    @pytest.mark.parametrize("value", [-1, 10**6])
    def test_damage_is_refused(self, tmp_path, kind, name, value):
        path = h5ad(tmp_path, kind(A))
        with pytest.importorskip("h5py").File(path, "r+") as file:
            file["X"][name][3] = value
        with pytest.raises(ss.DataError, match=r"a\.h5ad.*ind"):
            ss.ingest(path)

    def test_the_encoding_before_0_7(self, tmp_path):
        with pytest.importorskip("h5py").File(tmp_path / "a.h5ad", "w") as file:
            for name in ("data", "indices", "indptr"):
                file[f"X/{name}"] = getattr(sp.csr_matrix(A), name)
            file["X"].attrs.update(h5sparse_format="csr", h5sparse_shape=A.shape)
            file["var"] = np.array([(g,) for g in "uvwxyz"], [("index", "S1")])
            file["obs"] = np.array([("c", 1)] * 40, [("index", "S1"), ("k", "i1")])
            file["uns/k_categories"] = [b"p", b"q"]
        assert check(tmp_path / "a.h5ad").columns == tuple("uvwxyz")
        assert ss.ingest(tmp_path / "a.h5ad", categories=["k"]).columns[-1] == "k=q"


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "bsr", "dia"])
def test_every_sparse_npz(tmp_path, kind):
    sp.save_npz(tmp_path / "a.npz", sp.csr_array(A).asformat(kind))
    check(tmp_path / "a.npz")


@pytest.mark.parametrize("order", "CF")
def test_one_dense_array(tmp_path, order):
    np.savez_compressed(tmp_path / "a.npz", np.asarray(A, ">f4", order))
    check((tmp_path / "a.npz").rename(tmp_path / "a"), sparse=False)


def test_other_npz_is_refused(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, x=A, y=Y)
    with pytest.raises(ss.DataError, match="'x'"):
        ss.ingest(path)
    np.savez(path, np.array([{}]))
    with pytest.raises(ss.DataError, match="pickle"):
        ss.ingest(path)
    header = io.BytesIO()
    stated = {"descr": "<f8", "fortran_order": True, "shape": (10**12, 5)}
    np.lib.format.write_array_header_1_0(header, stated)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    with pytest.raises(ss.DataError, match="size"):
        ss.ingest(path)


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("matrix", [A, A.T @ A, A[:6] - A[:6].T, (2 * A).astype(int)])
def test_matrix_market(tmp_path, matrix, sparse):
    with gzip.open(tmp_path / "a.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, sp.coo_array(matrix) if sparse else matrix, comment="note")
    check(tmp_path / "a.mtx.gz", matrix, sparse=sparse)


def test_a_pattern_is_ones(tmp_path):
    scipy.io.mmwrite(tmp_path / "a.mtx", sp.coo_array(A), field="pattern")
    check(tmp_path / "a.mtx", A > 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate real general\n2 2 1\n1 1 1,5", "line 3"),
        ("coordinate integer general\n2 2 1\n1 1 1.5", "line 3"),
        ("coordinate real general\n2 2 1\n3 1 1", "bounds"),
        ("coordinate real general\n2 2 2\n1 1 1", "runcated"),
        ("coordinate real general\n2 2 1\n1 1 1\n2 2 1", "many"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1", "twice"),
        ("array real symmetric\n2 2\n1\n2", "2 entries"),
        ("coordinate complex general\n2 2 1\n1 1 1 1", "complex"),
        ("coordinate real general\n2 2 99999999999999\n1 1 1", "limit"),
        ("coordinate real general\n99999999999999 2 1\n1 1 1", "limit"),
        ("array real general\n2 99999999999\n1", "columns"),
    ],
)
def test_bad_matrix_market(tmp_path, text, message):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix {text}")
    with pytest.raises(ss.DataError, match=message):
        ss.ingest(tmp_path / "a.mtx")


@pytest.mark.parametrize("name", ["a.svm.bz2", "a9a.bz2", "a.txt.bz2"])
@pytest.mark.parametrize("first", [0, 1])
def test_svmlight(tmp_path, name, first):
    dump = pytest.importorskip("sklearn.datasets").dump_svmlight_file
    with bz2.open(tmp_path / name, "wb") as file:
        dump(A, Y, file, zero_based=not first, comment="note", query_id=np.arange(40))
    names = check(tmp_path / name).columns
    assert names == tuple(f"x{first + i}" for i in range(6))
    sketch = ss.ingest(tmp_path / name, columns=[*names, "label", "qid"])
    np.testing.assert_allclose(means(sketch)[-2:], [Y.mean(), 19.5])


def test_svmlight_files_share_their_columns(tmp_path):
    (tmp_path / "a.svm").write_text("+1 1:2\n-1\n")
    (tmp_path / "b.svm").write_text("1 0:3 2:6 # note\n")
    with ThreadPoolExecutor(2) as pool:
        sketch = ss.ingest(tmp_path, executor=pool)
    assert sketch.columns == ("x0", "x1", "x2")
    np.testing.assert_allclose(means(sketch), [1, 2 / 3, 2])


@pytest.mark.parametrize(
    "line", ["1 2:1 1:1", "1 1:1 1:1", "1 -1:1", "1 1:1,5", "1 1:", "1 99999999999:1", "a 1:1"]
)
def test_bad_svmlight(tmp_path, line):
    (tmp_path / "a.svm").write_text(f"1 1:1\n{line}\n")
    with pytest.raises(ss.DataError, match="line 2"):
        ss.ingest(tmp_path / "a.svm")


def test_a_one_based_file_is_not_shifted_silently(tmp_path):
    (tmp_path / "a.svm").write_text("1 1:2 6:1\n")
    with pytest.warns(ss.SketchWarning, match="indices 1 to 6"):
        ss.finalize.pca(ss.ingest(A), 2).transform(tmp_path / "a.svm")


def test_sparse_files_in_partitions(tmp_path):
    for key in (1, 2):
        (tmp_path / f"k={key}").mkdir()
        sp.save_npz(tmp_path / f"k={key}" / "a.npz", sp.csr_array(A))
    np.testing.assert_allclose(means(ss.ingest(tmp_path)), [*A.mean(axis=0), 1.5])
