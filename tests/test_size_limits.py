"""A size that no one means is refused at once, under a cap on memory and time."""

import subprocess
import sys

import pytest

from tests.support import ROOT

PROGRAM = """
import itertools, resource, sys
import numpy as np, kalfold as kf
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
level, prior, same = kf.kalman_linear(Phi=1, Xi=1, A=1, Z=1), (0, 1), lambda x: x
for call in sys.argv[1:]:
    try:
        print("returned", type(eval(call)))
    except kf.KalmanError as error:
        print(error)
"""
LIMITS = {
    "kf.diffuse(10**6)": "30000",
    "kf.kalman_static(1)((np.zeros(10**6), 1), (np.ones(10**6), 1))": "30000",
    "kf.seasonal(10**7, harmonics=10**6)": "5000",
    "kf.arima(1, seasonal_d=1, period=10**6)": "5000",
    "kf.scan(level, itertools.count(), prior)": "come to an end",
    "kf.scan(level, range(10**30), prior)": "come to an end",
    "kf.scan(level, range(10**12), prior)": "10000000",
    "kf.forecast(level, 10**12, prior)": "limit",
    "kf.simulate(level, 10**12, prior, seed=0)": "limit",
    "kf.sample(level, [1, 2], prior, draws=10**12, seed=0)": "limit",
    "kf.integrated(same, 1, substeps=10**6)": "limit",
    "kf.kalman_extended(f=same, h=same, Xi=1, Z=1, iterations=10**9)": "10000",
    "kf.sliding_window(10**12)": "10000000",
    "kf.kalman_ensemble(f=same, h=same, Xi=1, Z=1, members=10**9)": "1,000,000",
    "kf.kalman_variational(Phi=[[1]], A=[[1]], Xi=1, Z=1, rank=10**9)": "1,000,000",
    "kf.kalman_ensemble(f=same, h=same, Xi=1, Z=1, members=10**6)((np.ones(10**6), 1), None)": (
        "1,000,000,000"
    ),
    "kf.fit(lambda q: level, [1, 2], prior, start={'q': np.ones(10**6)})": "2000",
}


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_each_refusal_states_its_limit():
    command = [sys.executable, "-c", PROGRAM, *LIMITS]
    said = subprocess.check_output(command, cwd=ROOT, text=True, timeout=120).splitlines()
    lines = zip(LIMITS.items(), said, strict=True)
    assert not [(call, line) for (call, limit), line in lines if limit not in line]
