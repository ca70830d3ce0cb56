"""Explicit vector code for kernels, as LLVM vector types.

A vector here may be several registers wide. LLVM splits it to suit the machine, so the same
kernel serves AVX-512, AVX2 and NEON. Memory is named by an array or pointer and a flat index.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from streamsketch._linalg.kernels.compile import has_cpu_feature

WIDE_REGISTERS = has_cpu_feature("avx512f")
# A strip is the unit of the sweep: 32 float32 or 16 float64, two cache lines.
STRIP_BYTES = 128
REGISTER_BYTES = 64 if WIDE_REGISTERS else 32
# The part of a strip that fills two registers.
PIECE_BYTES = 2 * REGISTER_BYTES
# Two runs and their temporaries fill the register file.
RUN_BYTES = 512 if WIDE_REGISTERS else 256

I32, I64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


class Memory:
    """Emits loads and stores relative to an array or pointer argument."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        is_array = isinstance(kind, types.Array)
        self.start = context.make_array(kind)(context, builder, value).data if is_array else value
        self.element = context.get_data_type(kind.dtype)
        self.builder = builder

    def at(self, index: Any) -> Any:
        return self.builder.gep(self.start, [index])

    def load(self, index: Any, lanes: int) -> Any:
        vector = ir.VectorType(self.element, lanes)
        return self.builder.load(self.builder.bitcast(self.at(index), vector.as_pointer()), align=1)

    def store(self, index: Any, value: Any) -> None:
        self.builder.store(value, self.builder.bitcast(self.at(index), value.type.as_pointer()), 1)


def shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(order)), order))


def broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), None)
    return shuffle(builder, builder.insert_element(empty, scalar, I32(0)), empty, [0] * lanes)


def convert(context: Any, builder: Any, vector: Any, source: Any, target: Any) -> Any:
    if source == target:
        return vector
    kind = ir.VectorType(context.get_data_type(target), vector.type.count)
    if isinstance(source, types.Integer):
        return (builder.sitofp if source.signed else builder.uitofp)(vector, kind)
    return (builder.fpext if source.bitwidth < target.bitwidth else builder.fptrunc)(vector, kind)


def _loader(lanes_of: Callable[[Any], int]) -> Any:
    @intrinsic
    def load(typing: Any, base: Any, index: Any) -> Any:
        vector = Vector(base.dtype, lanes_of(base.dtype))

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return Memory(context, builder, base, args[0]).load(args[1], vector.lanes)

        return vector(base, types.int64), emit

    return load


def loader_of_bytes(n_bytes: int) -> Any:
    return _loader(lambda dtype: 8 * n_bytes // dtype.bitwidth)


load_eight = _loader(lambda dtype: 8)
load_strip = loader_of_bytes(STRIP_BYTES)
load_register = loader_of_bytes(REGISTER_BYTES)
load_piece = loader_of_bytes(PIECE_BYTES)
load_run = loader_of_bytes(RUN_BYTES)


@intrinsic
def store(typing: Any, base: Any, index: Any, vector: Any) -> Any:
    """Write a vector, converted to the memory's type."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        value = convert(context, builder, args[2], vector.dtype, base.dtype)
        Memory(context, builder, base, args[0]).store(args[1], value)

    return types.void(base, types.int64, vector), emit


@intrinsic
def accumulate(typing: Any, base: Any, index: Any, vector: Any) -> Any:
    """Add a vector to memory, in the memory's type."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        memory = Memory(context, builder, base, args[0])
        value = convert(context, builder, args[2], vector.dtype, base.dtype)
        held = memory.load(args[1], vector.lanes)
        memory.store(args[1], builder.fadd(held, value, flags=["contract"]))

    return types.void(base, types.int64, vector), emit


def _emitter(apply: Callable[[Any, Any, Any], Any]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (left, right), other = signature.args, args[1]
        if not isinstance(right, Vector):
            scalar = context.cast(builder, other, right, left.dtype)
            other = broadcast(builder, scalar, left.lanes)
        return apply(builder, args[0], other)

    return emit


def _lanewise(apply: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def lanewise(typing: Any, left: Any, right: Any) -> Any:
        return left(left, right), _emitter(apply)

    return lanewise


def _define(symbol: Any, instruction: str) -> None:
    """Emit the instruction in place. An `overload` compiles a function for each pair of types."""

    @type_callable(symbol)
    def _(typing: Any) -> Any:
        return lambda left, right: left if isinstance(left, Vector) else None

    emit = _emitter(lambda b, x, y: getattr(b, instruction)(x, y, flags=["contract"]))
    for right in (Vector, types.Number, types.Boolean):
        lower_builtin(symbol, Vector, right)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
least = _lanewise(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
greatest = _lanewise(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))


@intrinsic
def dot(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Two chains of fused multiply-adds, a register wide each, then a halving sum.
        width = 2 * (512 if WIDE_REGISTERS else 256) // left.dtype.bitwidth
        total = None
        for start in range(0, left.lanes, width):
            x, y = (shuffle(builder, v, v, range(start, start + width)) for v in args)
            term = builder.fmul(x, y, flags=["contract"])
            total = term if total is None else builder.fadd(total, term, flags=["contract"])
        while width > 1:
            width //= 2
            low, high = (shuffle(builder, total, total, range(s, s + width)) for s in (0, width))
            total = builder.fadd(low, high)
        return builder.extract_element(total, I32(0))

    return left.dtype(left, right), emit


@intrinsic
def pointer(typing: Any, address: Any, like: Any) -> Any:
    """The integer `address` as a pointer to the element type of `like`."""
    kind = types.CPointer(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(kind))

    return kind(types.int64, like), emit


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    """Start to bring a cache line into the second-level cache. Any address is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        byte_pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer, I32, I32, I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(args[0], byte_pointer), I32(0), I32(2), I32(1)])

    return types.void(types.int64), emit


@intrinsic
def address_of(typing: Any, base: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(Memory(context, builder, base, args[0]).at(args[1]), I64)

    return types.int64(base, types.int64), emit
