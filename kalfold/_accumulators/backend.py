"""Choose what the equations run on: numpy and the compiler where numpy exists, else lists."""

from ..core.arrays import use

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

try:
    import numpy  # noqa: F401
except ImportError:
    from ..core import list_arrays
    from ..core.forms import settle

    DESKTOP = False
    use(list_arrays)

    def plainly(step: "Any", state: "Any", packet: "Any") -> "Any":
        return settle(step._step(state, packet))

    run = plainly
else:
    from . import numpy_arrays, pickling  # noqa: F401 - importing it registers the stored format
    from .dispatch import plainly, run  # type: ignore[assignment]

    DESKTOP = True
    use(numpy_arrays)

__all__ = ["DESKTOP", "plainly", "run"]
