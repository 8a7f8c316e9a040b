"""The public names are all documented, typed and listed."""

import inspect

import pytest

import kalfold
from scripts import api
from tests.support import ROOT


def test_the_reference_lists_each_public_name_once():
    assert sorted(" ".join(api.TOPICS.values()).split()) == kalfold.__all__


@pytest.mark.parametrize("path", api.FILES)
def test_generated_file_is_current(path):
    assert (ROOT / path).read_text("utf-8") == api.FILES[path](), "run python -m scripts.api"


def test_every_public_name_has_an_example():
    bare = [name for name in kalfold.__all__ if ">>>" not in inspect.getdoc(getattr(kalfold, name))]
    assert not bare


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="kalman_statik"):
        _ = kalfold.kalman_statik
