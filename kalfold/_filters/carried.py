"""What a filter's state holds beyond one x and a matrix P, and who can take that.

A filter's `_carries` names each such thing, and says what one who cannot take it needs instead:
"fields", "mixture", "cloud", "tracks", "history", "operator" (for P), or "own motion".
"""

from .._arrays import const
from .._arrays.errors import KalmanError

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Protocol

    class Carrier(Protocol):
        @property
        def _carries(self) -> dict[str, str]: ...


def require_carried(step: "Carrier", user: str, *taken: str) -> None:
    """Refuse a filter whose state holds anything but x, P and what the `user` has `taken`."""
    for name, instead in step._carries.items():
        if name not in taken:
            raise KalmanError("%s needs %s" % (user, instead))
