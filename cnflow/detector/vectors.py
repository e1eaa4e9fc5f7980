"""Arithmetic in single precision that keeps the processor's vector units busy.

BLAS would multiply as fast, but it starts threads of its own beside dask's, and its last digits
depend on the processor. These give the same bits wherever it can fuse a multiply and an add.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cnflow.compiled import inner

WIDTH = 40  # columns of every product: two rows of them fill ten of AVX2's sixteen registers
_LANES = (16, 16, 8)  # of a row's vectors; a processor with narrower registers splits them
_ONE, _OCTAVE = 127 << 23, 1 << 23  # the bits of 1.0, and what doubling adds to them


@inner
def rough_log2(x: np.float32) -> np.float32:
    """Exact at powers of two and straight between them, since it only reads the exponent's bits."""
    return np.float32(np.int32(np.float32(x).view(np.int32) - _ONE)) * np.float32(1 / _OCTAVE)


def _row_vectors(builder: Any, array: Any, row: Any) -> list[Any]:
    """Pointers to the vectors that make up a row."""
    pointers, start = [], builder.mul(row, row.type(WIDTH))
    for lanes in _LANES:
        vector = ir.VectorType(ir.FloatType(), lanes)
        pointers.append(builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer()))
        start = builder.add(start, row.type(lanes))
    return pointers


def _scaled_sum(builder: Any, factor: Any, vector: Any, total: Any) -> Any:
    """factor · vector + total, for a scalar `factor`."""
    kind, lanes = vector.type, vector.type.count
    first = builder.insert_element(kind(None), factor, ir.IntType(32)(0))
    spread = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))
    fused = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.v{lanes}f32"
    )
    return builder.call(fused, [spread, vector, total])


def _add_products(_: Any, out: Any, row: Any, x: Any, first: Any, second: Any, weights: Any) -> Any:
    """``out[row] += x.flat[first:][:len(weights)] @ weights``, and the next row from `second`.

    All arrays are contiguous float32, and `out` and `weights` have `WIDTH` columns. Written in
    LLVM's own terms, because from a loop it would not keep the sums in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, x, weights = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 5)
        )
        rows = [arguments[1], builder.add(arguments[1], arguments[1].type(1))]
        targets = [target for each in rows for target in _row_vectors(builder, out, each)]
        sums = [cgutils.alloca_once_value(builder, builder.load(t, align=4)) for t in targets]
        with cgutils.for_range(builder, builder.extract_value(weights.shape, 0)) as loop:
            places = [builder.add(start, loop.index) for start in arguments[3:5]]
            values = [builder.load(builder.gep(x.data, [place])) for place in places]
            for k, source in enumerate(_row_vectors(builder, weights, loop.index)):
                weight = builder.load(source, align=4)
                for value, total in zip(values, sums[k :: len(_LANES)], strict=True):
                    builder.store(_scaled_sum(builder, value, weight, builder.load(total)), total)
        for target, total in zip(targets, sums, strict=True):
            builder.store(builder.load(total), target, align=4)

    return types.void(out, types.intp, x, types.intp, types.intp, weights), generate


def _set_row(_: Any, out: Any, row: Any, x: Any, source: Any, gain: Any, kept: Any) -> Any:
    """``out[row] = gain * x[source]``, plus what it held if that is `kept`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, x = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2)
        )
        targets, sources = (
            _row_vectors(builder, *each) for each in [(out, arguments[1]), (x, arguments[3])]
        )
        for target, source in zip(targets, sources, strict=True):
            old = builder.load(target, align=4)
            old = builder.select(arguments[5], old, old.type(None))
            builder.store(
                _scaled_sum(builder, arguments[4], builder.load(source, align=4), old),
                target,
                align=4,
            )

    return types.void(out, types.intp, x, types.intp, types.float32, types.boolean), generate


add_products: Any = intrinsic(_add_products)
set_row: Any = intrinsic(_set_row)
