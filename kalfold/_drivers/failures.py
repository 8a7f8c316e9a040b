"""What an error carries, so that a run that fails loses nothing. It runs on a board too."""

from .._arrays import const
from .._arrays.errors import KalmanError

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable


def attach(error: BaseException, **facts: object) -> None:
    """Give an exception the attributes from which a run can go on, but for any of its own."""
    ours = getattr(error, "_attached", ())
    for name in facts:
        if name in ours or isinstance(error, KalmanError) or not hasattr(error, name):
            try:
                setattr(error, name, facts[name])
                ours = error._attached = ours + (name,)  # type: ignore[attr-defined]
            except AttributeError:  # MicroPython's own exceptions take none
                continue


def hold(error: BaseException, packets: "Iterable[object]") -> None:
    """Add to `error.held` the packets that were read, and neither used nor given out."""
    before = getattr(error, "held", None)
    attach(error, held=list(packets) + (before if isinstance(before, list) else []))


def name_place(error: BaseException, place: str) -> None:
    """Start the message of one of our errors with where it arose."""
    if isinstance(error, KalmanError):
        # MicroPython can neither assign to args nor look up error.__init__.
        super(KalmanError, error).__init__("%s%s" % (place, error))


def locate(error: BaseException, index: int, state: object) -> None:
    """Note on an error which packet raised it, and the last good state."""
    name_place(error, "packet %d: " % index)
    attach(error, index=index, state=state)
    hold(error, ())
