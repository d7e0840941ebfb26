"""Eight grids in the lanes of one vector of int64, with Python's operators. A comparison gives -1 for true."""

import operator
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types

from gpufair.compute.backend import GRID_BIAS, GRID_STRIDE, GRIDS_AT_ONCE
from gpufair.compute.vectors import INT32, INT64, Vector, address_of, any_lane, intrinsic, load_vector, splat

LANES = Vector(INT64, GRIDS_AT_ONCE)
METRES = ir.VectorType(ir.DoubleType(), GRIDS_AT_ONCE)


def _define(operation: Any, instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if instruction in ("==", "!=", ">"):
            return builder.sext(builder.icmp_signed(instruction, *arguments), LANES.llvm)
        return getattr(builder, instruction)(*arguments)

    extending.type_callable(operation)(lambda context: lambda one, other: LANES if one == other == LANES else None)
    extending.lower_builtin(operation, LANES, LANES)(emit)


for _name in ("add", "sub", "and_", "or_", "xor"):
    _define(getattr(operator, _name), _name)
for _operation, _sign in ((operator.eq, "=="), (operator.ne, "!="), (operator.gt, ">"), (operator.lshift, "shl")):
    _define(_operation, _sign)


@intrinsic
def every_lane(typing: Any, value: Any) -> Any:
    return LANES(types.int64), lambda context, builder, signature, arguments: splat(builder, arguments[0], LANES.llvm)


@intrinsic
def load_lanes(typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return load_vector(builder, address_of(context, builder, signature, arguments), LANES.llvm)

    return LANES(array, types.int64), emit


@intrinsic
def any_true(typing: Any, truths: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return any_lane(builder, builder.icmp_signed("<", arguments[0], LANES.llvm(None)))

    return types.boolean(LANES), emit


@intrinsic
def count_lane_bits(typing: Any, words: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.ctpop.v{GRIDS_AT_ONCE}i64", arguments[0])

    return LANES(LANES), emit


@intrinsic
def cells_at(typing: Any, grids: Any, x_m: Any, y_m: Any) -> Any:
    """What `grid_cells` gives in each grid. `grids` has the sizes, then the shifts."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(grids)(context, builder, arguments[0]).data
        size_m, shift_m = (load_vector(builder, builder.gep(data, [INT64(at)]), METRES) for at in (0, GRIDS_AT_ONCE))

        def number(coordinate_m: Any) -> Any:
            cells = builder.fdiv(builder.fsub(splat(builder, coordinate_m, METRES), shift_m), size_m)
            whole = _call(builder, f"llvm.floor.v{GRIDS_AT_ONCE}f64", cells)
            # Through 32 bits, which every column and row fits, as few processors convert vectors to 64.
            narrow = builder.fptosi(whole, ir.VectorType(INT32, GRIDS_AT_ONCE))
            return builder.add(builder.sext(narrow, LANES.llvm), splat(builder, INT64(GRID_BIAS), LANES.llvm))

        column, row = map(number, arguments[1:])
        return builder.add(builder.mul(column, splat(builder, INT64(GRID_STRIDE), LANES.llvm)), row)

    return LANES(grids, types.float64, types.float64), emit


def _call(builder: Any, name: str, vector: Any) -> Any:
    kind = ir.FunctionType(vector.type, [vector.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [vector])
