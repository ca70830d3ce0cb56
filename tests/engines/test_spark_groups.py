import pyarrow as pa

from streamsketch.engines.spark import ingest
from tests.engines.test_spark import spark, written  # noqa: F401
from tests.tenants import assert_grouped, sales


def test_keys_are_read_though_they_are_not_among_the_columns(spark, tmp_path):  # noqa: F811
    table = sales(0, 600)
    days = table["till"].cast(pa.int32()).cast(pa.date32())
    table = table.append_column("sold.on", days)
    frame, by = written(spark, tmp_path, table, 2).repartition(6), ["shop", "sold.on"]
    assert_grouped(ingest(frame, by=by, columns=["x", "y"]), table, by)
