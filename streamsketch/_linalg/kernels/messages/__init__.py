"""Kernels that read the encodings of messages."""
