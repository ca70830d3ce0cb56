"""How `regress` reads its data, and what it refuses."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch import regress
from tests.solvers.glm_data import FEATURES, assert_same, matrix, simulated

TABLE = simulated("binomial")
G = TABLE["g"].to_numpy()


def logistic(data, **more):
    return regress(data, "y", FEATURES, **({"family": "binomial", "cluster": "g"} | more))


def with_column(name, values, table=TABLE):
    return table.set_column(table.column_names.index(name), name, pa.array(values))


@pytest.fixture
def folder(tmp_path):
    """The keys have another type in each file."""
    for index, keys in enumerate([G, G.astype(float), pa.array(G.astype(str)).dictionary_encode()]):
        part = with_column("g", keys).slice(500 * index, 500)
        pq.write_table(part, tmp_path / f"{index}.parquet", row_group_size=200)
    return tmp_path


def test_files_frames_and_arrays_give_one_fit(folder, tmp_path_factory):
    expected, text = logistic(TABLE), tmp_path_factory.mktemp("text") / "rows.csv"
    pyarrow.csv.write_csv(TABLE, text)
    for data in (folder, text, TABLE.to_pandas(), TABLE.to_batches(100)):
        assert_same(logistic(data), expected)
    array = matrix(TABLE, [*FEATURES, "y", "g"])
    by_position = regress(array, 3, [0, 1, 2], family="binomial", cluster=4)
    np.testing.assert_allclose(by_position.stderr, expected.stderr)


def test_a_delta_table_gives_its_live_rows(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake(tmp_path, TABLE)
    deltalake.DeltaTable(tmp_path).delete("g < 5")
    assert_same(logistic(tmp_path), logistic(TABLE.filter(G >= 5)))


def test_threads_give_the_same_fit(folder):
    with ThreadPoolExecutor(3) as executor:
        for data in (folder, TABLE):
            assert_same(logistic(data, executor=executor, weight="w"), logistic(TABLE, weight="w"))


@pytest.mark.slow
def test_processes_give_the_same_fit(folder):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_same(logistic(folder, executor=executor), logistic(TABLE))


@pytest.mark.slow
def test_a_dask_client_gives_the_same_fit(folder):
    distributed = pytest.importorskip("distributed")
    how = {"n_workers": 1, "threads_per_worker": 3, "dashboard_address": None}
    with distributed.Client(processes=False, **how) as client:
        assert_same(logistic(folder, executor=client), logistic(TABLE))


def test_progress_is_drawn(folder, capsys):
    logistic(folder, progress=True)
    assert capsys.readouterr().err.count("1,500 rows") > 1


@pytest.mark.parametrize(
    "keys",
    [G.astype("M8[D]"), G.astype("M8[D]").astype("M8[ms]"), G.astype(str), G + 2**62],
    ids=("date", "time", "text", "huge"),
)
def test_clusters_may_have_any_type_of_key(keys):
    assert_same(logistic(with_column("g", keys)), logistic(TABLE))


def test_a_cluster_for_each_row_is_the_robust_error():
    table = simulated("gaussian", 60_000)
    table = with_column("g", np.arange(60_000), table)
    fit = regress(table.to_batches(7000), "y", FEATURES, cluster="g")
    np.testing.assert_allclose(fit.stderr, regress(table, "y", FEATURES, errors="robust").stderr)
    assert fit.n_clusters == 60_000


def test_the_cluster_is_no_feature_unless_named():
    assert regress(TABLE, "y", cluster="g", weight="w").features == tuple(FEATURES)
    assert regress(TABLE, "y", ["a", "g"], cluster="g").features == ("a", "g")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_nulls_in_an_unused_column_drop_no_rows(family, tmp_path):
    pq.write_table(with_column("w", np.where(G > 3, np.nan, 1.0)), path := tmp_path / "t.parquet")
    assert regress(path, "y", "a", family=family).n_rows == len(TABLE)
    assert regress(path, 3, [0], family=family).n_rows == len(TABLE)


def test_only_the_models_columns_are_read(tmp_path):
    pq.write_table(TABLE, path := tmp_path / "t.parquet", use_dictionary=False)
    unused = pq.ParquetFile(path).metadata.row_group(0).column(4)
    with open(path, "r+b") as file:
        file.seek(unused.data_page_offset)
        file.write(b"\xff" * unused.total_compressed_size)
    assert_same(logistic(path), logistic(TABLE))


@pytest.mark.parametrize("name", ["a", "y", "w", "g"])
def test_rows_with_a_null_are_dropped_with_one_warning(name):
    gaps = np.arange(len(TABLE)) % 7 == 0
    holed = with_column(name, pa.array(TABLE[name].to_numpy(), mask=gaps))
    with pytest.warns(ss.SketchWarning, match=f"Dropped 215 rows .*'{name}'") as caught:
        fit = logistic(holed, weight="w")
    assert len(caught) == 1
    assert_same(fit, logistic(TABLE.filter(~gaps), weight="w"))
    with pytest.raises(ss.DataError, match=f"'{name}'.* row 0"):
        logistic(holed, weight="w", missing="error")


@pytest.mark.parametrize("rule", ["zero", "mean"])
def test_missing_features_may_be_filled(rule):
    a, gaps = TABLE["a"].to_numpy() + 5, G < 4
    filled = with_column("a", np.where(gaps, a[~gaps].mean() * (rule == "mean"), a))
    assert_same(logistic(with_column("a", pa.array(a, mask=gaps)), missing=rule), logistic(filled))


def test_null_keys_are_one_cluster_where_missing_values_are_kept():
    assert_same(
        logistic(with_column("g", pa.array(G, mask=G == 3)), missing="zero"), logistic(TABLE)
    )


def test_a_half_life_weighs_the_rows():
    times = np.arange(len(TABLE), dtype=float)
    timed = TABLE.append_column("t", pa.array(times)).to_batches(400)
    weighted = with_column("w", 2 ** ((times - times[-1]) / 500))
    assert_same(logistic(timed, time="t", half_life=500), logistic(weighted, weight="w"))


@pytest.mark.parametrize(
    ("family", "a", "y"),
    [
        ("binomial", TABLE["a"], TABLE["a"].to_numpy() > 0.3),
        ("binomial", G == 0, TABLE["y"].to_numpy() | (G == 0)),
        ("binomial", G % 3, np.where(G % 3 == 1, TABLE["y"], G % 3 == 2)),
        ("poisson", G == 0, TABLE["w"].to_numpy() * (G > 0)),
    ],
    ids=("complete", "rare level", "ties", "zero counts"),
)
@pytest.mark.parametrize("how", [{}, {"exact": False}], ids=("exact", "sketched"))
def test_separation_names_the_feature_and_a_ridge_cures_it(family, a, y, how):
    table = with_column("y", y, with_column("a", np.asarray(a)))
    with pytest.raises(ss.DataError, match="separation: 'a' can predict"):
        logistic(table, family=family, **how)
    assert logistic(table, family=family, ridge=1.0, **how).converged


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("binomial", G, "from 0 to 39, which is outside the range of the binomial"),
        ("poisson", G - 1, "from -1 to 38, which is outside the range of the poisson"),
        ("binomial", G >= 0, "is 1 in every row"),
        ("poisson", 0 * G, "is 0 in every row"),
    ],
)
def test_a_target_that_the_family_cannot_fit_is_refused(family, y, message):
    with pytest.raises(ss.DataError, match=message):
        logistic(with_column("y", y), family=family)


def test_a_fit_that_has_not_converged_says_so():
    with pytest.warns(ss.SketchWarning, match="did not converge in 2 iterations"):
        fit = logistic(TABLE, max_iterations=2)
    assert not fit.converged
    assert "did not converge" in fit.summary()


def test_one_shot_input_is_refused_unread():
    reader = TABLE.to_reader()
    with pytest.raises(ss.SketchError, match="can be read only once"):
        logistic(reader)
    assert len(reader.read_all()) == len(TABLE)


@pytest.mark.parametrize(
    "later", [TABLE.slice(1), with_column("a", G / 40), with_column("y", G > 9)], ids=range(3)
)
def test_data_that_changes_between_passes_is_refused(later):
    class Changing:
        tables = iter([TABLE] * 3)

        def __arrow_c_stream__(self, requested_schema=None):
            return next(self.tables, later).__arrow_c_stream__(requested_schema)

    with pytest.raises(ss.DataError, match="The data changed"):
        logistic(Changing())


@pytest.mark.parametrize("change", ["rewritten", "deleted"])
def test_a_file_that_changes_between_passes_is_refused(folder, change):
    class Meddling(ThreadPoolExecutor):
        n_tasks = 0

        def submit(self, *task):
            self.n_tasks += 1
            if self.n_tasks == 3:
                (folder / "1.parquet").unlink()
                if change == "rewritten":
                    pq.write_table(TABLE.slice(0, 500), folder / "1.parquet")
            return super().submit(*task)

    with Meddling(1) as executor, pytest.raises(ss.DataError, match="The data changed"):
        logistic(folder, executor=executor)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"family": "logit"}, "family"),
        ({"errors": "HC3"}, "errors"),
        ({"cluster": "gg"}, "no column 'gg', named in cluster"),
        ({"cluster": ["g", "w"]}, "one column"),
        ({"cluster": "a"}, "whole numbers"),
        ({"adaptive": True}, "adaptive"),
        ({"ridge": -1}, "ridge"),
    ],
)
def test_bad_arguments_are_named(how, message):
    with pytest.raises(ss.SketchError, match=message):
        logistic(TABLE, **how)


def test_one_cluster_is_refused():
    with pytest.raises(ss.DataError, match="at least two clusters"):
        logistic(with_column("g", 0 * G))
