"""Operations that numba does not turn into SIMD by itself. LLVM fits them to any processor."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba.core import types
from numba.extending import intrinsic

from lavgrid.solvers.normal_equations import LANES

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_FOUR = ir.VectorType(_DOUBLE, 4)

WIDE = np.dtype([(f"lane{lane}", float) for lane in range(LANES)], align=True)
"""One number of each of the vectors that are solved for together."""
_WIDE = ir.VectorType(_DOUBLE, LANES)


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


def _wide(builder: Any, record: Any) -> Any:
    return builder.load(builder.bitcast(record, _WIDE.as_pointer()), align=8, typ=_WIDE)


def _combine(typing: Any, target: Any, kept: Any, x: Any, a: Any, y: Any, b: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms, flags = [], ("contract",)
        for record, factor in zip(values[::2], values[1::2], strict=True):
            first = builder.insert_element(_WIDE(ir.Undefined), factor, _INDEX(0))
            factors = builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))
            terms.append(builder.fmul(_wide(builder, record), factors, flags=flags))
        total = builder.fadd(builder.fadd(*terms[:2], flags=flags), terms[2], flags=flags)
        builder.store(total, builder.bitcast(values[0], _WIDE.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(target, types.float64, x, types.float64, y, types.float64), build


def _squared_length(typing: Any, record: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _wide(builder, values[0])
        vector = builder.fmul(vector, vector)
        while (half := vector.type.count // 2) > 0:
            lanes = ir.VectorType(_INDEX, half)
            picks = (lanes(list(range(start, start + half))) for start in (0, half))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, each) for each in picks))
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(record), build


larger = cast(Callable[[float, float], float], intrinsic(_larger))
"""max(a, b), in the form that a loop can be vectorised with."""

subtract_product = cast(Callable[[Any, Any, tuple[float, ...]], None], intrinsic(_subtract_product))
"""T -= V U' in blocks of two by two: T and V are records, and U is its four numbers."""

combine = cast(Callable[[Any, float, Any, float, Any, float], None], intrinsic(_combine))
"""combine(t, k, x, a, y, b) makes t = k t + a x + b y, for WIDE records t, x and y."""

squared_length = cast(Callable[[Any], float], intrinsic(_squared_length))
"""The sum of the squares of a WIDE record's lanes."""
