"""The equations, in the subset of Python that also runs on MicroPython.

Internal: read it, but import from `kalfold`. Start at `covariance`. Nothing here checks a user's
input. Vectors are flat, and letters are Beckman's.
"""

IS_PURE = True  # so a trace runs it as it is
