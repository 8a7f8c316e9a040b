"""Random steps of a user's own give what plain numpy gives, on every engine and driver."""

import re
from copy import deepcopy
from functools import reduce

import numpy as np
import pytest

import kalfold as kf
from kalfold._engine.program import Program
from tests.engine.differential import ENGINES, assert_same, outcome, relaid, seeds
from tests.engine.random_steps import sample


def changing(case):
    for t, packet in enumerate(deepcopy(case.packets)):
        case.step.__globals__["surround"](t)
        yield packet


def supplied(case, packets):
    return packets(case) if callable(packets) else deepcopy(packets)


def plainly(case, packets, prior):
    """`reduce`, on copies and with the step's constant put back, since it may write to them."""
    return isolated(case, reduce, case.step, supplied(case, packets), deepcopy(prior))


def isolated(case, function, *arguments, **options):
    scope = case.step.__globals__
    saved = deepcopy(scope["C"])
    result = outcome(function, *arguments, **options)
    if isinstance(saved, np.ndarray):
        scope["C"][...] = saved
    scope["surround"](0)
    return result


def is_delicate(case, packets, expected):
    """Whether plain numpy's own answer moves when each value in the step is nudged by round-off."""
    rng = np.random.default_rng(0)

    def nudged(value):
        kind = np.asarray(value).dtype
        if kind.kind not in "fc":
            return value
        size = np.finfo(kind).eps * 4
        moved = value * (1 + size * rng.choice([-1, 1], np.shape(value)))
        return np.asarray(moved, kind)[()] if hasattr(value, "dtype") else type(value)(moved)

    lines = [
        f"{line}; {line.split()[0]} = nudged({line.split()[0]})"
        if line[4] == "v" and line.split()[0].isalnum()
        else line
        for line in case.source.splitlines()
    ]
    scope = case.step.__globals__
    scope["nudged"] = nudged
    exec("\n".join(lines).replace("def step", "def moved"), scope)
    for _ in range(8):
        found = isolated(
            case, reduce, scope["moved"], supplied(case, packets), deepcopy(case.prior)
        )
        try:
            assert_same(found, expected, case.tolerance / 4, types=False)
        except AssertionError:
            return True
    return False


def check(case, packets, found):
    expected = plainly(case, packets, case.prior)
    branches = re.search(
        r"\b(if|and|or|m(in|ax)|sorted|clamped|wrapped|int|ROWS|NAMED)\b", case.source
    )
    try:
        assert_same(found, expected, case.tolerance, "branched" if branches else True)
    except AssertionError as error:
        if is_delicate(case, packets, expected):
            pytest.skip("round-off decides this step's result")
        raise AssertionError(f"{error}\n{case.source}") from None


@pytest.mark.parametrize("seed", seeds(18, quick=6))
def test_step_agrees_with_numpy(seed, monkeypatch):
    if seed % 3 == 2:  # loops serve small programs too, and these compile far sooner
        monkeypatch.setattr(Program, "unrolls", False)
    case, rng = sample(seed), np.random.default_rng(seed)

    def awkward(values):
        return tuple(relaid(rng, v) if isinstance(v, np.ndarray) else v for v in values)

    def fresh():
        return deepcopy(case.packets), deepcopy(case.prior)

    check(case, case.packets, isolated(case, reduce, kf.compiled(case.step), *fresh()))
    for engine in ENGINES:
        check(case, case.packets, isolated(case, kf.fold, case.step, *fresh(), engine=engine))

    # The surroundings change between packets, as a stream can see to.
    found = isolated(
        case, kf.fold, case.step, changing(case), deepcopy(case.prior), engine="python"
    )
    check(case, changing, found)

    found = isolated(case, kf.scan, case.step, *fresh())
    check(case, case.packets, found if isinstance(found, Exception) else found.last)
    if isinstance(found, Exception) or found.engine == "plain":
        return

    # It compiles, so it leaves its arguments alone, and they may be read-only or shared.
    packets, prior = [awkward(packet) for packet in case.packets], awkward(case.prior)
    check(case, case.packets[:1], outcome(kf.compiled(case.step), prior, packets[0]))
    series = [case.packets, case.packets[::-1], case.packets[1:] + case.packets[:1]]
    if not any(isinstance(plainly(case, packets, case.prior), Exception) for packets in series):
        stacked = [[[packet[i] for packet in one] for one in series] for i in range(3)]
        columns = kf.columns(*[relaid(rng, field) for field in stacked])
        if all(hasattr(field, "dtype") for field in case.packets[0]):
            track = outcome(kf.scan_many, case.step, columns, prior)
            for packets, last in zip(series, track.last, strict=True):
                check(case, packets, last)


@pytest.mark.sweep
def test_most_random_steps_compile():
    """Otherwise the test above would only compare numpy with itself."""
    cases = [sample(seed, steps=1) for seed in range(40)]
    tracks = [
        outcome(kf.scan, case.step, case.packets, case.prior, engine="python") for case in cases
    ]
    assert sum(track.engine != "plain" for track in tracks) >= 24


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32, np.complex64])
@pytest.mark.parametrize("exponent", [2, 2.0, np.int64(2), np.float64(2)], ids=repr)
def test_a_square_has_the_type_that_numpy_gives_it(dtype, exponent):
    """`**` takes shortcuts that `np.power` does not, and they differ between numpy's versions."""
    base = np.array([0, 1, 3]).astype(dtype)
    for step in lambda _, p: p[0] ** exponent, lambda _, p: p[0] ** p[1], lambda _, p: base ** p[1]:
        assert_same(kf.compiled(step)(0.0, (base, exponent)), step(0.0, (base, exponent)), 1e-6)
