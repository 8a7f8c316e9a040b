"""The public constructors: they check input once at the edge, and pick how to run. Internal.

Importing this chooses what the equations run on: numpy and the compiler, or else lists and perhaps
ulab.
"""

from ..core import arrays

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

try:
    import numpy  # noqa: F401
except ImportError:
    from ..core import list_arrays, matrix

    list_arrays.lapack = list_arrays  # it has its own loops for `linalg`
    arrays.use(list_arrays)
    # Equations loaded from here on call the module itself, which spares the heap a copy of it.
    DESKTOP, arrays.xp = False, list_arrays
    try:
        from ulab.numpy import dot, frombuffer  # noqa: F401 - a small build may leave them out
    except ImportError:
        pass
    else:
        from ..core import ulab_kernels

        matrix.faster = ulab_kernels

    from ..core.forms import settle

    def plainly(step: "Any", state: "Any", packet: "Any") -> "Any":
        return settle(step._step(state, packet))

    run = plainly
else:
    from .desktop import plainly, run

    DESKTOP = True

__all__ = ["DESKTOP", "plainly", "run"]
