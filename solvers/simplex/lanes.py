"""The scan's inner loop, in vector instructions.

Compilers do not vectorise a search for the place of a minimum, so the loop is given to LLVM as
vectors. LLVM fits them to the processor: AVX-512, AVX2, SSE2 or NEON.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16

_INDEX = ir.IntType(32)
_FLOATS, _INDICES = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(_INDEX, LANES)


@intrinsic  # type: ignore[untyped-decorator]
def cheapest_in_lanes(_: Any, values: Any, prices: Any, formula: Any, found: Any) -> Any:
    """Deal a row of at least `LANES` pairs into lanes, and put each one's best place in ``found``.

    With ``formula`` = (offset, scale, near, square, linear), the best has the least
    e · (square · e + linear) − price, where e = offset + scale · value − near.
    """
    return types.void(values, prices, formula, found), _emit


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    values, prices, found = (
        context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 1, 3)
    )
    offset, scale, near, square, linear = (
        _spread(builder, number, _FLOATS) for number in cgutils.unpack_tuple(builder, arguments[2])
    )
    least = cgutils.alloca_once_value(builder, ir.Constant(_FLOATS, [float("inf")] * LANES))
    lane = ir.Constant(_INDICES, list(range(LANES)))
    place = cgutils.alloca_once_value(builder, lane)
    fused = ("contract",)

    def visit(start: Any) -> None:
        value, price = (
            builder.load(_vector_at(builder, array, start, _FLOATS), align=8)
            for array in (values, prices)
        )
        difference = builder.fadd(builder.fmul(value, scale, flags=fused), offset, flags=fused)
        e = builder.fsub(difference, near)
        slope = builder.fadd(builder.fmul(e, square, flags=fused), linear, flags=fused)
        reduced = builder.fsub(builder.fmul(e, slope, flags=fused), price, flags=fused)
        is_better = builder.fcmp_ordered("<", reduced, builder.load(least))
        places = builder.add(_spread(builder, builder.trunc(start, _INDEX), _INDICES), lane)
        builder.store(builder.select(is_better, reduced, builder.load(least)), least)
        builder.store(builder.select(is_better, places, builder.load(place)), place)

    zero, width = values.nitems.type(0), values.nitems.type(LANES)
    last = builder.sub(values.nitems, width)
    with cgutils.for_range_slice(builder, zero, last, width) as (start, _):
        visit(start)
    # The last vector overlaps the one before, so that no read passes the row's end.
    visit(last)
    builder.store(builder.load(place), _vector_at(builder, found, zero, _INDICES), align=4)
    return context.get_dummy_value()


def _spread(builder: Any, number: Any, vector: Any) -> Any:
    first = builder.insert_element(ir.Constant(vector, None), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INDICES, None))


def _vector_at(builder: Any, array: Any, start: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer())
