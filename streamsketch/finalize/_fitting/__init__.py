"""Least squares on the proxy or the sample, for the questions that fit some columns by others."""
