"""A step's scalar formulas as data, for the backends that do not run Python for each tensor.

_step/tracing.py runs the formulas once on `expressions`, and the result is a `Trace`. The C backend
turns that into bytecode, and the Triton backend into a kernel. `Lanes` says which tensor is which
element of the trace's vectors.
"""
