import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch.engines.dask import ingest
from tests.tenants import assert_grouped, sales

dd = pytest.importorskip("dask.dataframe")


def frame(table):
    return dd.from_pandas(table.to_pandas(), npartitions=6)


@pytest.mark.parametrize(
    ("by", "options"), [(["shop", "till"], {}), ("till", {"columns": ["x", "y"]})]
)
def test_a_frame_is_grouped(by, options):
    assert_grouped(ingest(frame(sales(0, 600)), by=by, **options), sales(0, 600), by)


def test_partitions_may_have_no_rows_no_keys_or_their_own_dictionaries():
    table = sales(0, 600).drop_columns("till")
    table = table.set_column(1, "shop", pa.array([None] * 200 + table["shop"].to_pylist()[200:]))
    rows = frame(table).loc[lambda rows: rows.index.to_series() >= 100]
    with pytest.warns(ss.SketchWarning, match="Dropped 100 rows .*'shop'"):
        groups = ingest(rows.astype({"shop": "category"}), by="shop")
    assert_grouped(groups, table[200:], "shop")


def test_a_frame_without_rows_has_no_groups():
    assert len(ingest(frame(sales(0, 60)).query("x < -9"), by="shop")) == 0


def test_a_missing_key_and_further_passes_are_refused():
    with pytest.raises(ss.DataError, match="shops"):
        ingest(frame(sales(0, 60)), by="shops")
    with pytest.raises(ss.SketchError, match="passes"):
        ingest(frame(sales(0, 60)), by="shop", passes=2)
