"""In single precision a result is right, or an error. The runtimes at hand compute in double."""

import ast
import json

import numpy as np
import pytest

import kalfold as kf
from kalfold._filters.filter import Halves
from scripts import manifest
from scripts.runtimes import ROOT
from tests.embedded import test_verbatim as verbatim
from tests.embedded.rehearsed import rehearsed

FORMS = "joseph", "sqrt", "information"


@pytest.fixture(scope="module")
def found():
    return dict(map(json.loads, rehearsed(ROOT / "tests/embedded/scripts/single.py").splitlines()))


def test_a_rehearsal_rounds_every_operation(found):
    assert found["arithmetic"] == [1, 1, 1, 0, float(np.float32(np.pi))]


@pytest.mark.parametrize(
    ("name", "slope"),
    [
        *[(f"range {far}", [-0.6, -0.8]) for far in (30, 1000, 30000)],
        ("delay", [-1.4, -0.2]),
        ("kink", [-1, 2]),
        ("ripple", [1, 0]),
    ],
)
def test_slopes_where_the_value_dwarfs_sigma(found, name, slope):
    # No step over σ suits a kink or a ripple, and over σ a last digit is worth a slope of 0.002.
    bound = 0.01 if name in ("kink", "ripple") else 0.002
    np.testing.assert_allclose(found[name], slope, atol=bound)


@pytest.mark.parametrize(
    "name", [*(f"far {form}" for form in FORMS), "mean", "variance", "satellite", "sigma points"]
)
def test_what_would_be_rounded_away_is_refused(found, name):
    assert "float32 is too coarse" in found[name]


@pytest.mark.parametrize("form", FORMS)
def test_a_nearby_origin_cures_it(found, form):
    P = 1 / (1 / 4 + 110 / 0.04)
    np.testing.assert_allclose(found[f"near {form}"], [P / 4, P], atol=1e-7)


def test_a_desktops_float32_average_is_refused_too():
    z = np.random.default_rng(0).normal(101325, 5, 5000).astype("f4")
    packets, prior = kf.columns(np.ones((5000, 1), "f4"), z), (z[:1], np.float32([[25]]))
    with pytest.raises(kf.BreakdownError, match="float32 is too coarse") as caught:
        kf.fold(kf.kalman_static(np.float32(25)), packets, prior)
    x, P = caught.value.state
    assert abs(x - z[: caught.value.index].mean(dtype=float)) < np.sqrt(P)


def test_a_file_in_double_refuses_a_single_board(tmp_path):
    step = kf.kalman_static(1)
    kf.export(step, (0, 1), (1, 1), path=tmp_path / "level.py")
    with pytest.raises(RuntimeError, match='export with precision="float"'):
        rehearsed(tmp_path / "level.py")
    assert "__DBL_MANT_DIG__ < 53" in kf.export(step, (0, 1), (1, 1), language="c")


@pytest.fixture(scope="module")
def every_case():
    lines = map(json.loads, rehearsed(verbatim.SCRIPT, *verbatim.NAMES).splitlines())
    return {name: (value, error) for name, value, error in lines}


# Their numbers do not fit seven digits.
NEED_DOUBLES = {"refused_input", "vector_statistics"}


@pytest.mark.sweep
@pytest.mark.parametrize("name", sorted(set(verbatim.NAMES) - NEED_DOUBLES))
def test_every_portable_filter(every_case, name, monkeypatch):
    monkeypatch.setattr(Halves, "_engines", ())
    value, error = every_case[name]
    assert error is None
    # A third of the digits, as slopes by differences leave a half.
    verbatim.assert_agree(verbatim.decoded(value), verbatim.desktop(name), 0.005)


def test_no_constant_leaves_the_range_of_float32():
    limits = np.finfo(np.float32)
    outside = [
        (name, node.lineno, node.value)
        for name in manifest.listed()
        for node in ast.walk(ast.parse((ROOT / name).read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, float) and node.value
        if not float(limits.tiny) <= node.value <= float(limits.max)
    ]
    assert outside == []
