"""A read-only stand-in for all that a user's function can reach. Internal.

While it is traced, the function's own code runs, but it never holds a real object that could
change. It holds traced values, immutable constants, what it has made itself, library functions
that are `known` to be pure, and `stand_ins`. These log each of its `reads`, and end the trace at a
write or at a call of anything else. `bytecode` rules out what would get round them.
"""
