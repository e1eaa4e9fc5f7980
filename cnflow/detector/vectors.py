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
_LANES = 8
_ONE, _OCTAVE = 127 << 23, 1 << 23  # the bits of 1.0, and what doubling adds to them


@inner
def rough_log2(x: np.float32) -> np.float32:
    """Exact at powers of two and straight between them, since it only reads the exponent's bits."""
    return np.float32(np.int32(np.float32(x).view(np.int32) - _ONE)) * np.float32(1 / _OCTAVE)


def _add_products(_: Any, out: Any, row: Any, x: Any, first: Any, second: Any, weights: Any) -> Any:
    """``out[row] += x.flat[first:][:len(weights)] @ weights``, and the next row from `second`.

    All arrays are contiguous float32, and `out` and `weights` have `WIDTH` columns. Written in
    LLVM's own terms, because from a loop it would not keep the sums in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, x, weights = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 5)
        )
        vector = ir.VectorType(ir.FloatType(), _LANES)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{_LANES}f32"
        )

        def vectors_of(array: Any, row: Any, count: int) -> list[Any]:
            start = builder.gep(array.data, [builder.mul(row, row.type(WIDTH))])
            start = builder.bitcast(start, vector.as_pointer())
            return [builder.gep(start, [row.type(k)]) for k in range(count * WIDTH // _LANES)]

        def spread(start: Any, index: Any) -> Any:
            value = builder.load(builder.gep(x.data, [builder.add(start, index)]))
            first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _LANES)(None))

        targets = vectors_of(out, arguments[1], 2)
        sums = [cgutils.alloca_once_value(builder, builder.load(t, align=4)) for t in targets]
        with cgutils.for_range(builder, builder.extract_value(weights.shape, 0)) as loop:
            values = [spread(start, loop.index) for start in arguments[3:5]]
            for k, source in enumerate(vectors_of(weights, loop.index, 1)):
                weight = builder.load(source, align=4)
                for value, total in zip(values, sums[k :: WIDTH // _LANES], strict=True):
                    builder.store(builder.call(fused, [value, weight, builder.load(total)]), total)
        for target, total in zip(targets, sums, strict=True):
            builder.store(builder.load(total), target, align=4)

    return types.void(out, types.intp, x, types.intp, types.intp, weights), generate


add_products: Any = intrinsic(_add_products)
