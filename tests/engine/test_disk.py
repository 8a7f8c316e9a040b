"""Machine code is kept between processes, and nothing that befalls it changes a result."""

import os
import shutil
import subprocess
import sys

import pytest

from kalfold._engine import disk
from kalfold._engine.native import elf
from tests.support import NATIVE, ROOT

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
PROGRAM = """
import numpy as np, kalfold as kf
import sys
rng = np.random.default_rng(0)
step = kf.kalman_linear(Phi=rng.normal(size=(12, 12)), Xi=1, A=rng.normal(size=(2, 12)), Z=1)
x = step((np.zeros(12), 1), np.arange(4.0)[::2]).x
total = kf.fold(kf.kalman_static(1), [(1, 4.0)] * 3, (0, 1), engine="native").x
print(*[name in sys.modules for name in ("llvmlite.binding", "kalfold._engine.native.ir")])
print(x.tobytes().hex(), total)
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.delenv("KALFOLD_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "kalfold"


def is_kept(key="key"):
    made = []
    assert disk.kept((key,), lambda: made.append(1) or key.encode() * 100) == key.encode() * 100
    return not made


@NATIVE
def test_a_second_process_writes_no_code_and_gives_the_same_bits(home):
    command = [sys.executable, "-c", PROGRAM]
    first, second = (subprocess.check_output(command, cwd=ROOT, text=True).split() for _ in "12")
    assert first[:2] == ["True", "True"] and second[:2] == [str(not elf.processor()), "False"]
    assert first[2:] == second[2:] and float(second[3]) == pytest.approx(3)


def test_a_change_to_the_engine_leaves_old_entries_unused(home, monkeypatch):
    assert not is_kept() and is_kept()
    (name, size, age), *others = disk._sources()
    monkeypatch.setattr(disk, "_sources", lambda: [(name, size, age + 1), *others])
    assert not is_kept()


@pytest.mark.parametrize(
    "spoil", [lambda e: b"", lambda e: e[:-1], lambda e: e[:50] + b"?" + e[51:], lambda e: e + e]
)
def test_a_spoilt_entry_is_made_again(home, spoil):
    assert not is_kept() and is_kept()
    (entry,) = home.iterdir()
    entry.write_bytes(spoil(entry.read_bytes()))
    assert not is_kept() and is_kept()


def test_an_entry_under_another_name_is_ignored(home):
    is_kept("a"), is_kept("b")
    first, second = home.iterdir()
    first.replace(second)
    assert not is_kept("a") and not is_kept("b")


@POSIX
def test_entries_are_private_and_others_are_not_trusted(home, monkeypatch):
    is_kept()
    (entry,) = home.iterdir()
    assert (home.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    entry.chmod(0o666)
    assert not is_kept() and is_kept()
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    assert not is_kept()


def test_the_least_used_go_first_and_other_files_stay(home, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 2 * disk._LEAST_BYTES)
    monkeypatch.setattr(disk, "_room", 0)
    is_kept("a"), is_kept("b")
    (home / "notes.kalfold").write_bytes(bytes(1000))
    for file in home.iterdir():
        os.utime(file, (0, 0))
    assert is_kept("a") and not is_kept("c") and len(list(home.iterdir())) == 3
    assert is_kept("a") and is_kept("c") and (home / "notes.kalfold").exists()


def test_a_folder_that_is_deleted_full_or_cannot_be_made(home, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    is_kept()
    assert disk.kept(("other",), lambda: shutil.rmtree(home) or b"made") == b"made"
    shutil.rmtree(home)
    monkeypatch.setattr(os, "replace", full)
    assert not is_kept() and not list(home.iterdir())
    home.rmdir(), home.touch()
    assert not is_kept()


def test_a_variable_moves_it_or_turns_it_off(home, monkeypatch):
    monkeypatch.chdir(home.parent)
    monkeypatch.setenv("KALFOLD_CACHE", "off")
    assert not is_kept() and not is_kept() and not list(home.parent.iterdir())
    monkeypatch.setenv("KALFOLD_CACHE", str(home.with_name("other")))
    assert not is_kept() and is_kept() and os.listdir() == ["other"]
