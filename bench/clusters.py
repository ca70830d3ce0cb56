"""Local clusters that listen on loopback only."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

_HOST = "127.0.0.1"


@contextlib.contextmanager
def local_spark(master: str, settings: dict[str, str]) -> Iterator[Any]:
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.host": _HOST,
        "spark.driver.bindAddress": _HOST,
        "spark.driver.memory": "3g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        **settings,
    }
    with mock.patch.dict(os.environ, SPARK_LOCAL_IP=_HOST, PYSPARK_PYTHON=sys.executable):
        session = SparkSession.builder.master(master).config(map=settings).getOrCreate()
    session.sparkContext.setLogLevel("OFF")
    try:
        yield session
    finally:
        session.stop()


@contextlib.contextmanager
def local_dask(n_workers: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    local = {"host": _HOST, "dashboard_address": f"{_HOST}:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=n_workers, **local) as cluster, Client(cluster) as client:
        yield client
