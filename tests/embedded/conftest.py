import os

import pytest

from scripts import manifest, mpy
from scripts.runtimes import MissingError

collect_ignore = ["scripts"]  # programs for a board, which doctest must not import


def _unless_a_runtime_is_missing():
    """A missing runtime is a skip that says how to get it, except in CI."""
    try:
        return (yield)
    except MissingError as error:
        if os.environ.get("CI") == "true":
            raise
        pytest.skip(str(error))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    return (yield from _unless_a_runtime_is_missing())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    return (yield from _unless_a_runtime_is_missing())


@pytest.fixture(scope="session")
def source(tmp_path_factory):
    """A board's library folder that holds the files of package.json, and no others."""
    return manifest.copy(tmp_path_factory.mktemp("source"))


@pytest.fixture(scope="session")
def bytecode(tmp_path_factory):
    """The same as .mpy files."""
    return mpy.build(tmp_path_factory.mktemp("bytecode"))
