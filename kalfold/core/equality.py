"""States compare by value."""

from .._arrays import const, xp

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any


def same_state(state: "Any", other: "Any") -> bool:
    """Whether both hold the same numbers; or the same x and P, if one is just such a pair."""
    if type(state) is type(other):
        return _same(state, other)
    is_pair = isinstance(state, tuple) or isinstance(other, tuple)
    return is_pair and len(other) == 2 and _same(tuple(state), tuple(other))


def _same(a: "Any", b: "Any") -> bool:
    if a is b or type(a) is type(b) is int:  # a seed has more digits than a float
        return bool(a is b or a == b)
    if isinstance(a, dict) and isinstance(b, dict):
        return _same(list(a.items()), list(b.items()))
    if isinstance(a, (tuple, list)) and isinstance(b, (tuple, list)):
        return len(a) == len(b) and all(_same(*pair) for pair in zip(a, b))
    if hasattr(a, "_arguments") or hasattr(b, "_arguments"):
        return type(a) is type(b) and _same(a._arguments(), b._arguments())
    if hasattr(a, "tocoo") and hasattr(b, "tocoo"):  # sparse matrices
        return a.shape == b.shape and not (a != b).nnz
    try:
        a, b = [xp.numbers(part, "a state") for part in (a, b)]
    except (ValueError, TypeError):  # text, dates or operators
        return type(a) is type(b) and bool(a == b)
    return xp.shape(a) == xp.shape(b) and bool(xp.all((a == b) | (xp.isnan(a) & xp.isnan(b))))
