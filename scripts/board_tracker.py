"""`board_tracker.py FORM,COUNT` folds the 4-state tracker on MicroPython.

It prints the seconds taken, the heap in use early on and at the end, and the last x. The form
"exported" takes the step from kalman.py.
"""

import gc
import sys
import time

form, count = sys.argv[1].split(",")
if form == "exported":
    from kalman import PRIOR as state
    from kalman import kalman as step
else:
    from kalfold import kalman_linear

    dt = 0.1
    state = [0, 0, 0, 0], 10
    step = kalman_linear(
        Phi=[[1, dt, 0, 0], [0, 1, 0, 0], [0, 0, 1, dt], [0, 0, 0, 1]],
        Xi=[[1 / 3000, 0.005, 0, 0], [0.005, dt, 0, 0], [0, 0, 1 / 3000, 0.005], [0, 0, 0.005, dt]],
        A=[[1, 0, 0, 0], [0, 0, 1, 0]],
        Z=[[0.5, 0.2], [0.2, 0.8]],
        form=form,
    )

for k in range(-10, int(count)):
    if k == 0:
        gc.collect()
        early, start = gc.mem_alloc(), time.ticks_us()
    state = step(state, [k / 10 + k % 7, k % 5 - k / 20])
seconds = time.ticks_diff(time.ticks_us(), start) / 1e6
gc.collect()
print(seconds, early, gc.mem_alloc(), *state[0])
