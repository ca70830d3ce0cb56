"""The kinds of sketch, a file each, and the choice between them."""

from streamsketch._base.config import Options
from streamsketch._sketch.methods.adaptive import AdaptiveMethod
from streamsketch._sketch.methods.exact import ExactMethod
from streamsketch._sketch.methods.method import Method
from streamsketch._sketch.methods.randomized import RandomizedMethod
from streamsketch.parts._spec import SketchSizes


def method_of(sizes: SketchSizes) -> type[Method]:
    return ExactMethod if sizes.exact else AdaptiveMethod if sizes.adaptive else RandomizedMethod


def choose_sizes(options: Options, width: int) -> SketchSizes:
    """The kind and sizes that `options` come to at this width, if such a state fits in memory."""
    method: type[Method] = (
        AdaptiveMethod if AdaptiveMethod.suits(options, width) else RandomizedMethod
    )
    if options.exact or (options.exact is None and width <= method.exact_width(options, width)):
        method = ExactMethod
    sizes = method.sizes_for(options, width)
    method.check_fits(sizes, options, width)
    return sizes
