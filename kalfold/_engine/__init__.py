"""Trace a pure function to a program, and run it as Python or machine code. Internal.

It knows nothing of Kalman filters. `tracer` records whole-array operations in a `graph`; a small
`program` is then unrolled to scalars, and a large one keeps its loops.
"""
