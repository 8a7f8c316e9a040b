"""One script gives the same results on CPython, and on MicroPython with or without ulab."""

import json
import runpy
import sys

import numpy as np
import pytest

from kalfold._filters.filter import Halves
from scripts.runtimes import output, run_native, run_ulab
from tests.support import ROOT

SCRIPT = ROOT / "tests/embedded/scripts/cases.py"
SUITE = runpy.run_path(SCRIPT)
NAMES = list(SUITE["CASES"])


def decoded(value):
    if isinstance(value, dict):
        parts = np.array([entry.split() for entry in value["entries"]], float)
        return parts.view(complex).reshape(value["shape"])
    return [decoded(item) for item in value] if isinstance(value, list) else value


def assert_agree(got, expected, share=1e-10):
    """To a share of each entry, or of the largest in its array where the entry has cancelled."""
    if isinstance(expected, np.ndarray):
        scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
        np.testing.assert_allclose(got, expected, rtol=0, atol=share * scale, strict=True)
    elif isinstance(expected, list):
        for pair in zip(got, expected, strict=True):
            assert_agree(*pair, share)
    else:
        assert got == expected


def desktop(name):
    return decoded(SUITE["plain"](SUITE["CASES"][name]()))


@pytest.fixture(
    scope="module", params=["micropython", pytest.param("ulab", marks=pytest.mark.sweep)]
)
def board(request, source):
    run = run_native if request.param == "micropython" else run_ulab
    lines = map(json.loads, run(source, SCRIPT, *NAMES).splitlines())
    results = {name: (value, error) for name, value, error in lines}

    def result(name):
        value, error = results[name]
        assert error is None
        return decoded(value)

    return result


@pytest.mark.parametrize("name", NAMES)
def test_a_board_agrees_with_numpy(board, name, monkeypatch):
    monkeypatch.setattr(Halves, "_engines", ())
    assert_agree(board(name), desktop(name))


@pytest.mark.sweep
@pytest.mark.parametrize("name", NAMES)
def test_a_board_agrees_with_compiled_code(board, name):
    assert_agree(board(name), desktop(name))


def test_beckmans_cubic_fit(board, form):
    x, P = board("cubic-" + form)
    np.testing.assert_allclose(x, [-2.97423, 7.2624, -4.21051, -4.45378], rtol=0, atol=5e-6)
    published = [0.485458, 0.901908, 0.0714031, 0.0693839]
    np.testing.assert_allclose(P.diagonal(), published, rtol=0, atol=5e-7)
    x, _ = board("cubic_without_prior-" + form)
    np.testing.assert_allclose(x, [-2.97507, 7.27001, -4.21039, -4.4558], rtol=0, atol=5e-6)


def test_beckmans_other_examples(board):
    assert np.array_equal(board("running_statistics"), [(1, 55, 0), (2, 72, 578), (3, 96, 2017)])
    sigma = board("falling_object")[1].diagonal() ** 0.5
    np.testing.assert_allclose(sigma, [83.2249, 2.50586], rtol=2e-6)
    sigma = board("accelerometer")[1]
    np.testing.assert_allclose(sigma, [4.84083e-6, 1.95715e-8, 4.78827e-9], rtol=3e-6)
    np.testing.assert_allclose(board("falling_with_drag"), [25403.768746, -3330.096426], rtol=1e-9)


def test_nothing_wrong_is_accepted(board):
    assert "accepted" not in board("refused_array_operations")
    assert all(said.startswith(("KalmanError: ", "Breakdown")) for said in board("refused_input"))
    assert board("checking_a_jacobian") == [
        "accepted",
        "KalmanError: jacobian is wrong in 2 entries",
    ]


def test_ulabs_own_arrays_are_input_too(source, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from kalfold import estimates, kalman_linear\n"
        "from ulab import numpy as np\n"
        "step = kalman_linear(Phi=np.eye(2), Xi=0, A=np.eye(2), Z=np.ones(2))\n"
        "print([x for x, P in estimates(step, np.array([[2, 4]]), (np.zeros(2), np.eye(2)))])\n"
    )
    assert run_ulab(source, script) == "[[1.0, 2.0]]\n"


def test_the_manuals_script_prints_the_same(source, tmp_path):
    script = tmp_path / "radar.py"
    page = (ROOT / "docs/embedded.md").read_text("utf-8")
    script.write_text(page.split("```python\n")[1].split("```")[0], "utf-8")
    on_the_desk = output([sys.executable, "-Xutf8", "-c", script.read_text("utf-8")], cwd=ROOT)
    assert len(on_the_desk.splitlines()) == 3
    assert run_native(source, script) == run_ulab(source, script) == on_the_desk
