"""Parts: the mergeable summaries that make up a sketch, and the interface for writing your own."""

from streamsketch.parts._block import Block, Context, MergeContext
from streamsketch.parts._laws import check_part
from streamsketch.parts._part import Field, Part, register

__all__ = ["Block", "Context", "Field", "MergeContext", "Part", "check_part", "register"]
