"""A driver calls the user's functions as a plain loop would, and takes any state from them."""

from itertools import repeat
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from tests.drivers.ways import DRIVERS, level


@pytest.mark.costly
@pytest.mark.parametrize("way", [*DRIVERS, "log_likelihood"])
def test_build_is_called_once_for_each_packet(way):
    calls = []
    step = kf.varying(lambda u: calls.append(u) or level())
    DRIVERS.get(way, kf.log_likelihood)(step, [(0, 2), (1, None), (2, 4.0)], (0, 1))
    assert calls == [0, 1, 2] * (2 if "many" in way else 1)


@pytest.mark.parametrize("driver", [kf.scan, lambda step, z, x: kf.scan_many(step, [z], x)[0]])
def test_a_source_may_change_what_the_model_reads(driver):
    robot = SimpleNamespace(speed=0.0)

    def gaps():
        for robot.speed in 1.0, -2.0, 5.0:
            yield None

    step = kf.kalman_extended(f=lambda x: x + robot.speed, h=lambda x: x, Xi=1, Z=1)
    assert_allclose(driver(step, gaps(), (0.0, 1.0)).x[:, 0], [1, -1, 4])


def test_none_is_a_gap_only_in_the_reading(engine):
    step = kf.varying(lambda Z: level(Z=1 if Z is None else Z))
    track = kf.scan(step, [(None, 2.0), (9.0, None), (0.5, 3.0)], (0, 1), engine=engine)
    assert_allclose(track.x[:, 0], [1, 1, 2])
    count = kf.fold(lambda count, z: count + (z is None), [1.0, None, 2.0], 0, engine=engine)
    assert count == 1


@pytest.mark.parametrize("source", [list, iter])
def test_varying_may_select_a_step_of_your_own(source, engine):
    step = kf.varying(lambda weight: lambda sums, z: (sums[0] + weight, sums[1] + weight * z))
    packets = [(1.0, 2.0), (3.0, 4.0)]
    assert kf.fold(step, source(packets), (0.0, 1.0), engine=engine) == (4, 15)
    track = kf.scan(step, source(packets), (0.0, 1.0), engine=engine)
    assert_array_equal(track.states, [[1, 4], [3, 15]])


def test_a_state_that_is_changed_in_place_is_recorded_as_it_was(engine):
    def add(total, z):
        total += z
        return total

    track = kf.scan(add, iter([1.0] * 600), np.zeros(1), engine=engine)
    assert_array_equal(track.x[:, 0], np.arange(1, 601))


def test_a_state_with_no_numbers(engine):
    assert (
        list(kf.scan(lambda seen, z: True, np.ones(3), False, engine=engine).states) == [True] * 3
    )


def test_sensors_of_several_sizes_over_many_packets():
    """Long enough for the records to be packed in blocks, of which some are alike and some not."""
    sensors = {"one": level(), "two": level(A=[[1], [1]])}
    names = ["one"] * 600 + ["one", "two"] * 200 + ["two"] * 600
    packets = [(name, np.ones(1 + (name == "two"))) for name in names]
    counts, step = np.cumsum([len(z) for _, z in packets]), kf.varying(lambda name: sensors[name])
    track = kf.scan(step, iter(packets), (0, 1))
    assert_allclose(track.variance[:, 0], 1 / (counts + 1))
    assert_array_equal(np.isnan(track.innovations[:, 1]), np.equal(names, "one"))
    assert_allclose(
        kf.smooth(step, packets, (0, 1)).x, np.full((1600, 1), 1 - 1 / (counts[-1] + 1))
    )


class Log:
    """A source that knows its length, and sets the speed as it goes."""

    speed = 0.0

    def __len__(self):
        return 3

    def __iter__(self):
        for Log.speed in 1.0, -2.0, 5.0:
            yield None


class ListedLog(Log, list):
    pass


@pytest.mark.parametrize("way", [way for way in DRIVERS if way != "fold of a stream"])
@pytest.mark.parametrize("source", [Log(), ListedLog([None] * 3)], ids=["sized", "listed"])
def test_a_source_with_a_length_is_not_read_ahead(way, source):
    step = kf.kalman_extended(f=lambda x: x + Log.speed, h=lambda x: x, Xi=1, Z=1)
    assert_allclose(DRIVERS[way](step, source, (0.0, 1.0)).x, 4)


@pytest.mark.parametrize("driver", [kf.fold, kf.scan, lambda *run: list(kf.estimates(*run))])
def test_a_step_gets_the_very_packets_that_lie_in_memory(driver):
    def note(count, packet):
        packet[0].append(packet[1])
        return count + 1

    log = []
    driver(note, kf.columns(repeat(log), [2, 4]), 0)
    driver(note, [(log, 6)], 0)
    assert log == [2, 4, 6]


@pytest.mark.parametrize(
    ("prior", "means"), [(kf.diffuse(1), [2, 4]), (kf.at_first_reading((0, 1)), [1, 3.4])]
)
def test_a_step_round_a_filter_takes_the_filters_priors(prior, means, engine):
    level = kf.kalman_linear(Phi=1, Xi=1, A=1, Z=1)
    track = kf.scan(lambda state, z: level(state, z / 2), [4.0, 10.0], prior, engine=engine)
    assert_allclose(track.x[:, 0], means)
    assert type(track.last) is kf.Estimate
