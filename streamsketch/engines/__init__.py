"""Sketch a Dask collection or a Spark DataFrame where it lives."""

from streamsketch.engines import dask, spark

__all__ = ["dask", "spark"]
