"""A filter made of a user's own halves, and of another filter's for the rest."""

from ..._arrays import const
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_function
from ..filter import Filter, require_filter
from .custom import Custom, Still, is_blind

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from ..filter import Halves
    from .custom import Half
    from .rejecting import Reject


def accumulator(
    *,
    predict: "Half | None" = None,
    update: "Half | None" = None,
    expect: "Half | None" = None,
    reject: "Reject | None" = None,
    like: "Halves[object] | None" = None,
    fields: "dict[str, object] | None" = None,
) -> "Filter[Any]":
    """A filter of your own, for every driver and wrapper. Each half takes `(state, packet)`.

    `predict` and `update` return a state: `(x, P)`, of (n,) and (n, n), or a named tuple with x, P
    and more. `expect` returns `Expected(z, D)`, and gives the innovations and the likelihood. What
    is not given comes from the filter `like`, and so does the place of z in a packet. With no
    `like`, the packet is z and x stands still. A packet that is all gap skips `update`.

    With `fields`, the state is a `WithFields`, which unlike a named tuple keeps the form of `like`.
    Each name has its first value, or a function of `(state, packet)` that gives that.

    `reject(state, news)` makes a gate. `news` has the reading's `innovation` (b,), its `D` (b, b),
    its `nis` and that's `dof`. A reading for which it returns True counts as a gap. It may instead
    return `(verdict, fields)`, with new values for some fields.

    >>> import kalfold as kf
    >>> level = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=2)
    >>> fading = accumulator(predict=lambda state, z: (state.x, 2 * state.P), like=level)
    >>> kf.scan(fading, [4, 6], (0, 1)).x[:, 0]
    array([2., 4.])

    See also: `Expected`; `varying`, for a model that depends on the packet.
    """
    halves = {"predict": predict, "update": update, "expect": expect, "reject": reject}
    for name, half in halves.items():
        if half is not None:
            checked_function(half, name)
    if like is None and update is None:
        raise KalmanError("accumulator needs an update, or a filter that it is like")
    inner = Still() if like is None else require_filter(like, "like")
    own = predict, update, expect, dict(fields or {})

    def wrap(step: Filter) -> Filter:
        step = step if is_blind(*own) and not fields else Custom(step, *own)
        if reject is None:
            return step
        from .rejecting import Rejecting

        return Rejecting(step, reject)

    if not is_blind(*own):
        if "history" in inner._carries:
            raise KalmanError("rewinding takes old packets again, so put the accumulator inside it")
        made = wrap(inner)
    elif reject is None and not fields:
        return inner
    else:
        made = inner._within(wrap)
    made._recipe = "accumulator", dict(halves, like=None if like is None else inner, fields=fields)
    return made
