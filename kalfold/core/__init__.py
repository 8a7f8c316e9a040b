"""The equations, in the subset of Python that also runs on MicroPython.

Internal: read it, but import from `kalfold`. Nothing here checks a user's input or imports from
outside this folder. Vectors are flat, and letters are Beckman's.
"""
