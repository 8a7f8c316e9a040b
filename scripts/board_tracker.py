"""`board_tracker.py KIND,COUNT` folds the 4-state tracker on MicroPython, through `estimates`.

KIND is a form for `kalman_linear`; or "dynamic", for `kalman_dynamic` with the model in each
packet; or "exported", for the step in kalman.py. It prints the seconds taken, the heap in use
early on and at the end, and the last x.
"""

import gc
import sys
import time

kind, count = sys.argv[1].split(",")
if kind == "exported":
    from kalman import PRIOR as prior
    from kalman import kalman as step

    def estimates(step, packets, state):
        for packet in packets:
            state = step(state, packet)
            yield state

elif kind == "dynamic":
    from kalfold import estimates, kalman_dynamic
else:
    from kalfold import estimates, kalman_linear

dt = 0.1
Phi = [[1, dt, 0, 0], [0, 1, 0, 0], [0, 0, 1, dt], [0, 0, 0, 1]]
Xi = [[1 / 3000, 0.005, 0, 0], [0.005, dt, 0, 0], [0, 0, 1 / 3000, 0.005], [0, 0, 0.005, dt]]
A = [[1, 0, 0, 0], [0, 0, 1, 0]]
Z = [[0.5, 0.2], [0.2, 0.8]]
if kind == "dynamic":
    step, prior = kalman_dynamic(Z), ([0, 0, 0, 0], 10)
elif kind != "exported":
    step, prior = kalman_linear(Phi=Phi, Xi=Xi, A=A, Z=Z, form=kind), ([0, 0, 0, 0], 10)


def packets():
    for k in range(-10, int(count)):
        z = [k / 10 + k % 7, k % 5 - k / 20]
        yield (Xi, Phi, None, None, A, z) if kind == "dynamic" else z


for k, state in enumerate(estimates(step, packets(), prior)):  # noqa: B007
    if k == 9:
        gc.collect()
        early, start = gc.mem_alloc(), time.ticks_us()
seconds = time.ticks_diff(time.ticks_us(), start) / 1e6
gc.collect()
print(seconds, early, gc.mem_alloc(), *state[0])
