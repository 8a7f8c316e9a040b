import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from kalfold._engine.native import llvm
from tests.support import NATIVE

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


gc.set_threshold(50_000)  # tracing makes many objects, and a full collection walks every library


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each crossing of a test's engines, forms and cases compiles anew, and repeats all else.

    So `make test` takes each engine, form and case once, and the sweeps take the other crossings.
    """
    seen = set()
    for item in items:
        rest = dict(item.callspec.params) if hasattr(item, "callspec") else {}
        axes = {(name, rest.pop(name)) for name in ("engine", "form") if name in rest}
        values = {
            (item.function, value) for value in (*axes, tuple(map(id, rest.values()))) if axes
        }
        if axes and values <= seen:
            item.add_marker("sweep")
        seen |= values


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
