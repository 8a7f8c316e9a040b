"""What `export` refuses, what its files refuse, and that a user's text stays text."""

import ast
import math
import subprocess
from collections import namedtuple

import numpy as np
import pytest

import kalfold as kf
from tests.embedded.exported import c_compiler, module, output, run_c

LEVEL = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), (0, 1), 0
PAIR = kf.kalman_static(1), ([0, 0], 1), (np.eye(2), [0, 0])
LARGE = kf.kalman_variational(Phi=1, Xi=1, A=1, Z=1)
languages = pytest.mark.parametrize("language", ["python", "c"])


def test_path_gets_the_text_and_a_refusal_leaves_it(tmp_path):
    path = tmp_path / "level.py"
    text = kf.export(*LEVEL, path=path)
    with pytest.raises(kf.KalmanError):
        kf.export(*LEVEL, name="def", path=path)
    assert path.read_text() == text == kf.export(kf.compiled(LEVEL[0]), *LEVEL[1:])


def test_python_imports_only_math():
    tree = ast.parse(kf.export(*PAIR))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert [node.module for node in imports] == ["math"]


@pytest.mark.parametrize("option", [{"language": "rust"}, {"precision": "half"}, {"language": []}])
def test_unknown_option(option):
    with pytest.raises(kf.KalmanError, match=f"{next(iter(option))} is .*, but must be"):
        kf.export(*LEVEL, **option)


TEXTS = ["", "a b", "f(): pass\nimport os\ndef g", "a */ int b; /*", "a\n", "é", "1a", "_a", 3]


@languages
@pytest.mark.parametrize("text", TEXTS)
def test_text_that_is_not_a_name_is_refused(language, text):
    with pytest.raises(kf.KalmanError, match="name is"):
        kf.export(*LEVEL, name=text, language=language)
    with pytest.raises(kf.KalmanError, match="key or field of the state"):
        kf.export(lambda s, z: {text: s[text] + z}, {text: 0.0}, 0, language=language)
    with pytest.raises(kf.KalmanError, match="key or field of the packet"):
        kf.export(lambda s, z: s + z[text], 0.0, {text: 0.0}, language=language)


@pytest.mark.parametrize("name", ["class", "abs", "sqrt", "nan", "PRIOR", "estimate"])
def test_name_that_python_needs_is_refused(name):
    with pytest.raises(kf.KalmanError, match="has a meaning in Python"):
        kf.export(*LEVEL, name=name)


@pytest.mark.parametrize("key", ["double", "NAN", "M_PI", "linux"])
def test_field_that_c_needs_is_refused(key):
    with pytest.raises(kf.KalmanError, match="has a meaning in C"):
        kf.export(lambda s, z: s + z[key], 0.0, {key: 0.0}, language="c")


def test_keywords_of_cpp_keep_their_names_in_c_and_gain_an_underscore_there(tmp_path):
    def step(s, z):
        return {"new": s["new"] + z["class"], "not": s["new"]}

    kf.export(
        step, {"new": 1.0, "not": 0.0}, {"class": 0}, language="c", path=tmp_path / "kalman.h"
    )
    host = """
    #include <stdio.h>
    #include "kalman.h"
    int main(void) {
        kalman_state s = kalman_prior();
        const kalman_packet packet = {2};
        return kalman_step(&s, &packet) || !printf("%g %g", s.new, s.not);
    }
    """
    assert run_c(tmp_path, host) == "3 1"
    (tmp_path / "host.cpp").write_text(host.replace("s.new, s.not", "s.new_, s.not_"))
    output(c_compiler("g++"), tmp_path / "host.cpp", "-o", tmp_path / "cpp")
    assert output(tmp_path / "cpp") == "3 1"


def test_fields_that_would_share_a_name_are_refused():
    with pytest.raises(kf.KalmanError, match="both be called a_b"):
        kf.export(lambda s, z: s, {"a": {"b": 0.0}, "a_b": 0.0}, 0)


def test_fields_do_not_shadow_the_modules_own_names():
    Named = namedtuple("Named", "sin t0 c0 state nan")

    def step(s, z):
        return Named(np.sin(s.sin), s.t0 * z.t0, s.c0 + z.c0, s.state + z.state, s.nan + z.nan)

    found = module(step, Named(1.0, 2.0, 3.0, 4.0, 5.0), Named(0, 0, 0, 0, 0))
    assert found["kalman"](found["PRIOR"], (0, 2, 3, 4, 5)) == (math.sin(1), 4, 6, 8, 10)


@languages
def test_docstrings_and_function_names_stay_out(language):
    def step(total, z):
        '''*/ """ secret'''
        return total + z

    step.__name__ = step.__qualname__ = "secret"
    assert "secret" not in kf.export(step, 0.0, 0, language=language)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ((lambda s, z: s + np.random.normal(), 0.0, 1), "cannot look inside"),
        ((lambda s, z: [*s, z], [], 1), "laid out like the later states"),
        ((lambda s, z: s + z, 0.0, np.ones(2)), r"float64 of shape \(2,\)"),
        ((lambda s, z: s + z[1], 0.0, ("gps", 1)), "packet holds 'gps'"),
        ((lambda s, z: s, None, 1), "holds no numbers"),
        ((*LEVEL[:2], None), "example packet is a gap"),
        ((*PAIR[:2], (None, [np.nan] * 2)), "example packet is a gap"),
        ((*PAIR[:2], ([1, 2, 3], 0)), r"A must be \(1, 2\)"),
        ((LEVEL[0], (0, -1), 0), "negative variance"),
        ((kf.kalman_static(1), (np.zeros(100), 1), (np.ones(100), 0)), "the limit is 100000"),
        ((LARGE, (0, 1), 0), "for large states"),
        ((kf.varying(lambda _: LARGE), (0, 1), (1, 0)), "for large states"),
        ((kf.kalman_extended(f=np.sin, h=np.sin, Xi=1, Z=1), kf.diffuse(1), 0), "linearise at"),
    ],
)
def test_refusal_gives_the_reason(arguments, reason):
    with pytest.raises(kf.KalmanError, match=reason):
        kf.export(*arguments)


@pytest.mark.parametrize(
    "arguments",
    [
        (LEVEL[0], (0, 1e50), 0),
        (kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1e50), (0, 1), 0),
        (lambda s, z: s + z * 1e50, 0.0, 0),
    ],
)
def test_number_beyond_float_is_refused(arguments):
    with pytest.raises(kf.KalmanError, match="too large for a float"):
        kf.export(*arguments, precision="float")


@pytest.mark.parametrize(
    "packet",
    [
        ([[1, 0], [0, 1]], [1]),
        ([[1, 0], [0, 1]], [1, 2, 3]),
        ([[1, 0], [0, 1]], 1.0),
        ([[1, 0], [0, 1]], ["1", "2"]),
        ([[1, 0], [0, 1]], [1j, 2]),
        ([[1, 0], [0, 1]], {0: 1, 1: 2}),
        ([[1, 0, 0], [1]], [1, 2]),
        ([[1, 0], [0, 1]],),
    ],
)
def test_python_module_refuses_a_misshapen_packet(packet):
    pair = module(*PAIR)
    with pytest.raises(ValueError, match=r"packet \(A\[2\]\[2\], z\[2\]\)"):
        pair["kalman"](pair["PRIOR"], packet)


@pytest.mark.parametrize(
    ("state", "message"),
    [(([0, 0, 0], np.eye(3)), r"state \(x\[2\]"), (([0, 0], [[1, 0.5], [0, 1]]), "symmetric")],
)
def test_python_module_refuses_a_bad_state(state, message):
    with pytest.raises(ValueError, match=message):
        module(*PAIR)["kalman"](state, PAIR[2])


def latch(state, packet):
    return state[0] + packet[0], state[1] | packet[0], False


def test_flags_and_counts_keep_their_types_in_python():
    found = module(latch, (0, False, True), (True, None))
    state = found["kalman"](found["PRIOR"], (False, None))
    assert repr(found["kalman"](state, (True, None))) == "(1, True, False)"
    for packet in (None, None), (2, None), (True, 1):
        with pytest.raises(ValueError, match="expected"):
            found["kalman"](state, packet)


def test_two_headers_in_one_program(tmp_path):
    kf.export(latch, (0, False, True), (True, None), language="c", path=tmp_path / "kalman.h")
    kf.export(lambda n, _: n + 1, 0, None, language="c", name="tick", path=tmp_path / "tick.h")
    kf.export(lambda n, _: 7.0, 0.0, 1, language="c", name="deaf", path=tmp_path / "deaf.h")
    host = """
    #include <stdio.h>
    #include "kalman.h"
    #include "tick.h"
    #include "tick.h"
    #include "deaf.h"
    int main(void) {
        kalman_state s = kalman_prior();
        tick_state n = tick_prior();
        const kalman_packet on = {5};
        if (kalman_step(&s, &on) || tick_step(&n)) return 1;
        printf("%g %d %d %g %s", s.item0, s.item1, s.item2, n.value, tick_message(0));
        return 0;
    }
    """
    assert run_c(tmp_path, host) == "1 1 0 1 no error"


def test_fast_math_is_refused_because_it_would_lose_the_gaps():
    command = [c_compiler(), "-ffast-math", "-fsyntax-only", "-xc", "-"]
    text = kf.export(*LEVEL, language="c")
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    assert done.returncode and "rely on NaN" in done.stderr


@pytest.mark.parametrize("P", [1e-3, 1e8])
def test_the_example_gives_only_its_shapes(P):
    def text(step, packet):
        return kf.export(step, ([0, 0], P), packet, precision="float")

    static = kf.kalman_static()
    assert text(static, (1, [0, 0], 0)) == text(static, (1e-9, [2, 300], 5))
    assert ("root[2][2]" in text(static, (1, [0, 0], 0))) == (P > 1)
    timed = kf.varying(lambda dt: kf.kalman_linear(Phi=[[1, dt], [0, 1]], Xi=1, A=[dt, 0], Z=1))
    assert text(timed, (0, 0)) == text(timed, (1e4, 7))


def test_the_state_is_described_once():
    assert kf.export(kf.kalman_static(1), (0, 1), (1, 1)).count("The state holds") == 1
