"""Blocks of numbers, their products, the kernels behind those, and the random operators."""
