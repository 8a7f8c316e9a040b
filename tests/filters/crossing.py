"""Every form and every engine, in fewer pairs than all, for tests that compile large programs."""

import pytest

from tests.support import NATIVE

forms_and_engines = pytest.mark.parametrize(
    ("form", "engine"),
    [
        *[(form, "plain") for form in ("joseph", "canonical", "simple", "sqrt", "information")],
        ("sqrt", "python"),
        pytest.param("joseph", "native", marks=NATIVE),
    ],
)
