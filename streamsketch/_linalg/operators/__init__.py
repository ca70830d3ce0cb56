"""The random matrices, each a pure function of a seed and an address."""
