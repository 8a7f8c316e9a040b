"""scipy's `Rotation` in compiled code, against scipy itself."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kalfold as kf

MOUNT = Rotation.from_rotvec([0.1, 0.2, 0.3])


def everything(q, v):
    turn = Rotation.from_quat(q) * Rotation.from_rotvec(v).inv() * Rotation.identity()
    return (
        turn.as_quat(),
        turn.as_quat(canonical=True),
        turn.as_matrix(),
        turn.as_rotvec(degrees=True),
        turn.apply(v),
        turn.apply([v, [1, 2, 3]], inverse=True),
        Rotation.from_rotvec(v, degrees=True).as_rotvec(),
        Rotation.from_euler("ZYX", v).as_quat(),
        Rotation.from_euler("xzx", v, degrees=True).as_quat(),
        Rotation.from_euler("y", v[0]).as_quat(),
    )


def test_it_gives_what_scipy_does():
    rng, step = np.random.default_rng(0), kf.compiled(everything)
    for size in 0, 1e-200, 1e-9, 5e-4, 2e-3, 1, 9:
        for q in *rng.normal(size=(3, 4)), np.eye(4)[3], -np.eye(4)[3], np.eye(4)[0]:
            v = rng.normal(size=3) * size
            for ours, theirs in zip(step(q, v), everything(q, v)):
                np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-14 * abs(theirs).max())
    assert step.reason is None
    with pytest.raises(ValueError, match="zero norm"):
        step(np.zeros(4), v)


@pytest.mark.filterwarnings("ignore:Gimbal lock")
@pytest.mark.parametrize("axes", ["xyz", "xzy", "yxz", "zyx", "xyx", "zyz", "yxy", "zxz"])
def test_euler_angles_are_those_of_scipy(axes):
    def angles(_, q):
        turn = Rotation.from_quat(q)
        return turn.as_euler(axes), turn.as_euler(axes.upper(), degrees=True) / 100

    step = kf.compiled(angles)
    locked = [Rotation.from_euler(axes, [1, middle, 2]).as_quat() for middle in (0, np.pi / 2)]
    for q in *np.random.default_rng(0).normal(size=(20, 4)), *np.eye(4), *locked:
        np.testing.assert_allclose(step(0, q), angles(0, q), rtol=0, atol=1e-13)
    assert step.reason is None


@pytest.mark.parametrize(
    "function",
    [
        lambda _, v: Rotation.from_rotvec(v).as_mrp(),
        lambda _, v: Rotation.from_rotvec([v, v]).as_quat(),
        lambda _, v: (Rotation.from_rotvec(v) * MOUNT).as_quat(),
        lambda _, v: (Rotation.from_rotvec(v) ** 2).as_quat(),
    ],
)
def test_the_rest_is_left_to_scipy(function):
    step, v = kf.compiled(function), np.array([1, 2, 0.5])
    np.testing.assert_array_equal(step(0, v), function(0, v))
    assert step.engine == "plain"
