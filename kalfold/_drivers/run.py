from .running.run import Run, accumulator, as_source, start  # noqa: F401
