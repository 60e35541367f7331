"""Several floats as one value, for compiled loops that Numba would not vectorise by itself.

Numba vectorises long loops only, and a patch's row is eight pixels. `Lanes` is LLVM's own vector
type, so it becomes the machine's registers on any processor. It has + - * /, `abs`, `math.sqrt`
and `math.copysign`, and `>` gives 1 or 0 in each lane. A number counts for every lane.
Nothing here checks bounds, and nothing works outside a compiled function.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
# As many as a register holds. With more, a kernel's sums would not stay in the registers.
WIDE = 16 if binding.get_host_cpu_features().get("avx512f") else 8

_INDEX = ir.IntType(32)
_FUSED = ("contract",)  # a product and a sum may become one instruction


class _LanesType(types.Type):
    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        vector = ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count)
        super().__init__(manager, lanes, vector)  # type: ignore[no-untyped-call]


def _load(typing: Any, array: Any, start: Any) -> Any:
    """The values from `start` on, counted through a contiguous array of any shape."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, LANES), align=1)

    return _LanesType(array.dtype)(array, types.intp), generate


def _load_wide(typing: Any, array: Any, start: Any) -> Any:
    """As `load`, but `WIDE` values, of float32 or of an unsigned type, as float32."""
    lanes = _LanesType(types.float32, WIDE)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = builder.load(_address(context, builder, signature, args, WIDE), align=1)
        if array.dtype == types.float32:
            return values
        return builder.uitofp(values, context.get_value_type(lanes))

    return lanes(array, types.intp), generate


def _zeros_wide(typing: Any) -> Any:
    lanes = _LanesType(types.float32, WIDE)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(context.get_value_type(lanes), None)

    return lanes(), generate


def _store(typing: Any, array: Any, start: Any, values: Any) -> Any:
    """Write where `load` reads, in the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = getattr(values, "count", LANES)
        lanes = _converted(context, builder, args[2], values, _LanesType(array.dtype, count))
        builder.store(lanes, _address(context, builder, signature, args, count), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, values), generate


def _bits(typing: Any, values: Any) -> Any:
    """An integer whose bit i is set if lane i is not 0."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = builder.fcmp_unordered("!=", args[0], ir.Constant(args[0].type, None))
        return builder.zext(builder.bitcast(flags, ir.IntType(values.count)), ir.IntType(64))

    return types.int64(values), generate


def _ones(typing: Any, number: Any) -> Any:
    """How many bits of an integer are set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return number(number), generate


load: Any = intrinsic(_load)
load_wide: Any = intrinsic(_load_wide)
zeros_wide: Any = intrinsic(_zeros_wide)
store: Any = intrinsic(_store)
bits: Any = intrinsic(_bits)
ones: Any = intrinsic(_ones)


def _address(context: Any, builder: Any, signature: Any, args: Any, count: int) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, args[0]).data
    vector = context.get_value_type(_LanesType(array.dtype, count))
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


def _converted(context: Any, builder: Any, value: Any, kind: Any, lanes: _LanesType) -> Any:
    vector = context.get_value_type(lanes)
    if isinstance(kind, _LanesType):
        if kind == lanes:
            return value
        is_narrower = lanes.dtype.bitwidth < kind.dtype.bitwidth
        return (builder.fptrunc if is_narrower else builder.fpext)(value, vector)
    number = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(ir.Constant(vector, None), number, _INDEX(0))
    zeros = ir.Constant(ir.VectorType(_INDEX, lanes.count), None)
    return builder.shuffle_vector(first, first, zeros)


def _define(operation: Any, emit: Callable[..., Any], *, is_unary: bool = False) -> None:
    """`emit(builder, *vectors)` does `operation`, in the type of the first `Lanes` given."""

    def result(*kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, _LanesType)), None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = zip(args, signature.args, strict=True)
        return emit(
            builder, *(_converted(context, builder, *g, signature.return_type) for g in given)
        )

    typer = (lambda a: result(a)) if is_unary else (lambda a, b: result(a, b))
    type_callable(operation)(lambda context: typer)
    mixed = [(_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)]
    for kinds in [(_LanesType,)] if is_unary else mixed:
        lower_builtin(operation, *kinds)(generate)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        vector = vectors[0].type
        kind = ir.FunctionType(vector, [vector] * len(vectors))
        full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, full_name), vectors
        )

    return emit


register_model(_LanesType)(_LanesModel)
for _add in (operator.add, operator.iadd):
    _define(_add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
for _subtract in (operator.sub, operator.isub):
    _define(_subtract, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(operator.gt, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), a.type))
_define(math.copysign, _llvm("copysign"))
_define(math.sqrt, _llvm("sqrt"), is_unary=True)
_define(abs, _llvm("fabs"), is_unary=True)
