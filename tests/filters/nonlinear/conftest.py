"""These filters compile to large programs, so most tests take fewer forms and engines."""

import pytest

from tests.support import NATIVE


@pytest.fixture(params=["plain", pytest.param("native", marks=[NATIVE, pytest.mark.sweep])])
def engine(request):
    return request.param
