"""Sketches and windows: their state, how rows enter it, and how it is stored."""

from streamsketch._base.moved import public_name

# Earlier releases defined `Sketch`, `load` and `merge` here, and their pickles say so.
__getattr__ = public_name
