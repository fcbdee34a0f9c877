"""Two operations that numba does not turn into SIMD by itself. LLVM fits them to any processor."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir  # type: ignore[import-untyped]
from numba.core import types
from numba.extending import intrinsic

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_FOUR = ir.VectorType(_DOUBLE, 4)


def _larger(typing: Any, a: Any, b: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE, _DOUBLE])
        return builder.call(
            builder.module.declare_intrinsic("llvm.maxnum", [_DOUBLE], kind), values
        )

    return types.float64(types.float64, types.float64), build


def _subtract_product(typing: Any, target: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def pick(vector: Any, *lanes: int) -> Any:
            return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, 4)(list(lanes)))

        place, source = (builder.bitcast(value, _FOUR.as_pointer()) for value in values[:2])
        total, v = (builder.load(pointer, align=8, typ=_FOUR) for pointer in (place, source))
        u = _FOUR(ir.Undefined)
        for lane in range(4):
            u = builder.insert_element(u, builder.extract_value(values[2], lane), _INDEX(lane))
        for k in range(2):
            term = builder.fmul(pick(v, k, k, k + 2, k + 2), pick(u, k, k + 2, k, k + 2))
            total = builder.fsub(total, term)
        builder.store(total, place, align=8)
        return context.get_dummy_value()

    return types.none(target, left, right), build


larger = cast(Callable[[float, float], float], intrinsic(_larger))
"""max(a, b), in the form that a loop can be vectorised with."""

subtract_product = cast(Callable[[Any, Any, tuple[float, ...]], None], intrinsic(_subtract_product))
"""T -= V U' in blocks of two by two: T and V are records, and U is its four numbers."""
