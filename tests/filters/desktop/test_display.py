from xml.etree.ElementTree import fromstring

import numpy as np

import kalfold as kf
from kalfold._filters.desktop.display import html


def cells(state):
    return [[cell.text for cell in row] for row in fromstring(html(state)).iter("tr")]


def test_a_row_for_each_component(form):
    state = kf.kalman_static(1, form=form)(([0, 0], 1), ([1, 1], 3))
    assert cells(state) == [
        [None, "x", "sigma", "P[:, 0]", "P[:, 1]"],
        ["0", "1", "0.816497", "0.666667", "-0.333333"],
        ["1", "1", "0.816497", "-0.333333", "0.666667"],
    ]


def test_an_undetermined_component_shows_no_mean():
    state = kf.kalman_static(4)(kf.diffuse(2), ([1, 0], 3))
    assert [row[1:3] for row in cells(state)[1:]] == [["3", "2"], ["unknown", "inf"]]


def test_a_scalar_state():
    assert cells(kf.kalman_static(4)((0, 4), (1, 2)))[1] == ["0", "1", "1.41421"]


def test_a_large_state_shows_its_ends():
    rows = cells(kf.Estimate(np.arange(100.0), np.eye(100)))
    assert (len(rows), rows[7], rows[-1]) == (14, ["..."] * 3, ["99", "99", "1"])


def test_a_state_whose_P_is_an_operator():
    assert cells(kf.Ensemble([[0, 1], [2, 5]]))[2] == ["1", "3", "2.82843"]


def test_what_is_no_estimate_is_left_to_its_repr():
    assert html(kf.Estimate("<b>", None)) is None
    assert html(kf.Estimate(np.zeros((5, 2)), np.zeros((5, 2, 2)))) is None
