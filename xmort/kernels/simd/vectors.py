"""The operations on lanes, in the processor's vector registers.

This is the only file that uses private parts of numba; docs/speed.md gives what that gains. The
Python bodies define each operation, the rest teaches them to numba, and importing the file checks
that the two agree.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from xmort.kernels.arrays import Bools, Floats
from xmort.kernels.jit import kernel


def _width() -> int:
    """Four registers' worth: enough independent work to hide the latency of arithmetic."""
    features = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    features = (get_host_cpu_features() if features is None else features).split(",")
    return 32 if "+avx512f" in features else 16 if "+avx" in features else 8


WIDTH = _width()


def load(array: Floats, *index: int) -> Floats:
    """``WIDTH`` values of a contiguous array from ``array[index]`` on. Bounds are not checked."""
    return array.reshape(-1)[np.ravel_multi_index(index, array.shape) :][:WIDTH].copy()


def store(values: Floats, array: Floats, *index: int) -> None:
    """The reverse of :func:`load`."""
    array.reshape(-1)[np.ravel_multi_index(index, array.shape) :][:WIDTH] = values


def fill(value: float) -> Floats:
    """The same value in every lane."""
    return np.full(WIDTH, float(value))


def where(mask: Bools, chosen: Floats | float, otherwise: Floats | float) -> Floats:
    """``chosen`` in the lanes where ``mask`` holds, else ``otherwise``."""
    return np.where(mask, chosen, otherwise).astype(float)


def bits(mask: Bools) -> int:
    """An integer whose bit i says whether ``mask`` holds in lane i."""
    return sum(1 << int(lane) for lane in np.flatnonzero(mask))


def power_of_two(exponents: Floats) -> Floats:
    """Exactly ``2 ** exponents``, for whole exponents from -1022 to 1023, and 0 for -1023."""
    return np.where(exponents == -1023, 0.0, np.ldexp(1.0, np.nan_to_num(exponents).astype(int)))


class _VectorType(types.Type):
    pass


_LANES, _MASK = _VectorType("lanes"), _VectorType("lane mask")
_DOUBLES, _INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        flags = ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, _DOUBLES if kind == _LANES else flags)


def _is_array(kind: Any, index: tuple[Any, ...]) -> bool:
    return kind == types.Array(types.float64, len(index), "C")


def _implement(function: Callable[..., Any], result: Callable[..., Any], *accepted: Any) -> Any:
    """Register a function's result type, given its arguments' types, and the code for it."""

    class Template(AbstractTemplate):
        key = function

        def generic(self, args: Any, keywords: Any) -> Any:
            kind = None if keywords else result(*args)
            return kind(*args) if kind else None

    infer_global(function, types.Function(Template))

    def register(emit: Callable[..., Any]) -> None:
        for signature in accepted:
            lower_builtin(function, *signature)(emit)

    return register


def _broadcast(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if isinstance(kind, _VectorType):
        return value
    value = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_DOUBLES(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _lanewise(
    function: Callable[..., Any], result: Any, emit: Callable[..., Any], *accepted: Any
) -> None:
    def result_type(*kinds: Any) -> Any:
        for signature in accepted:
            pairs = zip(kinds, signature, strict=False)
            if len(kinds) == len(signature) and all(
                k == s or (s is types.Number and isinstance(k, s)) for k, s in pairs
            ):
                return result
        return None

    @_implement(function, result_type, *accepted)
    def _(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *pair) for pair in pairs))


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    pairs = zip(values[1:], kinds[1:], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    first = cgutils.get_item_pointer(context, builder, kinds[0], array, index)
    return builder.bitcast(first, _DOUBLES.as_pointer())


@_implement(
    load,
    lambda array, *index: _LANES if _is_array(array, index) else None,
    (types.Array, types.VarArg(types.Integer)),
)
def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_address(context, builder, signature.args, args), align=8)


@_implement(
    store,
    lambda values, array, *index: types.none if _is_array(array, index) else None,
    (_LANES, types.Array, types.VarArg(types.Integer)),
)
def _store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.store(args[0], _address(context, builder, signature.args[1:], args[1:]), align=8)
    return context.get_dummy_value()


def _bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(64))


def _power_of_two(builder: Any, exponents: Any) -> Any:
    # Adding 2**52 leaves the biased exponent in the lowest bits, without a slow conversion.
    biased = builder.bitcast(builder.fadd(exponents, _DOUBLES(2.0**52 + 1023)), _INTEGERS)
    return builder.bitcast(builder.shl(biased, _INTEGERS(52)), _DOUBLES)


def _register_operations() -> None:
    builder, number = ir.IRBuilder, types.Number
    operands = (_LANES, _LANES), (_LANES, number), (number, _LANES)
    for name, emit in {
        "add": builder.fadd,
        "sub": builder.fsub,
        "mul": builder.fmul,
        "truediv": builder.fdiv,
    }.items():
        _lanewise(getattr(operator, name), _LANES, emit, *operands)
        _lanewise(getattr(operator, f"i{name}"), _LANES, emit, *operands)
    for name, sign in {"lt": "<", "le": "<=", "eq": "==", "ge": ">=", "gt": ">"}.items():
        compare = lambda b, x, y, sign=sign: b.fcmp_ordered(sign, x, y)  # noqa: E731
        _lanewise(getattr(operator, name), _MASK, compare, *operands)
    _lanewise(operator.and_, _MASK, builder.and_, (_MASK, _MASK))
    _lanewise(operator.or_, _MASK, builder.or_, (_MASK, _MASK))
    _lanewise(operator.invert, _MASK, builder.not_, (_MASK,))
    _lanewise(operator.neg, _LANES, builder.fneg, (_LANES,))
    choices = [(_MASK, *pair) for pair in (*operands, (number, number))]
    _lanewise(where, _LANES, builder.select, *choices)
    _lanewise(fill, _LANES, lambda _, value: value, (number,))
    _lanewise(bits, types.int64, _bits, (_MASK,))
    _lanewise(power_of_two, _LANES, _power_of_two, (_LANES,))


def _every_operation(values: Floats, out: Floats) -> int:
    a, b = load(values, 0, 1), load(values, 1, 0)
    total = -a * b + 2 / b - a / 3
    total += fill(0.5)
    mask = ((a < b) & ~(a >= 1)) | (a == b) | ((b > 0.5) & (a <= -0.5))
    store(where(mask, total, 7), out, 0, 0)
    store(power_of_two(load(values, 2, 0)), out, 1, 0)
    return bits(mask)


def _check_operations() -> None:
    values = 2 * np.cos(np.arange(3.0 * (WIDTH + 1))).reshape(3, -1)
    values[0, 3], values[2] = np.nan, np.linspace(-1023, 1023, WIDTH + 1).round()
    compiled, defined = np.zeros((2, 2, WIDTH + 1))
    same_mask = kernel(_every_operation)(values, compiled) == _every_operation(values, defined)
    if not (same_mask and np.array_equal(compiled, defined, equal_nan=True)):
        raise ImportError("This version of numba compiles the vector operations wrongly.")


_register_operations()
_check_operations()
