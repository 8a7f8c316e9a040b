"""numpy's elementwise functions and `@` on traced values, with numpy's rules for types."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..graph import BOOL, LIBM, Node
from .recording import current, smooth
from .value import UFUNCS, Traced, exact, lift, make, node_type, real_type

Parts = Sequence[Node]


def common_type(*values: Traced) -> np.dtype:
    if any(v.unsure for v in values) and any(v.dtype.char in "fF" for v in values):
        current().refuse("the precision of a number depends on a branch")
    return np.result_type(*[v.dtype.type(0).item() if v.weak else v.dtype for v in values])


def _parts(value: Traced, dtype: np.dtype) -> list[Node]:
    """The value's nodes in the precision of `dtype`. A real value stays real."""
    return [current().cast(part, node_type(dtype)) for part in value.parts]


def _numeric(
    operation: Callable[..., Parts],
    floating: bool = False,
    takes_complex: bool = False,
    compares: bool = False,
) -> Callable[..., Traced]:
    """A ufunc from an operation on its arguments' parts."""

    def ufunc(*values: Traced) -> Traced:
        dtype, weak = common_type(*values), all(value.weak for value in values)
        if floating and dtype.kind in "biu":
            dtype = np.dtype(float if dtype.itemsize > 2 or operation is _divide else "e")
        if dtype.kind == "b" and compares:
            dtype = np.dtype(int)
        if dtype.char in "?e" or (dtype.kind == "c" and not takes_complex):
            current().refuse(f"the compiler does not know this arithmetic on {dtype}")
        parts = operation(*[_parts(exact(value, dtype), dtype) for value in values])
        if parts[0].dtype == BOOL:
            dtype = np.dtype(bool)
        elif len(parts) == 1:
            dtype = real_type(dtype)
        shape = np.broadcast_shapes(*[p.shape for p in parts]) if parts[1:] else parts[0].shape
        return exact(make([current().broadcast(p, shape) for p in parts], dtype, weak), dtype)

    return ufunc


def _real(op: str, *values: Parts) -> Parts:
    return [current().apply(op, *[value[0] for value in values])]


def _add(op: str, a: Parts, b: Parts) -> Parts:
    apply = current().apply
    both = [apply(op, *pair) for pair in zip(a, b, strict=False)]
    alone = b[len(a) :] if op == "add" else [apply("negative", part) for part in b[len(a) :]]
    return [*both, *a[len(b) :], *alone]


def _product(times: Callable[[Node, Node], Node], a: Parts, b: Parts) -> Parts:
    if len(a) == 1 or len(b) == 1:
        return [times(left, right) for left in a for right in b]
    apply = current().apply
    real = apply("subtract", times(a[0], b[0]), times(a[1], b[1]))
    return [real, apply("add", times(a[0], b[1]), times(a[1], b[0]))]


def _multiply(a: Parts, b: Parts) -> Parts:
    return _product(partial(current().apply, "multiply"), a, b)


def _conjugate(a: Parts) -> Parts:
    return [a[0], *[current().apply("negative", part) for part in a[1:]]]


def _absolute(a: Parts) -> Parts:
    return [current().apply("hypot" if len(a) == 2 else "absolute", *a)]


def _divide(a: Parts, b: Parts) -> Parts:
    if len(b) == 2:  # by way of the unit vector, so that no square can overflow
        length = _absolute(b)
        return _divide(_multiply(a, _conjugate(_divide(b, length))), length)
    return [current().apply("divide", part, b[0]) for part in a]


def _exp(a: Parts) -> Parts:
    apply = current().apply
    if len(a) == 1:
        return [apply("exp", a[0])]
    return _multiply([apply("exp", a[0])], [apply("cos", a[1]), apply("sin", a[1])])


def _matmul(a: Parts, b: Parts) -> Parts:
    graph, left, right = current(), a[0].shape, b[0].shape
    if not (0 < len(left) <= 2 and 0 < len(right) <= 2) or left[-1] != right[0]:
        graph.refuse(f"it multiplies matrices of shapes {left} and {right}")
    rows = [graph.reshape(part, (math.prod(left[:-1]), left[-1])) for part in a]
    columns = [graph.reshape(part, (right[0], math.prod(right[1:]))) for part in b]
    product = _product(graph.matmul, rows, columns)
    return [graph.reshape(part, left[:-1] + right[1:]) for part in product]


def _logical(op: str, *values: Traced) -> Traced:
    flags = [value.astype(bool).parts[0] for value in values]
    return make([current().apply(op, *flags)], np.dtype(bool), all(v.weak for v in values))


def _bitwise(op: str, *values: Traced) -> Traced:
    if common_type(*values).kind != "b" or (op == "logical_not" and values[0].weak):
        current().refuse("it works on the bits of a whole number")
    return UFUNCS[op](*values)  # type: ignore[no-any-return]


def _differs(a: Traced, b: Traced) -> Traced:
    if a.dtype.kind == "c" or b.dtype.kind == "c":
        return _logical("logical_or", _differs(a.real, b.real), _differs(a.imag, b.imag))
    return _numeric(partial(_real, "not_equal"), compares=True)(a, b)


def _equal(a: Traced, b: Traced) -> Traced:
    if a.dtype.kind == "c" or b.dtype.kind == "c":
        return _logical("logical_not", _differs(a, b))
    return _numeric(partial(_real, "equal"), compares=True)(a, b)


def where(condition: object, a: object, b: object) -> Traced:
    graph, a, b = current(), lift(a), lift(b)
    dtype, mask = common_type(a, b), lift(condition).astype(bool).parts[0]
    pairs = zip(_promoted(a, dtype), _promoted(b, dtype), strict=True)
    return make([graph.apply("where", mask, *pair) for pair in pairs], dtype)


def _promoted(value: Traced, dtype: np.dtype) -> list[Node]:
    parts = _parts(exact(value, dtype), dtype)
    if dtype.kind == "c" and len(parts) == 1:
        parts.append(current().const(np.zeros(value.shape), node_type(dtype)))
    return parts


def _raising(result: Traced, *values: Traced) -> Traced:
    """Where Python's own numbers, or numpy's whole ones, would not give infinity or NaN."""
    weak = all(value.weak for value in values)
    if all(value.weak or value.unsure for value in values) or result.dtype.kind in "iu":
        current().require(UFUNCS["isfinite"](result).parts[0], "arithmetic failed on plain numbers")
    return make(result.parts, result.dtype, weak)


def _power(base: Traced, exponent: Traced) -> Traced:
    node, dtype = exponent.parts[0], common_type(base, exponent)
    is_fixed = node.op == "const" and not node.shape and len(exponent.parts) == 1
    power = float(node.attribute) if is_fixed else None
    result: Any
    if power and power in range(1, 5 if dtype.kind == "f" else 9):
        result = factor = base.astype(dtype)
        for _ in range(int(power) - 1):
            result = result * factor
    elif dtype.kind not in "f":
        current().refuse(f"the compiler does not know this power of {dtype}")
    elif power == 0.5:
        result = base.astype(dtype)  # only an array's is a square root at -0 and at -infinity too
        result = np.sqrt(result if base.shape else where(result == -np.inf, np.inf, result + 0))
    else:
        result = _numeric(partial(_real, "power"))(base, exponent)
    if base.shape and not exponent.shape:
        # An array's `**` has shortcuts, as for a square, that can give another type than `power`.
        sample = exponent.dtype.type(2 if power is None else power)
        if (np.ones(1, base.dtype) ** (sample.item() if exponent.weak else sample)).dtype != dtype:
            current().refuse(f"numpy's type for this power of {base.dtype} depends on its value")
    return _raising(result, base, exponent)


def _opposed(a: Traced, b: Traced) -> Traced:
    return (a < 0) & (b > 0) | (a > 0) & (b < 0)


def _remainder(a: Traced, b: Traced) -> Traced:
    rest = _numeric(partial(_real, "fmod"))(a, b)
    rest = where(_opposed(rest, b), rest + b, rest)
    sign = where(b < 0, -1, np.ones((), rest.dtype)) if rest.dtype.kind == "f" else 1
    return _raising((rest * sign + 0) * sign, a, b)  # even a zero has the sign of b


def _floor_divide(a: Traced, b: Traced) -> Traced:
    divisor, dtype = b.parts[0], common_type(a, b)
    if divisor.op == "const" and not divisor.shape and divisor.attribute == 1:
        quotient = where(np.isfinite(a), np.floor(a.astype(dtype)), math.nan)
    else:
        rest = _numeric(partial(_real, "fmod"))(a, b)
        whole = np.rint((a - rest) / b) - _opposed(rest, b)
        quotient = where(b == 0, a / b, where(whole == 0, np.copysign(0, a / b), whole))
    return _raising(make(_parts(quotient, dtype), dtype), a, b)


@smooth()
def _logistic(a: Traced) -> Any:
    return np.exp(where(a > 0, 0.0, a)) / (1 + np.exp(where(a > 0, -a, a)))


@smooth()
def _log_of_sum(a: Traced, b: Traced) -> Traced:
    high, low = where(a > b, a, b), where(a > b, b, a)
    return high + np.log1p(np.exp(where(np.isinf(high) & (high == low), 0, low - high)))


@smooth()
def _isinf(a: Traced) -> Traced:
    return _isinf(a.real) | _isinf(a.imag) if a.dtype.kind == "c" else abs(a) == math.inf


def _isfinite(a: Traced) -> Traced:
    if a.dtype.kind == "c":
        return _logical("logical_and", _isfinite(a.real), _isfinite(a.imag))
    return _numeric(partial(_real, "isfinite"))(a)


UFUNCS.update(
    {op: _numeric(partial(_real, op), True) for op in (*LIBM, "sqrt", "floor", "rint")},
    **{op: _numeric(partial(_real, op)) for op in ("minimum", "maximum")},
    **{op: _numeric(partial(_real, op), compares=True) for op in ("less", "less_equal")},
    **{op: _numeric(partial(_add, op), takes_complex=True) for op in ("add", "subtract")},
    **{"logical_" + op: partial(_logical, "logical_" + op) for op in ("and", "or", "not")},
    bitwise_and=partial(_bitwise, "logical_and"),
    bitwise_or=partial(_bitwise, "logical_or"),
    bitwise_xor=partial(_bitwise, "logical_xor"),
    invert=partial(_bitwise, "logical_not"),
    multiply=_numeric(_multiply, takes_complex=True),
    matmul=_numeric(_matmul, takes_complex=True),
    divide=lambda a, b: _raising(_numeric(_divide, True, True)(a, b), a, b),
    negative=_numeric(lambda a: [current().apply("negative", p) for p in a], takes_complex=True),
    positive=lambda a: a,
    conjugate=_numeric(_conjugate, takes_complex=True),
    absolute=_numeric(_absolute, takes_complex=True),
    fabs=_numeric(_absolute, True),
    exp=_numeric(_exp, True, True),
    power=_power,
    fmod=lambda a, b: _raising(_numeric(partial(_real, "fmod"))(a, b), a, b),
    remainder=_remainder,
    floor_divide=_floor_divide,
    equal=_equal,
    not_equal=_differs,
    greater=lambda a, b: np.less(b, a),
    greater_equal=lambda a, b: np.less_equal(b, a),
    isnan=lambda a: _differs(a, a),
    isinf=_isinf,
    isfinite=_isfinite,
    square=lambda a: a * a,
    ceil=lambda a: a if a.dtype.kind in "iu" else -np.floor(-a),
    trunc=lambda a: a if a.dtype.kind in "iu" else np.copysign(np.floor(abs(a)), a),
    fmin=lambda a, b: where((a <= b) | np.isnan(b), a, b),
    fmax=lambda a, b: where((a >= b) | np.isnan(b), a, b),
    expit=_logistic,
    logaddexp=_log_of_sum,
    signbit=lambda a: np.copysign(1.0, a) < 0,
    exp2=lambda a: 2.0**a,
    cbrt=lambda a: np.copysign(abs(a) ** (1 / 3), a),
    heaviside=lambda a, b: where(a == 0, b, where(a < 0, 0.0, where(a > 0, 1.0, a))),
    logical_xor=lambda a, b: _differs(a.astype(bool).astype(float), b.astype(bool).astype(float)),
    sign=lambda a: where(a > 0, 1, where(a < 0, -1, abs(a) * 0)),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
)
