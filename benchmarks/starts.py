"""Programs that are timed once, in a new process, with all their importing and compiling."""

from functools import partial, reduce

import numpy as np

from .timing import clocked, require_agreement, typical
from .workloads import dense, prior, readings, tracker


def _raced(ours, theirs):
    (their_time, expected), (our_time, found) = clocked(theirs), clocked(ours)
    require_agreement([found], [expected], 1e-8, "filterpy")
    return [their_time / our_time]


def changing_sensors(full_prior):
    from filterpy.kalman import KalmanFilter

    import kalfold as kf

    model, rng = dense(8, 1), np.random.default_rng(5)
    seen = [(rng.normal(size=(b, 8)), rng.normal(size=b)) for b in rng.integers(1, 31, 5000)]
    packets = [(model["Xi"], model["Phi"], None, None, A, z) for A, z in seen]

    def theirs():
        peer = KalmanFilter(8, 1)
        (peer.x, peer.P), peer.F, peer.Q = prior(model), model["Phi"], model["Xi"]
        for A, z in seen:
            peer.predict()
            peer.dim_z = len(z)
            peer.update(z, np.eye(len(z)), A)
        return peer.x

    # A P that is given as a matrix has a program of its own, which checks it.
    step, start = kf.kalman_dynamic(1), prior(model) if full_prior else (np.zeros(8), 10)
    return _raced(lambda: reduce(step, packets, start).x, theirs)


def growing_state():
    from filterpy.kalman import update

    import kalfold as kf

    def mapped(advance):
        rng, x, P = np.random.default_rng(6), np.zeros(3), np.eye(3)
        for reading in range(2000):
            if reading % 40 == 0:
                x, P = np.pad(x, (0, 2)), np.pad(P, (0, 2))
                P[-1, -1] = P[-2, -2] = 1
            x, P = advance((x, P), (rng.normal(size=(2, len(x))), rng.normal(size=2)))
        return x

    def theirs(state, packet):
        return update(*state, packet[1], np.eye(2), packet[0])

    return _raced(partial(mapped, kf.kalman_static(1)), partial(mapped, theirs))


def built_anew(most_sensors):
    """A filter for each packet, whose A picks some of 12 states."""
    from filterpy.kalman import predict, update

    import kalfold as kf

    rng, (Phi, Xi, *_) = np.random.default_rng(7), dense(12, 1).values()
    counts = rng.integers(3, most_sensors + 1, 3000)
    packets = [(np.eye(12)[rng.permutation(12)[:b]], rng.normal(size=b)) for b in counts]

    def ours(state, packet):
        return kf.kalman_linear(Phi=Phi, Xi=Xi, A=packet[0], Z=1)(state, packet[1])

    def theirs(state, packet):
        return update(*predict(*state, Phi, Xi), packet[1], np.eye(len(packet[1])), packet[0])

    first = np.zeros(12), np.eye(12)
    return _raced(*[lambda s=s: reduce(s, packets, first)[0] for s in (ours, theirs)])


def first_smooth():
    from filterpy.kalman import KalmanFilter

    model = tracker()
    zs = readings(model, 1000)

    def ours():
        import kalfold as kf

        return kf.smooth(kf.kalman_linear(**model), zs, prior(model)).x

    def theirs():
        peer = KalmanFilter(4, 2)
        (peer.x, peer.P), (peer.F, peer.Q, peer.H, peer.R) = prior(model), model.values()
        return peer.rts_smoother(*peer.batch_filter(zs)[:2])[0]

    return _raced(ours, theirs)


ROWS = {
    ("1 to 30 readings a packet", "filterpy"): partial(typical, changing_sensors, False),
    ("the same, from a P given as a matrix", "filterpy"): partial(typical, changing_sensors, True),
    ("a state that grows from 5 to 103", "filterpy"): partial(typical, growing_state),
    ("a new filter each packet, for 3 of 12 sensors", "filterpy"): partial(typical, built_anew, 3),
    ("the same, for 3 to 12 of them", "filterpy"): partial(typical, built_anew, 12),
    ("import, then `smooth` 1,000 points", "filterpy"): partial(typical, first_smooth),
}
