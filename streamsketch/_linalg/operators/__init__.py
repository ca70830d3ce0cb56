"""The random matrices, each a pure function of a seed and a row id or a column's name."""
