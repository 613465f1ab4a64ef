"""Four numbers in one vector register, for kernels.

Numba's vectoriser leaves a loop over a dozen directions scalar, since it cannot rule out overlaps
and expects long loops. These operations say outright what it would have to find. LLVM splits a pack
where the processor has narrower registers. Indices are flat, unchecked, and count numbers.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Pack(types.Type):
    def __init__(self) -> None:
        super().__init__(name="msid.Pack")


@register_model(_Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_PACK = _Pack()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _spread(builder: Any, number: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, number, cgutils.int32_t(lane))
    return vector


@intrinsic
def get(typing: Any, array: Any, index: Any) -> Any:
    """The pack that starts at `index` of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _PACK(array, types.intp), generate


@intrinsic
def gather(typing: Any, array: Any, starts: Any, index: Any) -> Any:
    """The entries at `index` past each of four `starts`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for lane, start in enumerate(cgutils.unpack_tuple(builder, arguments[1])):
            number = builder.load(builder.gep(data, [builder.add(start, arguments[2])]))
            vector = builder.insert_element(vector, number, cgutils.int32_t(lane))
        return vector

    return _PACK(array, types.UniTuple(types.intp, WIDTH), types.intp), generate


@intrinsic
def put(typing: Any, array: Any, index: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _PACK), generate


@intrinsic
def filled(typing: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[0])

    return _PACK(types.float64), generate


@intrinsic
def plus(typing: Any, pack: Any, factor: Any, other: Any) -> Any:
    """pack + factor * other"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(_spread(builder, arguments[1]), arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return _PACK(_PACK, types.float64, _PACK), generate
