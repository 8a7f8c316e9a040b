"""Trace a pure function to a program, and run it as Python or machine code. Internal.

It knows nothing of Kalman filters. Each part uses only those before it:

1. `tree`, `graph` and `program` are the arguments and the operations, and `analysis` reads them.
2. `straight`, `python`, `native` and `standalone` write a program as code, which `binding` calls.
3. `tracer` and `surroundings` stand in for arrays and objects, while `record` makes the program.
4. `running` does all that for a step, and `derivatives` for its slopes.
"""
