"""The small functions that an exported Python module carries, each only if it is called.

Python raises where numpy and C give infinity or NaN, and MicroPython lacks a few functions.
"""

from __future__ import annotations

_SIGNED_INFINITY = "copysign(inf, a)"
# What each function gives where Python's raises.
_OUT_OF_RANGE = {
    **dict.fromkeys("sqrt sin cos tan asin acos acosh fmod".split(), "nan"),
    **dict.fromkeys(("log", "log2", "log10"), "-inf if a == 0 else nan"),
    **dict.fromkeys(("exp", "expm1", "cosh"), "inf"),
    "sinh": _SIGNED_INFINITY,
    "atanh": f"{_SIGNED_INFINITY} if abs(a) == 1 else nan",
    "pow": f"nan if a < 0 and b % 1 else {_SIGNED_INFINITY} if b % 2 == 1 else inf",
}
_GUARDED = """\
def _{name}({arguments}):
    try:
        return {name}({arguments})
    except (ValueError, OverflowError):
        return {otherwise}"""

# A function comes before those that it calls.
SUPPORT = {
    "_rows": """\
def _rows(value, size):
    gap = value is None or isinstance(value, float) and value != value
    return [None] * size if gap else value[:]  # which a dict or set cannot give""",
    "_real": """\
def _real(value):
    return nan if value is None else float(value * 1.0)  # the product refuses text""",
    "_parts": """\
def _parts(value):
    value = complex(nan if value is None else value * 1.0)
    return value.real, value.imag""",
    "_flag": """\
def _flag(value):
    if value not in (False, True):
        raise ValueError("%r is not a flag" % (value,))
    return value""",
    "_values": """\
def _values(value, keys):
    if len(value) != len(keys):
        raise ValueError("it has %d keys" % len(value))
    return [value[key] for key in keys]""",
    "_hypot": """\
def _hypot(a, b):
    a, b = (abs(a), abs(b)) if abs(a) > abs(b) or isinf(a) else (abs(b), abs(a))
    return a if isinf(a) or b == 0 else a * sqrt(1 + _divide(b, a) ** 2)""",
    "_log1p": """\
def _log1p(a):
    b = 1 + a
    return a if b == 1 or b == inf else _log(b) * (a / (b - 1))""",
    "_divide": """\
def _divide(a, b):
    return a / b if b else a * copysign(inf, b)""",
    "_minimum": """\
def _minimum(a, b):
    return a if a < b or a != a else b""",
    "_maximum": """\
def _maximum(a, b):
    return a if a > b or a != a else b""",
    "_floor": """\
def _floor(a):
    return a // 1.0 if isfinite(a) else a""",
    "_rint": """\
def _rint(a):
    return round(a, 0) if isfinite(a) else a""",
    **{
        "_" + name: _GUARDED.format(
            name=name, arguments="a, b" if name in ("fmod", "pow") else "a", otherwise=otherwise
        )
        for name, otherwise in _OUT_OF_RANGE.items()
    },
}
