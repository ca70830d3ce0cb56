"""The pieces of `lstsq`: its inputs, the tall matrix, the preconditioner, the iteration."""
