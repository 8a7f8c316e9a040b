import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from kalfold._arrays.desktop.cache import Cache
from kalfold._engine import store
from kalfold._engine.native import jit, llvm
from kalfold._engine.running import call, loop
from kalfold._filters.desktop import calling
from tests.support import NATIVE

os.environ["KALFOLD_CACHE"] = "off"  # also in the processes that tests start
llvm.why_unavailable()  # so that short runs are native too, whichever test comes first

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


gc.set_threshold(50_000)  # tracing makes many objects


def pytest_addoption(parser):
    parser.addoption("--hasty", action="store_true", help="compile with LLVM's optimiser off")


def pytest_configure(config):
    if config.getoption("hasty"):  # the same program, in a third of the time
        jit.OPTIMISATION = 0


def _novelties(item):
    """What a case brings to its test. With none, it runs whatever the others are."""
    if item.get_closest_marker("costly"):
        return {"a first case"}
    rest = dict(item.callspec.params) if hasattr(item, "callspec") else {}
    axes = {(name, rest.pop(name)) for name in ("engine", "form") if name in rest}
    return axes and {*axes, tuple(map(id, rest.values()))}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each crossing of a test's engines, forms and cases compiles anew, and repeats all else.

    So `make test` takes each engine, form and case once, and the sweeps take the other crossings.
    """
    seen = set()
    for item in items:
        novelties = {(item.function, novelty) for novelty in _novelties(item)}
        if novelties and novelties <= seen:
            item.add_marker("sweep")
        if not item.get_closest_marker("sweep"):
            seen |= novelties
    gc.freeze()  # so that no collection walks the libraries again


@pytest.fixture(autouse=True)
def fresh_budgets(monkeypatch):
    """Tests share functions, and none may find its programs spent by those that ran before it."""
    monkeypatch.setattr(calling, "_habits", Cache(256))
    for key, (budget, _) in store._entries.items():
        if key[0] is call.Call or key[0] is loop.Loop:
            budget.free = (call if key[0] is call.Call else loop)._FREE


@pytest.fixture
def fresh_engine(monkeypatch):
    """A function that makes the engine forget all that it has traced and compiled, as now."""

    def forget():
        monkeypatch.setattr(store, "_entries", Cache(4096))

    forget()
    return forget


@pytest.fixture(params=["plain", "python", pytest.param("native", marks=NATIVE)])
def engine(request):
    return request.param


@pytest.fixture(params=["joseph", "canonical", "simple", "sqrt", "information"])
def form(request):
    return request.param


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("KALFOLD_REFERENCE_DATA")
    if not folder:
        pytest.skip("set KALFOLD_REFERENCE_DATA to a folder that holds nist/ and gps/")
    return Path(folder)
