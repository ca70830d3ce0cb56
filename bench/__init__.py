"""Benchmarks: `python -m bench [GROUP...]`. Each module in `bench.groups` is a group."""
