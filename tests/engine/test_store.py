"""The engine keeps what it used last, up to a bound in bytes."""

import numpy as np

import kalfold as kf
from kalfold._engine import store
from kalfold._engine.program import Program


def test_the_least_used_go_first_and_what_is_shared_counts_once(monkeypatch, fresh_engine):
    def is_kept(name, held):
        made = []
        store.kept((name,), lambda: made.append(1), lambda _: [held])
        store.trim()
        return not made

    monkeypatch.setattr(store, "MOST_BYTES", 250)
    a, b, c = (bytes([k]) * 100 for k in range(3))
    assert not any([is_kept("a", a), is_kept("twin", a), is_kept("b", b)])
    assert is_kept("twin", a) and is_kept("a", a) and not is_kept("c", c)
    assert is_kept("a", a) and not is_kept("b", b)


def test_a_large_program_counts_for_its_arrays(monkeypatch, fresh_engine):
    def held():
        entries = [
            each for _, (value, holds) in store._entries.items() if holds for each in holds(value)
        ]
        return {each.inputs[-1].width for each in entries if isinstance(each, Program)}

    monkeypatch.setattr(store, "MOST_BYTES", 10_000_000)  # one of these transposes takes 0.7 MB
    for n in 2, 3, *range(290, 310):
        assert (
            kf.fold(
                lambda total, z: total + z.T, [np.eye(n)], np.zeros((n, n)), engine="python"
            ).sum()
            == n
        )
    assert 309**2 in held() and 290**2 not in held()
