import pickle
from collections import namedtuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf

LEVEL = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1)
# With this prior, x after k readings is their sum over k + 1, and P is 1 / (k + 1).
PRIOR, READINGS = (0, 1), [2.0, 4.0, 6.0]
Sums = namedtuple("Sums", "count total largest")


def test_a_position_gives_the_estimate():
    track = kf.scan(LEVEL, READINGS, PRIOR)
    x, P = track[np.int64(-2)]
    assert_allclose([x[0], P[0, 0]], [2, 1 / 3])
    x[0] = 99
    assert_allclose([state.x[0] for state in track], [1, 2, 3])


def test_without_P_a_position_gives_what_was_kept():
    record = kf.scan(LEVEL, READINGS, PRIOR, keep=("x", "variance", "nis"))[0]
    assert list(vars(record)) == ["x", "variance", "nis"]
    assert_allclose([*record.x, *record.variance, record.nis], [1, 0.5, 2])
    with pytest.raises(kf.KalmanError, match="prior"):  # it has lost the correlations
        kf.fold(LEVEL, [1], record)


def test_a_slice_is_a_track_that_resumes_only_from_the_true_end():
    track = kf.scan(LEVEL, READINGS, PRIOR)
    assert_allclose(track[1:].x[:, 0], [2, 3])
    assert_allclose(kf.fold(LEVEL, [8], track[1:].last).x, 4)
    assert track[:2].last is None
    assert track[::-1].last is None
    assert len(track[5:]) == 0


@pytest.mark.parametrize(
    ("step", "prior", "second"),
    [
        (lambda s, z: Sums(s[0] + 1, s[1] + z, z), Sums(0, 0.0, 0.0), Sums(2, 6, 4)),
        (lambda s, z: [s[0] + 1, s[1] + z, z], [0, 0.0, 0.0], [2, 6, 4]),
        (lambda s, z: {"total": s["total"] + z}, {"total": 0.0}, {"total": 6}),
        (lambda s, z: [*s, z], [], [2, 4]),
        (lambda s, z: s | {z}, frozenset(), {2, 4}),
        (lambda s, z: s + "!", "", "!!"),
    ],
)
def test_positions_and_slices_of_a_users_own_states(step, prior, second):
    track = kf.scan(step, READINGS, prior)
    assert track[1] == track[1:][0] == track[:2][-1] == track[:2].last == second
    assert kf.scan_many(step, [[1.0, 1.0, 1.0], READINGS], prior)[1][1] == second
    assert "3 steps" in repr(track)


def test_many_series_are_picked_by_series():
    track = kf.scan_many(LEVEL, [[0, 0, 0], READINGS, [4, 2, 2]], PRIOR)
    assert_allclose(track[1].x[:, 0], [1, 2, 3])
    assert_allclose(track[1:].x[..., 0], [[1, 2, 3], [2, 2, 2]])
    assert_allclose([state.x for state in track[1:].last], [3, 2])


def test_other_keys_are_refused():
    track = kf.scan(LEVEL, READINGS, PRIOR)
    with pytest.raises(TypeError, match=r"track\.x"):
        track["x"]
    with pytest.raises(IndexError, match="length 3"):
        track[3]


@pytest.mark.parametrize("driver", [kf.scan, kf.smooth, kf.scan_many])
def test_a_pickle_names_no_private_module(driver, form):
    step = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1, form=form)
    track = driver(step, [[2.0], [4.0]], PRIOR, engine="plain")
    stored = pickle.dumps(track)
    assert b"kalfold." not in stored
    back = pickle.loads(stored)
    assert repr(back) == repr(track)
    assert_array_equal(back.P, track.P)
    assert type(back[-1:].last) is type(track.last)


def test_the_terminal_shows_estimates():
    assert repr(kf.scan(LEVEL, READINGS, PRIOR, keep=("x", "P", "nis"), engine="plain")) == (
        "Track of 3 steps, engine plain; holds x, P, nis\n"
        "step  x0  x0_sigma\n"
        "   0   1  0.707107\n"
        "   1   2   0.57735\n"
        "   2   3       0.5"
    )


def test_a_large_track_shows_its_ends():
    x = np.arange(3 * 1000 * 20).reshape(3, 1000, 20)
    lines = repr(kf.Track({"x": x}, (3, 1000), None, "plain", None)).splitlines()
    assert lines[0].startswith("Track of 3 series of 1000 steps")
    assert lines[1].split() == "series, step x0 x1 x2 x3 ... x16 x17 x18 x19".split()
    assert set(lines[7].split()) == {"..."}
    assert lines[-1].split()[:3] == ["2,", "999", "59980"]
    assert len(lines) == 13


def test_odd_tracks_print():
    assert "0 steps" in kf.scan(LEVEL, [], PRIOR)._repr_html_()
    assert "inf" in repr(kf.scan(LEVEL, [None], kf.diffuse(1)))
    assert "0+1j" in repr(kf.scan(LEVEL, [2j], PRIOR))
    assert "nis" in repr(kf.scan(LEVEL, [2], PRIOR, keep="nis")).splitlines()[1]


def test_labels_stay_text():
    pd = pytest.importorskip("pandas")
    index = pd.Index(["<b>&", "a\nb\x1b[2J"], name="<i>")
    track = kf.scan(LEVEL, pd.Series([2, 4], index), PRIOR)
    page = track._repr_html_()
    assert "<th>&lt;b&gt;&amp;</th><td>1</td>" in page
    assert "<th>&lt;i&gt;</th>" in page
    assert r"a\nb\x1b[2J" in repr(track)
