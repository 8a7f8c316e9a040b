"""Arrays in plain Python, for wherever there is no numpy."""

try:
    from ulab.numpy import dot, frombuffer  # noqa: F401 - a small build may leave them out
except ImportError:
    pass
else:
    from . import matrix, ulab_kernels

    matrix.faster = ulab_kernels
