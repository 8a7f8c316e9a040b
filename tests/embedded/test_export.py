"""Exported files agree with the plain fold, in C, on CPython and on MicroPython."""

import math

import numpy as np
import pytest

import kalfold as kf
from kalfold._engine.graph import LIBM
from scripts.runtimes import micropython
from tests.embedded.exported import fold_exported, module, numbers, output, run_c
from tests.support import tracker

NAN, INF = np.nan, np.inf
PRIOR = np.zeros(4), 10.0


@pytest.fixture(
    params=["micropython", *[pytest.param(r, marks=pytest.mark.sweep) for r in ("c", "cpython")]]
)
def exported(request, tmp_path):
    return lambda *arguments: fold_exported(request.param, tmp_path, *arguments)


@pytest.fixture
def agrees(exported):
    def check(step, packets, prior, tolerance=1e-10, precision="double"):
        messages, states = exported(step, packets, prior, precision)
        with np.errstate(all="ignore"):
            expected = [
                numbers(kf.fold(step, packets[:count], prior, engine="plain"))
                for count in range(1, len(packets) + 1)
            ]
        assert messages == [None] * len(packets)
        np.testing.assert_allclose(states, expected, rtol=tolerance, atol=tolerance)

    return check


def readings(count=8, size=2):
    """With a whole gap and a partial one."""
    zs = np.random.default_rng(1).normal(size=(count, size))
    zs[2], zs[4, 0] = NAN, NAN
    return list(zs)


def test_beckmans_cubic_fit(exported):
    times, zs = (0, 1, -1, -2, 2), (-2.28442, -4.83168, -10.4601, 1.40488, -40.8079)
    packets = [([1, t, t**2, t**3], z) for t, z in zip(times, zs)]
    _, states = exported(kf.kalman_static(1), packets, ([0, 0, 0, 0], 1000))
    np.testing.assert_allclose(states[-1, :4], [-2.97423, 7.2624, -4.21051, -4.45378], atol=5e-6)


def test_tracker_with_gaps(agrees, form):
    agrees(kf.kalman_linear(**tracker(), form=form), readings(), PRIOR)


@pytest.mark.costly
@pytest.mark.parametrize("form", ["joseph", "information"])
def test_diffuse_start(agrees, form):
    agrees(kf.kalman_linear(**tracker(), form=form), readings(), kf.diffuse(4))
    packets = [([1, t], z[0]) for t, z in enumerate(readings())]
    agrees(kf.kalman_static(1, form=form), packets, kf.diffuse(2))


def test_whole_model_in_the_packet(agrees):
    Phi, Xi, A = [[1, 0.5], [0, 1]], [[2, 1], [1, 1]], np.eye(2)
    packets = [([[1, 0.3], [0.3, 2]], Xi, Phi, [0, 1], k, A, z) for k, z in enumerate(readings())]
    agrees(kf.kalman_dynamic(), packets, ([0, 0], 1))
    agrees(kf.kalman_dynamic(1), [(Xi, Phi, None, None, A, z) for z in readings()], ([0, 0], 1))


def test_varying_with_control(agrees):
    def build(dt):
        Phi = np.array([[1, dt], [0, 1]])
        return kf.kalman_linear(Phi=Phi, Xi=dt, Gamma=[0, dt], A=np.eye(2), Z=1, form="sqrt")

    packets = [(1 + k / 4, (-k, z)) for k, z in enumerate(readings())]
    packets[0] = (1, packets[0][1])  # a whole number as the example must not make it one for good
    agrees(kf.varying(build), packets, ([0, 0], 1))


@pytest.mark.parametrize("kind", [kf.kalman_extended, kf.kalman_unscented])
def test_range_and_bearing(agrees, kind):
    step = kind(
        f=lambda x: np.array([x[0] + np.sin(x[1]) / 10, x[1]]),
        h=lambda x: np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])]),
        Xi=0.01,
        Z=[0.1, 0.01],
    )
    agrees(step, [z / 10 + [5, 0.9] for z in readings()], ([3, 4], 1))


def test_noise_that_depends_on_the_state(agrees):
    noises = {"Xi": lambda x: 0.1 + x**2, "Z": lambda x: 1 + x[0] ** 2}
    agrees(kf.kalman_linear(**tracker() | noises), readings(), PRIOR)


def test_interacting_models(agrees):
    models = [kf.kalman_linear(Phi=1, Xi=Xi, A=[[1], [2]], Z=1) for Xi in (0.1, 9)]
    agrees(kf.interacting(models, [[0.9, 0.1], [0.2, 0.8]]), readings(), ([0], 1))


def test_candidates_in_clutter(agrees):
    frames = np.random.default_rng(0).normal(size=(5, 2, 2)) * 2
    frames[1], frames[2, 0] = NAN, NAN
    one = kf.kalman_linear(Phi=1, Xi=0.1, A=[[1], [2]], Z=1)
    agrees(kf.associating(one, clutter=0.01), list(frames), ([0], 1))


def test_error_state_on_a_circle(agrees):
    def turned(x, by):
        c, s = math.cos(by[0]), math.sin(by[0])
        return np.array([x[0] * c - x[1] * s, x[0] * s + x[1] * c])

    def between(a, b):
        return np.array([math.atan2(a[1] * b[0] - a[0] * b[1], a[0] * b[0] + a[1] * b[1])])

    chart = {"state_add": turned, "state_residual": between}
    step = kf.kalman_extended(f=lambda x: turned(x, [0.1]), h=lambda x: x, Xi=0.01, Z=1, **chart)
    agrees(step, readings(), ([1, 0], 0.1))


LANDMARKS = np.random.default_rng(0).normal(size=(6, 2)) * 9


def test_own_code_with_math_a_branch_and_a_table(agrees, exported):
    def move(x):
        moved = np.array(x, dtype=float)
        moved[0] += math.sin(x[1]) if abs(x[1]) < 0.5 else 1 / x[1]
        return moved

    def seeing(j):
        def distance(x):
            return math.hypot(LANDMARKS[j, 0] - x[0], LANDMARKS[j, 1] - x[1])

        return kf.kalman_extended(f=move, h=distance, Xi=0.1, Z=1)

    agrees(kf.varying(seeing), [(j, 5.0 + j) for j in (0, 3, -1, 1)], ([1, 0], 1))
    messages, totals = exported(lambda total, j: total + LANDMARKS[j, 1], [2, 0.5, NAN, 6], 0.0)
    assert ["whole numbers" in str(text) for text in messages] == [False, True, True, False]
    assert "range" in messages[3]
    assert totals.tolist() == [[LANDMARKS[2, 1]]] * 4


@pytest.mark.parametrize(("precision", "P", "atol"), [("double", 1e12, 1e-6), ("float", 1e5, 1e-2)])
def test_prior_too_wide_for_the_covariance_forms(agrees, precision, P, atol):
    step = kf.kalman_linear(Phi=[[1, 0.1], [0, 1]], Xi=[0, 0.01], A=[1, 0], Z=0.01)
    agrees(step, readings(size=1), ([0, 0], P), atol, precision)


def test_gate_drops_the_outlier(exported):
    step = kf.gated(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1))
    _, states = exported(step, [2, 99, 4], (0, 1))
    np.testing.assert_allclose(states, [[1, 1 / 2], [1, 1 / 2], [2, 1 / 3]])


def test_complex_model_with_a_real_prior(exported):
    _, states = exported(kf.kalman_static(2), [(1j, 3j)], (0, 1))
    np.testing.assert_allclose(states, [[1, 0, 2 / 3, 0]], atol=1e-15)


def test_complex_vectors(agrees):
    step = kf.kalman_linear(Phi=[[1, 0.1j], [0, 1]], Xi=0.1, A=[1, 1j], Z=1, form="sqrt")
    agrees(step, [[1 + 2j], [complex(NAN)], [-1j]], ([0j, 0j], 1))


def test_running_statistics_from_their_usual_priors(agrees):
    agrees(kf.running_covariance, readings(), (0, 0, 0))
    agrees(kf.sliding_window(3), readings(), (0, 0, 0, 0))


def test_own_step_that_multiplies_a_gap_by_zero(agrees):
    def fade(state, z):
        count, mean = state
        moved = mean + np.array([[0.5, 0], [0, 0.25]]) @ (z - mean)
        return count + 1, np.where(np.isnan(z).any(), mean, moved)

    agrees(fade, readings(), (0, [0, 0]))


def test_own_step_over_a_dict(agrees):
    def extremes(state, packet):
        z = packet["z"] / packet["scale"]
        return {"max": np.maximum(state["max"], z), "t0": state["t0"] + 1}

    packets = [{"z": z, "scale": 2} for z in (1, 5, -3, NAN)]
    agrees(extremes, packets, {"max": -INF, "t0": 0})


@pytest.mark.sweep
def test_every_function_at_the_edges_of_its_domain(agrees):
    unary = [getattr(np, name) for name in (*LIBM, "sqrt", "floor", "rint", "ceil", "sign", "fabs")]
    binary = [f for f in unary if f.nin == 2] + [np.divide, np.minimum, np.maximum, np.remainder]

    unary = [f for f in unary if f.nin == 1]

    def step(_, z):
        return np.array([f(z[0]) for f in unary] + [f(*z) for f in binary])

    edges = [0.0, 1, -1, 0.3, -2.5, 3, 1e-20, 800, -800, INF, -INF, NAN]
    packets = [np.array([a, b], float) for a in edges for b in edges]
    with np.errstate(all="ignore"):
        prior = step(None, packets[0])
    agrees(step, packets, prior, 1e-13)


@pytest.mark.parametrize("form", ["joseph", "sqrt", "information"])
def test_float_build(agrees, form):
    agrees(kf.kalman_linear(**tracker(), form=form), readings(), PRIOR, 1e-4, "float")


def test_float_build_has_the_thresholds_of_float(exported):
    """A prior of 1e9 costs the canonical form nine digits, which a double has and a float lacks."""
    arguments = kf.kalman_static(1, form="canonical"), [(1, 2)], (0, 1e9)
    assert exported(*arguments, "double")[0] == [None]
    assert "numerical breakdown" in exported(*arguments, "float")[0][0]


def test_float_count_stops_before_it_loses_a_unit(exported):
    messages, states = exported(lambda n, z: n + 1, [0, 0], 2**24 - 2, "float")
    assert messages == [None, "a whole number is out of range"]
    assert states.tolist() == [[2**24 - 1]] * 2


def test_bad_packets_get_the_folds_message_and_leave_the_state(exported):
    step, packets = kf.kalman_static(), [(1, 1, 2), (1, 1, INF), (1, NAN, 1), (-1, 1, 1), (1, 1, 4)]
    messages, states = exported(step, packets, (0, 1))
    for packet, message in zip(packets[1:4], messages[1:4]):
        with pytest.raises(kf.KalmanError) as caught:
            step((0, 1), packet)
        assert message == str(caught.value)
    np.testing.assert_allclose(states, [[1, 1 / 2]] * 4 + [[2, 1 / 3]])


def test_overflow_is_a_breakdown(exported):
    messages, states = exported(kf.kalman_linear(Phi=1e200, Xi=0, A=1, Z=1), [1], (1, 1))
    assert "numerical breakdown" in messages[0]
    assert states.tolist() == [[1, 1]]


LONG_RUN = """
#include <stdio.h>
#include "kalman.h"

int main(void)
{
    kalman_state state = kalman_prior();
    for (long k = 0; k < 1000000; k++) {
        const kalman_packet packet = {{(float)(k * 7919 % 201 - 100) / 64, k % 20 ? 1 : NAN}};
        if (kalman_step(&state, &packet)) return 1;
    }
    const kalman_estimate now = kalman_read(&state);
    for (int i = 0; i < 4; i++) printf("%.9g ", (double)now.x[i]);
    for (int i = 0; i < 16; i++) printf("%.9g ", (double)now.P[i / 4][i % 4]);
    return 0;
}
"""


@pytest.mark.sweep
def test_float_sqrt_form_stays_sound_for_a_million_steps(tmp_path):
    step, prior = kf.kalman_linear(**tracker(), form="sqrt"), (np.zeros(4), 1e8)
    kf.export(step, prior, [0, 0], language="c", precision="float", path=tmp_path / "kalman.h")
    found = np.array(run_c(tmp_path, LONG_RUN, "-O2").split(), float)

    k = np.arange(10**6 - 1000, 10**6)  # the filter forgets all that is older
    zs = np.column_stack([(k * 7919 % 201 - 100) / 64, np.where(k % 20, 1, NAN)])
    np.testing.assert_allclose(found, numbers(kf.fold(step, zs, prior)), atol=5e-6, rtol=0)
    assert np.linalg.eigvalsh(found[4:].reshape(4, 4)).min() > 0


@pytest.mark.sweep
def test_tracker_imports_from_source_and_folds_in_36_kib(tmp_path):
    step = kf.kalman_linear(**tracker())
    kf.export(step, PRIOR, [0, 0], path=tmp_path / "tracker.py")
    script = (
        "from tracker import PRIOR as state, kalman\n"
        "for k in range(10000): state = kalman(state, (k / 10, k % 7 or None))\n"
        "print(*state[0])"
    )
    printed = output(*micropython(), "-X", "heapsize=36k", "-c", script, cwd=tmp_path)
    expected = kf.fold(step, [(k / 10, k % 7 or NAN) for k in range(10000)], PRIOR).x
    np.testing.assert_allclose(np.array(printed.split(), float), expected, rtol=1e-10)


def test_none_is_a_gap_in_python():
    level = module(kf.kalman_linear(Phi=np.eye(2), Xi=0, A=np.eye(2), Z=1), ([0, 0], 1), [0, 0])
    step, prior = level["kalman"], level["PRIOR"]
    assert step(prior, [2, None]) == ((1, 0), ((0.5, 0), (0, 1)))
    assert step(prior, None) == step(prior, NAN) == prior
