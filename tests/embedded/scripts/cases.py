"""One script for every runtime: `cases.py NAME ...` prints a line of JSON for each case."""

import json
import math
import sys
from array import array
from collections import namedtuple

import kalfold as kf

NAN, INF = float("nan"), float("inf")
FORMS = ("joseph", "canonical", "simple", "sqrt", "information")
CASES = {}
fold = kf.fold


def case(function):
    CASES[function.__name__] = function


def in_every_form(function):
    for form in FORMS:
        CASES[function.__name__ + "-" + form] = lambda form=form: function(form)


def history(step, packets, prior):
    return [(x, P) for x, P in kf.estimates(step, packets, prior)]


def jitter(k):
    """Noise of unit variance that is the same on every runtime."""
    return ((k * k * 37 + k * 11) % 101 - 50) / 29.2


def tracker(dt=0.5):
    a, b = dt**3 / 3, dt**2 / 2
    return {
        "Phi": [[1, dt, 0, 0], [0, 1, 0, 0], [0, 0, 1, dt], [0, 0, 0, 1]],
        "Xi": [[a, b, 0, 0], [b, dt, 0, 0], [0, 0, a, b], [0, 0, b, dt]],
        "A": [[1, 0, 0, 0], [0, 0, 1, 0]],
        "Z": [[0.5, 0.2], [0.2, 0.8]],
    }


def linear(form="joseph", **changes):
    model = tracker()
    model.update(changes)
    return kf.kalman_linear(form=form, **model)


PRIOR = [0, 0, 0, 0], 10
READINGS = [[k + jitter(k), jitter(k + 50) - k] for k in range(6)]
CUBIC = [
    ([1, t, t**2, t**3], z)
    for t, z in zip((0, 1, -1, -2, 2), (-2.28442, -4.83168, -10.4601, 1.40488, -40.8079))
]


@in_every_form
def cubic(form):
    return tuple(fold(kf.kalman_static(1, form=form), CUBIC, ([0, 0, 0, 0], 1000)))


@in_every_form
def cubic_without_prior(form):
    return tuple(fold(kf.kalman_static(1, form=form), CUBIC, kf.diffuse(4)))


@case
def falling_object():
    dt, u, packets = 0.1, -32.2, []
    for k in range(1, 577):
        height = 400000 - 6000 * k * dt + u * (k * dt) ** 2 / 2
        packets.append(
            (0, [[1, dt], [0, 1]], [dt**2 / 2, dt], u, [1, 0], height + 1000 * jitter(k))
        )
    return tuple(fold(kf.kalman_dynamic(1000**2), packets, ([0, 0], 1e12)))


@case
def accelerometer():
    packets = []
    for degrees in range(2, 180, 2):
        along, across = [32.2 * f(math.radians(degrees)) for f in (math.cos, math.sin)]
        z = 3e-4 + 5e-6 * along + 3e-8 * along**2 + 1e-6 * across * jitter(degrees)
        packets.append(((1e-6 * across) ** 2, [1, along, along**2], z))
    state = fold(kf.kalman_static(form="information"), packets, ([0, 0, 0], 1e10))
    return list(state.x), [math.sqrt(v) for v in state.variance]


def drag(x):
    return [x[1], 32.2 * (0.0034 * math.exp(-x[0] / 22000) * x[1] ** 2 / 1000 - 1)]


@case
def falling_with_drag():
    return fold(kf.rk4(drag), [0.1] * 300, [200000, -6000])


@case
def filtering_with_drag():
    def Phi(x):
        pull = 32.2 * 0.0034 * math.exp(-x[0] / 22000) * x[1] / 1000
        return [[1, 0.1], [-0.1 * pull * x[1] / 22000, 1 + 0.2 * pull]]

    f = kf.integrated(drag, 0.1, method=kf.heun, substeps=2)
    step = kf.kalman_extended(f=f, Phi=Phi, h=lambda x: x[0], A=lambda x: [1, 0], Xi=0, Z=625)
    heights = [200000 - 600 * k + 25 * jitter(k) for k in range(1, 9)]
    return history(step, heights, ([200025, -6150], [1000, 20000]))


@case
def integrators():
    rules = (kf.euler, kf.heun, kf.midpoint, kf.rk4)
    return [fold(rule(lambda x: [x[1], -math.sin(x[0])]), [0.25] * 4, [1, 0]) for rule in rules]


@case
def running_statistics():
    return list(kf.estimates(kf.running_variance, [55, 89, 144], (0, 0, 0)))


@case
def vector_statistics():
    zs = [[1, 2, 1e9], [3, NAN, 1e9 + 1], None, [4, 8, 1e9 + 5], [-2, 1, 1e9 - 3]]
    return [
        fold(kf.running_count, zs, 0),
        fold(kf.running_mean, zs, (0, 0)),
        fold(kf.running_variance, zs, (0, 0, 0)),
        fold(kf.running_covariance, zs, (0, 0, 0)),
        fold(kf.sliding_window(3), zs, (0, 0, 0, 0)),
        fold(kf.running_variance, [1 + 1j, 2 - 3j, 0.5], (0, 0, 0)),
        fold(kf.running_covariance, [None, [1, 2], [None, 5], [4, 9], [1j, 2]], (0, 0, 0)),
        fold(kf.sliding_window(1), [1, 2], (0, 0, 0, 0)),
    ]


@in_every_form
def gaps(form):
    return history(linear(form), READINGS[:2] + [None, [NAN, 1], [2, None]] + READINGS[4:], PRIOR)


@in_every_form
def diffuse_start(form):
    states = kf.estimates(linear(form), [[1, NAN]] + READINGS[:3], kf.diffuse(4))
    return [(state.x, state.variance) for state in states]


@in_every_form
def varying(form):
    step = kf.varying(lambda dt: kf.kalman_linear(form=form, **tracker(dt)))
    return history(step, zip((0.1, 2, 0.5), READINGS), PRIOR)


@in_every_form
def control_and_columns(form):
    packets = [([k], [[z[0]], [z[1]]]) for k, z in enumerate(READINGS[:3])]
    return history(linear(form, Gamma=[0, 1, 0, 2]), packets, ([[1], [0], [0], [0]], [1, 2, 3, 4]))


@in_every_form
def noise_in_the_packet(form):
    m = tracker()
    packets = [(m["Z"], m["Xi"], m["Phi"], None, None, m["A"], z) for z in READINGS[:2]]
    return history(kf.kalman_dynamic(form=form), packets, PRIOR)


@in_every_form
def scalars(form):
    return history(kf.kalman_static(1, form=form), [(1, 2), (None, None), (True, 4)], (0, 1))


@in_every_form
def complex_numbers(form):
    Phi, A = [[0.9j, 0.1, 0], [0, 1, 0.2], [0, 0, 0.6 - 0.8j]], [[1, 1j, 0], [0, 2, -1j]]
    step = kf.kalman_linear(Phi=Phi, Xi=0.1, A=A, Z=[[2, 0.5j], [-0.5j, 1]], form=form)
    return history(step, [[1j, 2], [None, 1 - 1j], [3, 0]], ([0, 0, 0], 4))


@case
def complex_reading_of_a_real_model():
    return history(linear(), [[1, 2], [1j, 2], [3, 4]], PRIOR)


@case
def exact_and_singular():
    return [
        history(kf.kalman_static(0, form=form), [([1, 0], 3), ([1, 0], 3)], ([0, 0], 1))
        + history(kf.kalman_static(1, form=form), [([[1, 0], [0, 1]], [2, 2])], ([0, 0], [1, 0]))
        for form in FORMS[:4]
    ]


@case
def a_faint_variance_beside_an_exact_sensor():
    return history(kf.kalman_static(0), [([1, -1], 2)], ([0, 3], [1e20, 1]))


@case
def tiny_and_huge_units():
    tiny = history(kf.kalman_static(1e-30), [([1, 0], 2e-15), ([1, 1], 3e-15)], ([0, 0], 1e-30))
    return tiny + history(kf.kalman_static(1), [(1, 1), (1, 3)], (0, 1e20))


@case
def nine_states():
    span = range(9)
    Phi = [[(i == j) + jitter(9 * i + j) / 20 for j in span] for i in span]
    A = [[jitter(7 * i + 3 * j) for j in span] for i in range(5)]
    steps = [kf.kalman_linear(Phi=Phi, Xi=0.1, A=A, Z=1, form=form) for form in ("joseph", "sqrt")]
    return [history(step, [[1, 2, 3, 4, 5], [0, 1, NAN, 1, 0]], ([0] * 9, 1)) for step in steps]


@case
def regression():
    A, z = [row for row, _ in CUBIC], [reading for _, reading in CUBIC]
    step, prior = kf.kalman_static(1, form="information"), ([0, 0, 0, 0], 1000)
    states = [
        kf.least_squares(A, z),
        kf.minimum_variance(A, z, 1, prior),
        kf.merge(fold(step, CUBIC[:2], prior), fold(step, CUBIC[2:], prior), prior=prior),
        fold(kf.recursive_least_squares(forgetting=0.9), CUBIC, kf.diffuse(4)),
    ]
    return [tuple(state) for state in states]


def counted(function):
    """With an effect, so that a desktop must take differences of it too."""
    calls = []

    def call(x):
        calls.append(None)
        return function(x)

    return call


@counted
def coast(x):
    x[0] += 0.5 * x[1]
    x[2] += 0.5 * x[3]
    return x


@counted
def radar(x):
    east, north = x[::2]
    return [math.sqrt(east**2 + north**2), math.atan2(north, east)]


def radar_slope(x):
    square = x[0] ** 2 + x[2] ** 2
    along = x / math.sqrt(square)
    return [[along[0], 0, along[2], 0], [-x[2] / square, 0, x[0] / square, 0]]


def sweep_past_180_degrees(build, **options):
    Xi = tracker()["Xi"]
    step = build(f=coast, h=radar, Xi=Xi, Z=[0.1, 0.001], residual=kf.wrapped(1), **options)
    return history(step, [[10, 3.1], [10.2, -3.12], None, [NAN, -3]], ([-10, 0, 1, -1], 1))


@in_every_form
def extended(form):
    slopes = {"Phi": lambda x: tracker()["Phi"], "A": radar_slope}
    return sweep_past_180_degrees(kf.kalman_extended, iterations=2, form=form, **slopes)


@case
def extended_without_jacobians():
    return sweep_past_180_degrees(kf.kalman_extended)


@in_every_form
def unscented(form):
    return sweep_past_180_degrees(kf.kalman_unscented, form=form)


@case
def a_spring_that_stiffens():
    step = kf.kalman_extended(
        f=counted(lambda x: [x[0] + 0.1 * x[1], x[1] - 0.1 * x[0] ** 3]),
        h=counted(lambda x: x[0] / (1 + x @ x)),
        Xi=0.01,
        Z=0.1,
    )
    return history(step, [0.4, 0.3, 0.5], ([1, 0.5], 0.2))


@in_every_form
def gate(form):
    return history(kf.gated(linear(form)), READINGS[:2] + [[900, 0]] + READINGS[3:4], PRIOR)


@in_every_form
def a_filter_of_ones_own(form):
    plain, Counted = linear(form), namedtuple("Counted", ("readings", "x", "P"))

    def update(state, z):
        expected = plain.expect(state)
        if expected.nis(z) > 50 or expected.log_density(z) < -50:
            return state
        x, P = plain.update(state, z)
        return Counted(state.readings + 1, x, P)

    def predict(state, z):
        x, P = plain.predict(state)
        return x, P * 1.1

    readings = READINGS[:2] + [[900, 0], None] + READINGS[3:4]
    counted = fold(kf.accumulator(update=update, like=plain), readings, Counted(0, *PRIOR))
    fading = kf.gated(kf.accumulator(predict=predict, like=plain))
    one, again = history(fading, readings, PRIOR), fold(fading, readings, PRIOR)
    return [list(counted), one, str(again == fold(fading, readings, PRIOR))]


@in_every_form
def news_and_likelihood(form):
    step, readings = kf.gated(linear(form)), READINGS[:3] + [[900, 0], None, [NAN, -4]]
    news = [[tuple(u.state), u.innovation, u[2:]] for u in kf.updates(step, readings, PRIOR)]
    starts = PRIOR, kf.diffuse(4), kf.at_first_reading(PRIOR)
    return news, [kf.log_likelihood(step, readings, prior) for prior in starts]


@case
def beyond_the_gaussian():
    plain, counts = linear("joseph"), [[1, 0], [None, 4], [3, 2]]
    steps = [kf.robust(plain), kf.adaptive(plain), kf.gated(plain, patience=1)]
    steps += [kf.constrained(plain, low=0.5, equal=([1] * len(PRIOR[0]), 3))]
    steps += [kf.with_noise(plain, Z) for Z in (kf.poisson(), kf.binomial(5))]
    return [list(fold(step, counts, PRIOR)) for step in steps]


@case
def likelihoods_beyond_the_gaussian():
    plain, counts, found = linear("joseph"), [[1, 0], None, [3, 2]], []
    either = kf.interacting([plain, linear(Xi=9)], [[0.9, 0.1], [0.2, 0.8]])
    steps = [kf.robust(plain), kf.adaptive(plain), kf.with_noise(plain, kf.binomial(5)), either]
    for step in steps + [kf.associating(plain, clutter=0.01)]:
        found.append([update[1:] for update in kf.updates(step, counts, PRIOR)])
        found.append([kf.log_likelihood(step, counts, PRIOR), tuple(step.expect(PRIOR))])
    try:
        kf.robust(kf.gated(plain))
    except kf.KalmanError as error:
        found.append(str(error))
    return found


@case
def gated_nonlinear_filters():
    echoes = [[10, 3.1], [None, -3.13], None, [10.1, -3.05], [90, 0], [10.3, -2.95]]
    model = {"f": coast, "h": radar, "Xi": 0.01, "Z": [0.1, 0.001], "residual": kf.wrapped(1)}
    steps = kf.kalman_extended(iterations=2, form="sqrt", **model), kf.kalman_unscented(**model)
    return [history(kf.gated(step), echoes, ([-10, 0, 1, -1], 0.5)) for step in steps]


@case
def plain_numbers():
    beyond_its_domain = kf.kalman_extended(f=abs, h=math.log, Xi=0, Z=1, iterations=3)
    states = [
        fold(
            kf.kalman_extended(f=counted(math.sin), h=counted(math.exp), Xi=1, Z=1), [2, 1], (0, 1)
        ),
        kf.kalman_unscented(f=lambda x: x * x, h=lambda x: x, Xi=0, Z=1)((1j, 1), 2),
        fold(kf.gated(kf.kalman_static(1)), [(1, 2), (1, 99), (1, 4)], kf.diffuse(1)),
        kf.gated(beyond_its_domain)((1, 1), -50),
    ]
    decayed = kf.integrated(lambda x: -x, 1, substeps=9)(1)
    return [tuple(state) for state in states], decayed, kf.wrapped(period=360)(-179, 179)


@in_every_form
def the_halves(form):
    step = kf.gated(kf.varying(lambda dt: linear(form, **tracker(dt))))
    predicted = step.predict(PRIOR, (0.3, None))
    expected = step.expect(predicted, (0.3, None))
    scores = expected.nis(READINGS[:3]), expected.nis([[1, None]])
    updated = step.update(predicted, (0.3, READINGS[1]))
    return tuple(predicted), expected.z, expected.D, scores, tuple(updated)


@case
def noise_by_state_and_an_offset():
    step = linear(Xi=lambda x: 1 + x * x, Z=lambda x: 1 + abs(x[0]), offset=[3, -1])
    return history(step, READINGS[:3], kf.at_first_reading(PRIOR))


@case
def manoeuvres():
    step = kf.interacting([linear(Xi=0.01), linear(Xi=9)], [[0.9, 0.1], [0.2, 0.8]])
    state = fold(step, READINGS[:2] + [None, [40, 0]], PRIOR)
    return tuple(state), state.weights


@case
def clutter():
    step = kf.associating(linear(), clutter=0.01)
    return history(step, [[[1, 2], [0, -1], [90, 9]], [], None, [[None, None], [2, 1]]], PRIOR)


def turned(x, by):
    cos, sin = math.cos(by[0]), math.sin(by[0])
    return [cos * x[0] - sin * x[1], sin * x[0] + cos * x[1]]


def angle_between(a, b):
    return [math.atan2(b[0] * a[1] - b[1] * a[0], a[0] * b[0] + a[1] * b[1])]


@case
def a_short_residual_and_a_state_that_grows():
    model = {"f": counted(lambda x: [x[0], x[0] + 1]), "Xi": 0.01, "Z": 0.1}
    model.update(h=counted(lambda x: turned([1, 0], [x[1]])), residual=angle_between)
    builds = kf.kalman_extended, kf.kalman_unscented
    return [history(build(**model), [[0.5, 0.8], None], ([0], 0.2)) for build in builds]


@case
def an_error_state():
    model = {"f": counted(lambda x: turned(x, [0.3])), "h": counted(lambda x: x), "Xi": 0.01}
    model.update(Z=0.1, state_add=turned, state_residual=angle_between)
    readings = [[0.9, 0.4], None, [0.5, 0.8]]
    builds = kf.kalman_extended, kf.kalman_unscented
    return [history(build(**model), readings, ([1, 0], 0.2)) for build in builds]


@case
def reprs():
    return [repr(kf.kalman_static(form="sqrt")), repr(kf.sliding_window(3))]


@case
def pushing_from_one_buffer():
    push, buffer = kf.pusher(linear(), PRIOR), array("d", [0, 0])
    for buffer[0], buffer[1] in READINGS:
        push(buffer)
    return tuple(push.state)


@in_every_form
def changing_a_result_changes_no_input(form):
    model = tracker()
    step = kf.kalman_linear(form=form, **model)
    still = kf.kalman_static(1, form=form)
    first = step(PRIOR, [1, 2])
    before = plain(tuple(first))
    model["Phi"][0][0] = model["Z"][0][0] = 99
    later = [step(first, None), still(first, ([1, 0, 0, 0], None))]
    for state in later + [kf.gated(still)(first, ([1, 0, 0, 0], 1e6))]:
        for name in ("x", "P", "root", "R", "d"):
            if hasattr(state, name):
                getattr(state, name)[0] = 77
    assert plain(tuple(first)) == before == plain(tuple(step(PRIOR, [1, 2])))
    return tuple(first)


@case
def arrays_behave_as_numpys_do():
    x, P = linear()(PRIOR, [1, 2])
    a, b, *rest = x
    read = [x[0], x[-1], float(x[1]), P[0][1], P[0, 1], P[-1, -2], a, b, rest, len(P), P.shape]
    read += [x[1:], x[::-1], x[[2, 0]], P[1], P[:, 0], P[1:3], P[::2, 1:], P[0, :2], P[:, [1]]]
    read += [list(P), P.tolist(), x.tolist(), sum(x), max(x), x.size, P.ndim, P[:2].T, P.diagonal()]
    read += [x.sum(), P.sum(0), P[:2].sum(axis=1), x.reshape(2, -1), P[:2].flatten(), P.dot(x)]
    read += [(x * (1 + 2j)).conj(), (x * 1j).imag, (x * 1j).real, x[:2].reshape((2, 1)) * x]
    ones = [1, 2, 3, 4]
    sums = [x + ones, ones + x, x - 1, 1 - x, ones - x, 2.0 * x, 2 * x, ones * x, x / 4, 1 / x, -x]
    sums += [x**2, 2**x, x % 0.3, x // 0.3, abs(-x), P + x, P @ x, x @ P, x @ x, P @ P, ones @ P]
    sums += [[ones, ones] @ P, P @ ones, x > 1, x <= 1, x == x, x != 0, (x > 0.5) & (x < 1.5)]
    y, Q = x.copy(), P.copy()
    y[0], y[1:3], Q[0, 1], Q[1][0], Q[2] = 7, [8, 9], 5, 6, 0
    y[2:] *= 2
    Q[:, 3] = y
    Q[2:][1][:2] = 4
    for row in Q:
        row[2] += 1
    return [read, sums, y, Q, x, P]


def outcomes(*attempts):
    def outcome(attempt):
        try:
            attempt()
        except kf.KalmanError as error:
            return "%s: %s" % (type(error).__name__, error.args[0])
        except (ValueError, IndexError, TypeError) as error:
            return type(error).__name__
        return "accepted"

    return [outcome(attempt) for attempt in attempts]


@case
def refused_array_operations():
    x, P = linear()(PRIOR, [1, 2])
    return outcomes(
        lambda: x + [1, 2],
        lambda: P * P[:2],
        lambda: P[:2] - P[:, :2],
        lambda: x - [[1, 2, 3], [4, 5, 6]],
        lambda: P @ [1, 2, 3],
        lambda: [1, 2] @ P,
        lambda: x @ 2,
        lambda: x + [[1, 2, 3, 4], [1]],
        lambda: x[4],
        lambda: P[4],
        lambda: P[0, 4],
        lambda: P[-5, 0],
        lambda: x[0, 0],
        lambda: x[1.0],
        lambda: x.reshape(3, -1),
        lambda: bool(x),
        lambda: x.__setitem__(4, 0),
        lambda: x.__setitem__(0, 1j),
        lambda: P.__setitem__(0, [1, 2]),
    )


@case
def refused_input():
    static, step = kf.kalman_static(1), linear()

    def extended(**changes):
        model = {"f": coast, "h": radar, "Xi": 1, "Z": [1, 1]}
        model.update(changes)
        return kf.kalman_extended(**model)(([1, 1, 1, 1], 1), [1, 1])

    return outcomes(
        lambda: static(([0, 0, 0], 1), ([[1, 0, 0], [0, 1, 0]], 1)),
        lambda: static(([0, 0], 1), ([1, 0, 0], 1)),
        lambda: static(([0, 0], 1), ([[1, 0], [1]], [1, 2])),
        lambda: static(([0, 0], 1), ([[1, 0], 1], [1, 2])),
        lambda: static(([0, 0], 1), ([[[1, 0]]], 1)),
        lambda: static(([0, 0], 1), ([], 1)),
        lambda: static(([0, 0], 1), ([1, 0], 1, 1)),
        lambda: static(([0, 0], [1, 1, 1]), ([1, 0], 1)),
        lambda: static(([0, 0], [[1, 0]]), ([1, 0], 1)),
        lambda: static(([[0, 0], [0, 0]], 1), ([1, 0], 1)),
        lambda: static(([0, 0], [[1, 2], [2, 1]]), ([1, 0], 1)),
        lambda: static(([0, 0], [[1, 0.5], [0, 1]]), ([1, 0], 1)),
        lambda: static(([0, NAN], 1), ([1, 0], 1)),
        lambda: static(([0, 0], 1), ([NAN, 0], 1)),
        lambda: step(PRIOR, [1, 2, 3]),
        lambda: step(PRIOR, 1),
        lambda: step(PRIOR, []),
        lambda: step(PRIOR, [1, INF]),
        lambda: step(PRIOR, [1, "2"]),
        lambda: step(([0, 0], 1), [1, 2]),
        lambda: linear(Z=[1, 1, 1]),
        lambda: linear(Z=-1),
        lambda: linear(Xi=[[1, 0], [0, 1]]),
        lambda: linear(Phi=[[1, 0, 0, 0]]),
        lambda: linear(Gamma=[1, 1]),
        lambda: linear(Gamma=[1, 1, 1, 1])(PRIOR, ([1, 2], [1, 2])),
        lambda: linear("cholesky"),
        lambda: history(step, [[1, 2], [1, 2, 3]], PRIOR),
        lambda: extended(f=lambda x: x[:3], Xi=[1, 1, 1, 1]),
        lambda: extended(h=lambda x: x),
        lambda: extended(h=lambda x: x[:2] * 1j),
        lambda: extended(A=lambda x: [[1, 0, 0], [0, 1, 0]]),
        lambda: kf.rk4(lambda x: [1])([0, 0], 1),
        lambda: fold(kf.running_mean, [[1, 2], [1, 2, 3]], (0, 0)),
        lambda: kf.check_jacobian(lambda x: x[0] + x[1], lambda x: [1, 1, 1], [2, 3]),
        lambda: kf.kalman_static(1, form="canonical")((0, 1e20), (1, 2)),
        lambda: kf.kalman_linear(Phi=1e200, Xi=0, A=1, Z=1)((1, 1), 1),
        lambda: fold(kf.kalman_static(0), [(1, 3), (1, 4)], (0, 1)),
    )


@case
def checking_a_jacobian():
    right, wrong = outcomes(
        lambda: kf.check_jacobian(radar, radar_slope, [3, 1, 4, 2]),
        lambda: kf.check_jacobian(radar, lambda x: radar_slope(x * 2), [3, 1, 4, 2]),
    )
    return right, wrong.split(": [")[0]


@case
def going_on_after_a_bad_packet():
    step = linear()
    try:
        history(step, [[1, 2], [2, 3], [1, INF]], PRIOR)
    except kf.KalmanError as error:
        return error.index, tuple(step(error.state, [3, 4]))


def plain(value):
    """For JSON. An array stays one unit, and its numbers are text that keeps every digit."""
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    if isinstance(value, str):
        return value
    shape, entries = list(getattr(value, "shape", ())), [value]
    if shape:
        entries = value.tolist() if len(shape) == 1 else [z for row in value for z in row]
    pairs = [(z.real, z.imag) if isinstance(z, complex) else (float(z), 0.0) for z in entries]
    return {"shape": shape, "entries": ["%.17g %.17g" % pair for pair in pairs]}


if __name__ == "__main__":
    for name in sys.argv[1:]:
        try:
            print(json.dumps([name, plain(CASES[name]()), None]))
        except Exception as error:
            print(json.dumps([name, None, repr(error)]))
