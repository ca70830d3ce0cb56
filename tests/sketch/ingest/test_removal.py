"""What is left after a removal is compared with NumPy, or with a sketch of the remaining rows."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize
from tests.sketch.storage.golden.cases import FOLDER, TABLE


def saved(sketch):
    return type(sketch).from_bytes(sketch.to_bytes())


def shops(rng, n=2000, n_shops=12):
    shop, x = rng.integers(0, n_shops, n), rng.normal(size=(2, n))
    y = 1e8 + shop + 2 * x[0] - x[1] + rng.normal(size=n)
    return pa.table({"shop": shop, "a": x[0], "b": x[1] + 1e6, "y": y, "w": rng.uniform(1, 3, n)})


@pytest.mark.parametrize("mean", [0, 1e9])
@pytest.mark.parametrize(("n", "d"), [(12, 3), (4000, 6), (2000, 300)])
def test_the_answers_are_those_of_the_rest_after_a_merge_and_a_save(n, d, mean, rng):
    A = rng.normal(size=(n, d)) / np.sqrt(np.arange(1, d + 1)) + mean
    sketch = saved(ss.Sketch().update(A[: n // 2]).merge(ss.Sketch().update(A[n // 2 :])))
    sketch, rest = saved(sketch.remove(A[::3])), np.delete(A, np.s_[::3], axis=0) - mean
    centred = rest - rest.mean(axis=0)
    assert sketch.n_rows == len(rest)
    assert_allclose(finalize.stats(sketch)["mean"], rest.mean(axis=0) + mean, 1e-15, 1e-12)
    assert_allclose(finalize.covariance(sketch), np.cov(rest.T), atol=1e-10)
    expected = np.linalg.svd(centred, compute_uv=False)[:2]
    assert_allclose(finalize.pca(sketch, 2).singular_values, expected, 1e-10)
    coef = np.linalg.lstsq(centred[:, 1:], centred[:, 0])[0]
    assert_allclose(finalize.regression(sketch, 0).coef, coef, atol=1e-8)


def test_float32_rows_that_were_rounded_stay_within_the_stated_precision(rng):
    A = rng.normal(size=(6000, 300)).astype(np.float32)
    sketch = ss.Sketch().update(A).remove(A[:3000])
    error = np.abs(finalize.covariance(sketch) - np.cov(A[3000:].T)).max()
    assert error <= sketch.info()["precision"] < 1e-3


def test_sparse_rows(rng):
    A = scipy.sparse.random_array((900, 40), density=0.1, rng=rng).tocsr()
    sketch = ss.Sketch().update(A).remove(A[:300])
    assert_allclose(finalize.covariance(sketch), np.cov(A[300:].toarray().T), atol=1e-13)


def test_weights_and_half_lives(rng):
    table = shops(rng).append_column("t", pa.array(np.arange(2000.0)))
    options = {"columns": ["a", "b", "y"], "weight": "w", "half_life": 900}
    sketch = ss.Sketch(**options).update(table, time="t").remove(table[:700], time="t")
    expected = ss.Sketch(**options).update(table[700:], time="t")
    assert_allclose(finalize.covariance(sketch), finalize.covariance(expected), atol=1e-9)


def test_a_table_whose_rows_are_replaced_many_times_does_not_drift(rng):
    A = rng.normal(1e6, 1, size=(50, 4))
    sketch = ss.Sketch().update(A)
    for at in rng.integers(0, 50, 400):
        old, A[at] = A[at].copy(), rng.normal(1e6, 1, 4)
        sketch.update(A[at]).remove(old)
    assert_allclose(finalize.covariance(sketch), np.cov(A.T), atol=1e-11)


def test_a_sketch_can_be_emptied_and_filled_again(rng):
    A = rng.normal(size=(40, 3))
    sketch = ss.Sketch().update(A).remove(A[1:])
    assert_allclose(finalize.stats(sketch)["mean"], A[0], atol=1e-12)
    assert saved(sketch.remove(A[0])).n_rows == 0
    assert_allclose(finalize.covariance(sketch.update(A[:9])), np.cov(A[:9].T))


def test_a_level_whose_rows_have_left_is_reported_and_spoils_nothing(rng):
    table = shops(rng, n_shops=3)
    options = {"categories": {"shop": [0, 1, 2]}, "exclude": ["w"]}
    is_gone = np.asarray(table["shop"]) == 2
    sketch = ss.Sketch(**options).update(table).remove(table.filter(is_gone))
    with pytest.warns(ss.SketchWarning, match="Collinear or constant: 'shop=2'"):
        found = finalize.regression(sketch, "y")
        expected = finalize.regression(ss.Sketch(**options).update(table.filter(~is_gone)), "y")
    assert_allclose(found.coef, expected.coef, atol=1e-7)
    assert_allclose(found.stderr, expected.stderr, 1e-7)


@pytest.mark.parametrize("by", [None, "k"])
def test_a_column_that_became_constant_stays_so_as_rows_are_added(by, rng):
    def rows(c):
        a, b = rng.normal(size=(2, len(c)))
        return pa.table({"k": [1] * len(c), "a": a, "b": a + b, "c": c})

    varied, options = rows(rng.normal(size=70)), {"by": by, "columns": ["a", "b", "c"]}
    sketch = ss.ingest(pa.concat_tables([varied, rows([0.37] * 50)]), **options).remove(varied)
    sketch.update(rows([0.37] * 33))
    assert finalize.stats(sketch)["std"][2].as_py() == 0
    assert not finalize.pca(sketch.total() if by else sketch, 2, scale=True).components[:, 2].any()


def test_rows_that_were_dropped_are_dropped_again():
    A = np.array([[1, 2], [np.nan, 3], [4, 1], [6, 9.0]])
    with pytest.warns(ss.SketchWarning, match="Dropped"):
        sketch = ss.Sketch().update(A)
    assert (sketch.remove(A[:2]).n_rows, sketch.n_dropped) == (2, 0)


def test_the_extremes_are_shown_as_bounds(rng):
    table = shops(rng)
    for sketch in (ss.Sketch().update(table), ss.Groups("shop").update(table)):
        before, after = finalize.stats(sketch), finalize.stats(saved(sketch.remove(table[:900])))
        assert not {"min", "max"} & set(after.column_names)
        assert (after["lower_bound"], after["upper_bound"]) == (before["min"], before["max"])


@pytest.mark.parametrize("by", [None, "k"])
def test_lost_digits_are_reported_then_and_with_every_later_answer(by, rng):
    x = np.append(1e12, rng.normal(size=99))
    table = pa.table({"k": [1] * 100, "x": x, "y": rng.normal(size=100)})
    sketch = ss.ingest(table, by=by, columns=["x", "y"])
    with pytest.warns(ss.SketchWarning, match="Cancellation .* of 'x':"):
        sketch.remove(table[:1])
    with pytest.warns(ss.SketchWarning, match="Cancellation"):
        finalize.stats(saved(sketch))
    assert sketch.info()["precision"] > 1e-3


def test_an_absorbed_fit_measures_the_loss_within_the_groups(rng):
    k, (x, noise) = np.arange(200) % 2, rng.normal(size=(2, 200))
    x[0] = 1e5
    table = pa.table({"k": k, "x": x + 1e7 * k, "y": noise})
    groups = ss.ingest(table, by="k").remove(table[:1])
    found = finalize.regression(groups, "y", absorb="k")
    expected = finalize.regression(ss.ingest(table[1:], by="k"), "y", absorb="k")
    assert abs(found.coef[0] - expected.coef[0]) <= found.precision < 1e-4
    assert found.precision > 1e3 * groups.info()["precision"]


def test_precision_covers_the_error_that_an_outlier_leaves(rng):
    A = np.vstack([[1e4, -1e4], rng.normal(size=(99, 2))])
    pca = finalize.pca(ss.Sketch().update(A).remove(A[0]), 2)
    expected = np.linalg.svd(A[1:] - A[1:].mean(axis=0), compute_uv=False)
    assert np.abs(pca.singular_values / expected - 1).max() <= pca.precision < 1e-6


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        (np.zeros((101, 2)), "there are 101"),
        (np.array([[50.0, 0]]), "all its values lie between"),
        (np.array([[0.9, -0.9]]), "variances"),
    ],
)
def test_rows_that_were_plainly_never_there_are_refused_and_change_nothing(rows, reason):
    sketch = ss.Sketch().update(np.linspace([-1, -1], [1, 1], 100))
    before = sketch.to_bytes()
    with pytest.raises(ss.DataError, match=reason):
        sketch.remove(rows)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize(
    "options", [{"exact": False}, {"adaptive": True}, {"sample_size": 5}, {"missing": "mean"}]
)
def test_other_kinds_refuse(options, rng):
    A = rng.normal(size=(500, 300))
    with pytest.raises(ss.SketchError, match="removed"):
        ss.Sketch(**options).update(A).remove(A[:5])


def test_a_file_is_removed_once_and_can_come_back(rng, tmp_path):
    table = shops(rng)
    pq.write_table(table[:500], first := tmp_path / "a.parquet")
    pq.write_table(table[500:], tmp_path / "b.parquet")
    sketch = ss.ingest(tmp_path).remove(first)
    assert_allclose(finalize.covariance(sketch), table[500:].to_pandas().cov(), atol=1e-8)
    with pytest.raises(ss.DataError, match="removed already"):
        sketch.remove(first)
    assert sketch.ingest(first).n_rows == 2000


@pytest.mark.parametrize("by", [None, "shop"])
def test_a_moved_file_is_removed_once_its_new_name_is_known(by, rng, tmp_path):
    table = shops(rng)
    pq.write_table(table[:500], first := tmp_path / "a.parquet")
    pq.write_table(table[500:], tmp_path / "b.parquet")
    sketch = ss.ingest(tmp_path, by=by)
    moved = first.rename(tmp_path / "c.parquet")
    with pytest.raises(ss.DataError, match="If it was moved, ingest it"):
        sketch.remove(moved)
    with pytest.warns(ss.SketchWarning, match="Skipped 500 rows"):
        sketch.ingest(moved)
    found, wanted = (
        finalize.regression(each, "y", ["a", "b"], by)
        for each in (sketch.remove(moved), ss.ingest(table[500:], by=by))
    )
    assert found.n_rows == 1500
    assert_allclose([found.coef, found.stderr], [wanted.coef, wanted.stderr], 1e-6)


@pytest.mark.parametrize("n_extra", [0, 70], ids=["shared arrays", "a state each"])
def test_groups_equal_those_of_the_rest_and_lose_their_empty_keys(n_extra, rng):
    table = shops(rng, 3000, 6)
    for at in range(n_extra):
        table = table.append_column(f"x{at}", pa.array(rng.normal(size=3000)))
    is_gone = (np.asarray(table["shop"]) == 4) | (rng.random(3000) < 0.4)
    groups = saved(ss.Groups("shop", weight="w").update(table).remove(table.filter(is_gone)))
    expected = ss.Groups("shop", weight="w").update(table.filter(~is_gone))
    assert list(groups) == [0, 1, 2, 3, 5] and groups.n_rows == expected.n_rows
    for ask in (finalize.stats, lambda each: finalize.coefficients(each, "y", ["a"])):
        for name in {"mean", "std", "coef", "stderr"}.intersection(ask(groups).column_names):
            assert_allclose(ask(groups)[name], ask(expected)[name], 1e-8)
    found, wanted = (
        finalize.regression(each, "y", ["a", "b"], "shop") for each in (groups, expected)
    )
    assert_allclose([found.coef, found.stderr], [wanted.coef, wanted.stderr], 1e-8)
    with pytest.raises(ss.DataError, match="no such group"):
        groups.remove(table.filter(np.asarray(table["shop"]) == 4)[:1])


@pytest.mark.parametrize(("name", "by"), [("plain", None), ("groups", "colour")])
def test_a_golden_file_opens_grows_and_shrinks(name, by):
    # Each file is a sketch of x0 and x1 in TABLE[:120], less TABLE[:30].
    sketch = ss.load(FOLDER / "removal" / f"{name}.sketch")
    sketch.update(TABLE[120:]).remove(TABLE[30:60])
    expected = TABLE[60:].select(["x0", "x1"]).to_pandas().cov()
    assert_allclose(finalize.covariance(sketch.total() if by else sketch), expected)
    assert (
        "lower_bound" in finalize.stats(ss.load(FOLDER / "removal" / f"{name}.sketch")).schema.names
    )
