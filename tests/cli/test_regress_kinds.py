"""The `regress` command beyond least squares with classical errors."""

import numpy as np
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from tests.solvers.glm_data import FAMILIES, FEATURES, matrix, reference, simulated

MODEL = "--target y --features a,b,c"


@pytest.fixture
def table(tmp_path):
    pq.write_table(table := simulated("gaussian"), tmp_path / "rows.parquet")
    return table


def assert_slopes(found, expected):
    np.testing.assert_allclose(found["coef"], expected.params[1:4], rtol=1e-6)
    np.testing.assert_allclose(found["stderr"], expected.bse[1:4], rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("errors", ["--errors robust", "--cluster g"])
def test_families_and_errors_match_statsmodels(run, family, errors):
    pq.write_table(table := simulated(family), "rows.parquet")
    done = run(f"regress rows.parquet {MODEL} --family {family} {errors} --json")
    groups = table["g"] if "cluster" in errors else None
    assert_slopes(done.json(), reference(matrix(table), table["y"], family, "robust", groups))
    assert done.err == ""


def test_a_saved_logistic_fit_predicts_probabilities(run):
    pq.write_table(table := simulated("binomial"), "rows.parquet")
    done = run(f"regress rows.parquet {MODEL} --family binomial --level 0.9 --save fit")
    expected = reference(matrix(table), table["y"], "binomial")
    assert list(map(float, done.row("a")[3:5])) == pytest.approx(expected.conf_int(0.1)[1], 1e-4)
    assert run("transform fit rows.parquet -o out.parquet").status == 0
    np.testing.assert_allclose(pq.read_table("out.parquet")[0], expected.fittedvalues)


def test_fixed_effects_from_data_and_from_saved_groups(run, table):
    g = table["g"].to_numpy()
    X = np.column_stack([matrix(table), g[:, None] == np.arange(1, 40)])
    expected = reference(X, table["y"], "gaussian")
    assert run("sketch rows.parquet --by g -o g.sketch").status == 0
    for source in ("rows.parquet", "g.sketch"):
        assert_slopes(run(f"regress {source} {MODEL} --absorb g --json").json(), expected)
    clustered = reference(matrix(table), table["y"], "gaussian", groups=g)
    assert_slopes(run(f"regress g.sketch {MODEL} --cluster g --json").json(), clustered)


def test_effects_and_clusters_may_have_different_keys(run, table):
    found = run("regress rows.parquet --target y --absorb w --cluster g --json").json()
    assert (found["features"], found["absorbed"], found["n_clusters"]) == (FEATURES, ["w"], 40)


def test_by_fits_each_group(run, table):
    own = table.filter(table["w"].to_numpy() == 2)
    records = run(f"regress rows.parquet {MODEL} --by w --json").json()
    found = [record["coef"] for record in records if record["w"] == 2]
    np.testing.assert_allclose(found, reference(matrix(own), own["y"], "gaussian").params)
    assert run(f"regress rows.parquet {MODEL} --by w").row("2")[1] == "(Intercept)"


@pytest.mark.parametrize("errors", ["classical", "robust"])
def test_frequency_weights_repeat_rows(run, table, errors):
    line = f"regress rows.parquet {MODEL} --weight w --frequency-weights --errors {errors} --json"
    rows = table.take(np.arange(len(table)).repeat(table["w"].to_numpy()))
    assert_slopes(run(line).json(), reference(matrix(rows), rows["y"], "gaussian", errors))


def test_the_lasso_is_the_librarys(run, table):
    expected = ss.finalize.regression(ss.ingest(table), "y", FEATURES, lasso=0.3).coef
    found = run(f"regress rows.parquet {MODEL} --lasso 0.3 --json").json()["coef"]
    np.testing.assert_allclose(found, expected)
    assert found[2] == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plain.sketch --family poisson", "--family poisson reads the rows again"),
        ("plain.sketch --errors robust", "--errors robust reads the rows again"),
        ("plain.sketch --absorb g", "sketch it again with --by g"),
        ("rows.parquet --family poisson --absorb g", "does not go with --absorb"),
        ("rows.parquet --errors robust --lasso 1", "does not go with --lasso"),
        ("rows.parquet --by g --cluster g", "--by does not go with --cluster"),
        ("rows.parquet --frequency-weights", "Add --weight"),
        ("rows.parquet --level 95", "--level must be between 0 and 1"),
        ("rows.parquet --family binomial", "outside the range of the binomial family"),
    ],
)
def test_what_cannot_be_done_is_refused(run, table, line, message):
    ss.ingest(table).save("plain.sketch")
    done = run(f"regress {line} {MODEL}")
    assert (done.status, done.out) == (1, "")
    assert message in done.err
