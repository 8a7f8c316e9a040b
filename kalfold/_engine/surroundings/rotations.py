"""One of scipy's `Rotation`s in a form that takes traced values.

Whatever is not here, such as a stack of rotations, ends the trace and is left to scipy.
"""

from __future__ import annotations

from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from ..tracer.nested import Proxy, unwrapped
from ..tracer.recording import current, smooth
from ..tracer.value import lift

# Below this squared angle a series is exact to round-off, and unlike the formula has a slope at 0.
_SMALL = 1e-6
_LOCKED = 1e-6  # ten times the angle within which scipy warns of gimbal lock


def _numbers(value: object, *shapes: tuple[int, ...]) -> Any:
    array = lift(unwrapped(value))
    if array.shape not in shapes or array.dtype.kind == "c":
        current().refuse("it uses a Rotation on other than one real vector")
    array = array.astype(float)
    lift(np.all(np.isfinite(array)))._required("a Rotation is given NaN or infinity")
    return array


def _axes(seq: str, fewest: int) -> list[int]:
    axes = ["xyz".index(letter) for letter in seq.lower()]
    if not (fewest <= len(seq) < 4 and seq in (seq.lower(), seq.upper()) and all(np.diff(axes))):
        current().refuse("it gives a Rotation axes that scipy refuses")
    return axes


def _refused(name: str) -> object:
    if name.startswith("_"):
        raise AttributeError(name)
    current().refuse(f"it uses Rotation.{name}, which the compiler cannot look inside")


class Rotation(Proxy):
    """It holds a unit quaternion, with the scalar last."""

    def __init__(self, quaternion: Any) -> None:
        self._kalfold_q = quaternion

    def __getattr__(self, name: str) -> object:
        return _refused(name)

    def __mul__(self, other: object) -> Rotation:
        if not isinstance(other, Rotation):
            current().refuse("it multiplies by a Rotation that was made outside it")
        p, q = self._kalfold_q, other._kalfold_q
        vector = p[3] * q[:3] + q[3] * p[:3] + np.cross(p[:3], q[:3])
        return _normalised(np.append(vector, p[3] * q[3] - p[:3] @ q[:3]))

    def inv(self) -> Rotation:
        return Rotation(self._kalfold_q * np.array([-1, -1, -1, 1]))

    def as_quat(self, canonical: bool = False, *, scalar_first: bool = False) -> Any:
        q = self._kalfold_q
        if canonical:
            (q[3] != 0)._required("a Rotation is by exactly half a turn")
            q = np.where(q[3] < 0, -q, q)
        return q[[3, 0, 1, 2]] if scalar_first else q.copy()

    @smooth()
    def as_rotvec(self, degrees: bool = False) -> Any:
        q = self.as_quat(canonical=True)
        square = q[:3] @ q[:3]
        sine = np.sqrt(square + (square <= _SMALL))
        series = 1 + square / 6 + square * square * (3 / 40)
        vector = q[:3] * (2 * np.where(square <= _SMALL, series, np.arctan2(sine, q[3]) / sine))
        return np.degrees(vector) if degrees else vector

    @smooth()
    def as_euler(self, seq: str, degrees: bool = False) -> Any:
        """By Bernardes and Viollet (2022). Gimbal lock and a half turn are left to scipy."""
        i, j, last = _axes(seq, 3)[:: -1 if seq.isupper() else 1]
        k, q = 3 - i - j, self._kalfold_q
        sign = (i - j) * (j - k) * (k - i) // 2
        a, b, c, d = q[3], q[i], q[j], q[k] * sign
        if last != i:
            a, b, c, d = a - c, b + d, c + a, d - b
        middle = 2 * np.arctan2(np.hypot(c, d), np.hypot(a, b))
        mean, half = np.arctan2(b, a), np.arctan2(d, c)
        ends = lift([mean - half, (mean + half) * (1 if last == i else sign)])
        ends = ends - 2 * np.pi * np.rint(ends / (2 * np.pi))
        room = np.append(np.pi - abs(ends), [middle, np.pi - middle])
        lift(np.all(room > _LOCKED))._required("Euler angles are at the end of their range")
        angles: Any = lift([ends[0], middle - (last != i) * np.pi / 2, ends[1]])
        angles = angles[[2, 1, 0]] if seq.isupper() else angles
        return np.degrees(angles) if degrees else angles

    def as_matrix(self) -> Any:
        x, y, z, w = self._kalfold_q
        return lift(
            [
                [w * w + x * x - y * y - z * z, 2 * (x * y - z * w), 2 * (x * z + y * w)],
                [2 * (x * y + z * w), w * w - x * x + y * y - z * z, 2 * (y * z - x * w)],
                [2 * (x * z - y * w), 2 * (y * z + x * w), w * w - x * x - y * y + z * z],
            ]
        )

    def apply(self, vectors: object, inverse: bool = False) -> Any:
        matrix, rows = self.as_matrix(), lift(unwrapped(vectors)).shape[:-1]
        return _numbers(vectors, (*rows[:1], 3)) @ (matrix if inverse else matrix.T)


@smooth()
def _normalised(q: Any) -> Rotation:
    length = np.sqrt(q @ q)
    ((length > 0) & np.isfinite(length))._required("a quaternion has no direction")
    return Rotation(q / length)


class RotationClass(Proxy):
    """The ways to make one."""

    def __getattr__(self, name: str) -> object:
        return _refused(name)

    def identity(self) -> Rotation:
        return Rotation(lift(np.eye(4)[3]))

    def from_quat(self, quat: object, *, scalar_first: bool = False) -> Rotation:
        q = _numbers(quat, (4,))
        return _normalised(q[[1, 2, 3, 0]] if scalar_first else q)

    @smooth()
    def from_rotvec(self, rotvec: object, degrees: bool = False) -> Rotation:
        vector = np.radians(_numbers(rotvec, (3,))) if degrees else _numbers(rotvec, (3,))
        square = vector @ vector
        small, angle = square <= _SMALL, np.sqrt(square + (square <= _SMALL))
        scale = np.where(small, 0.5 - square / 48 + square**2 / 3840, np.sin(angle / 2) / angle)
        cosine = np.where(small, 1 - square / 8 + square**2 / 384, np.cos(angle / 2))
        return Rotation(np.append(vector * scale, cosine))

    def from_euler(self, seq: str, angles: object, degrees: bool = False) -> Rotation:
        axes = _axes(seq, 1)
        given = _numbers(angles, (len(seq),) if len(seq) > 1 else ()).reshape(-1)
        halves = (np.radians(given) if degrees else given) / 2
        turns = [
            Rotation(np.eye(4)[axis] * np.sin(half) + np.eye(4)[3] * np.cos(half))
            for axis, half in zip(axes, halves, strict=True)
        ]
        return reduce(mul, turns if seq.isupper() else turns[::-1])
