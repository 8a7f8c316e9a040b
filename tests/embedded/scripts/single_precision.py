"""`single_precision.py FORM`: a long fold on MicroPython, with every array rounded to float32."""

import sys

from kalfold._arrays.board import matrix

matrix.EPSILON, matrix.TYPECODE = 2.0**-23, "f"
build = matrix.Matrix.__init__


def rounded(self, data, shape):
    build(self, matrix.array("f", data) if data and type(data[0]) is float else data, shape)


matrix.Matrix.__init__ = rounded

from kalfold import kalman_linear  # noqa: E402

step = kalman_linear(Phi=[[1, 0.1], [0, 1]], Xi=[0, 1e-4], A=[1, 0], Z=1e-2, form=sys.argv[1])
state = [0, 0], 100
for k in range(300):
    state = step(state, None if k % 50 == 9 else k / 10 + k % 7 / 20)
print((state.x, state.P))
