"""What the wrappers that are made with `accumulator` need beyond it: a name, and a `partial`."""

from ..._arrays import DESKTOP, const
from ..._arrays.errors import KalmanError
from ..filter import Filter, require_filter
from .varying import Varying

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any
if TYPE_CHECKING or DESKTOP:
    from ..._arrays.desktop.matching import kept_names
    from ..._arrays.desktop.names import by_name, names_of, square_by_name
    from ..._engine import calls_python as calls_python
    from ..._engine import stands_alone as stands_alone
    from ..._engine import tracing
else:
    calls_python = stands_alone = lambda: False


def labels(value: object) -> "tuple[str, ...]":
    """The names on its last axis, if it has any."""
    return names_of(value) if DESKTOP else ()


def by_states(step: object, value: "Any", what: str) -> "Any":
    """A wrapper's argument, with its last axis in the order of the model's states."""
    if not labels(value):
        return value
    if tracing.get() is not None:
        raise TypeError("the names of states are matched in plain Python")
    return by_name(value, _names(step, "_states", what), what)


def by_sensors(step: object, value: "Any", what: str) -> "Any":
    """The same, with each axis in that of its sensors."""
    return square_by_name(value, _names(step, "sensors", what), what) if labels(value) else value


def _names(step: object, of: str, what: str) -> "tuple[str, ...]":
    inner = require_filter(step, what)
    if inner._innermost()._open:
        raise KalmanError("%s has names, but the model varies: put it inside varying" % what)
    return kept_names(inner, of)


def is_batched(step: Filter) -> bool:
    return "tracks" in step._carries and step is step._innermost()


class Partial:
    """`functools.partial`, which a board lacks. The engine takes its arrays as parameters."""

    _holds_arrays = True

    def __init__(self, function: "Callable[..., Any]", *first: object) -> None:
        self.function, self.first = function, first

    def __call__(self, *rest: object) -> "Any":
        return self.function(*(self.first + rest))


class Padded(Partial):
    """An update to which rows of NaN at the end of z are nothing. One program takes any count."""

    is_padded = True


def named(made: Filter, name: str, **arguments: object) -> "Filter[Any]":
    """The filter, which shows and pickles as the public call `name(**arguments)`."""
    made._recipe = name, arguments
    return made


def wrapped(name: str, wrap: Partial, step: object, **arguments: object) -> "Filter[Any]":
    """`name(step, **arguments)`, which is `wrap(step)` for the update of one Gaussian model."""
    inner = require_filter(step, name)
    made = inside_varying(name, Partial(_round, name, wrap), inner)
    return named(made, name, step=inner, **arguments)


def inside_varying(name: str, wrap: Partial, step: Filter) -> "Filter[Any]":
    """`wrap(step)`, inside any `varying`, so that each packet's model is built once."""
    if isinstance(step, Varying):
        return Varying(Partial(_built, name, wrap, step.build))
    made: Filter = wrap(step)
    return made


def _round(name: str, wrap: Partial, step: Filter) -> Filter:
    model = step._innermost()
    if "cloud" in step._carries:
        raise KalmanError(
            "%s changes a Gaussian update: give particle_filter a log_density or a move of your "
            "own in its place" % name
        )
    is_single = not set(step._carries) - {"fields"} and (
        hasattr(model, "form") or not model._recipe[0]
    )
    if not (is_single or model._open) or _is_gated(step):
        raise KalmanError(
            "%s changes the update of one model, so put it inside %s" % (name, step._recipe[0])
        )
    made: Filter = wrap(step)
    return made


def _is_gated(step: "Any") -> bool:
    return hasattr(step, "reject") or (hasattr(step, "step") and _is_gated(step.step))


def _built(name: str, wrap: Partial, build: "Callable[[Any], object]", u: object) -> Filter:
    return inside_varying(name, wrap, require_filter(build(u), name))
