"""Trace a pure function to a program, and run it as Python or machine code. Internal.

It knows nothing of Kalman filters, and the rest of kalfold imports this module of it alone.
`Call` runs a step on one packet, `Map` on many, `Loop` over a series, and `BatchLoop` over many.
`derivative` and `gradient` give slopes, and `source` a file that stands alone.

Each part uses only those before it:

1. `graph` and `program` are the operations, and `analysis` reads them.
2. `straight`, `python`, `native` and `standalone` write a program as code, which `binding` calls.
3. `tracer` and `surroundings` stand in for arrays and objects, while `record` makes the program.
4. `running` does all that for a step, and `derivatives` for its slopes.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .binding.choice import (
    QUICK_RUN,
    QUICK_START,
    Engine,
    Engines,
    allowed,
    capped,
    ceiling,
    native_first,
)
from .graph import UntraceableError, tracing
from .native.llvm import why_unavailable
from .record import Trace, evaluated, trace
from .running.call import (
    Accumulator,
    Call,
    Fold,
    Trusted,
    View,
    rehearsed,
    untraceable,
    viewed,
)
from .running.plans import Plan
from .tracer.nested import unwrapped
from .tracer.paths import unless
from .tracer.recording import calls_python, stands_alone, trust

# These load when they are first asked for, since a first step has no need to wait for them.
if TYPE_CHECKING:
    from .binding.rows import pairs
    from .binding.threads import thread_pool
    from .derivatives.parameters import Dependence
    from .derivatives.reverse import gradient
    from .derivatives.slopes import Differences, bare_line, derivative
    from .running.across import LANES, Across, relay, run_passes, uniform
    from .running.batch import BatchLoop
    from .running.loop import Loop
    from .running.map import ForAll, Map, Results
    from .running.trials import Trials
    from .standalone.files import Listing, Names, Routine, source, unrolled_routine
_LATE = {
    ".binding.rows": "pairs",
    ".binding.threads": "thread_pool",
    ".derivatives.parameters": "Dependence",
    ".derivatives.reverse": "gradient",
    ".derivatives.slopes": "Differences bare_line derivative",
    ".running.across": "LANES Across relay run_passes uniform",
    ".running.batch": "BatchLoop",
    ".running.loop": "Loop",
    ".running.map": "ForAll Map Results",
    ".running.trials": "Trials",
    ".standalone.files": "Listing Names Routine source unrolled_routine",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _LATE.items():
            if name in names.split():
                return getattr(import_module(module, __name__), name)
        raise AttributeError(name)
