import subprocess
import sys
from importlib.util import find_spec

from statsmodels.datasets import nile

from kalfold._tools.nile import FLOWS, YEARS
from tests.support import ROOT


def demo(before=""):
    code = f"{before}\nimport runpy; runpy.run_module('kalfold', run_name='__main__')"
    return subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)


def test_the_bundled_flows_are_the_published_ones():
    published = nile.load_pandas().data
    assert list(FLOWS) == published["volume"].tolist()
    assert list(YEARS) == published["year"].tolist()


def test_the_demo_ends_at_the_published_level_on_the_fastest_engine():
    printed = demo()
    assert "1970     740    798.37" in printed
    assert "log-likelihood: -632.5456" in printed
    assert f"engine: {'native' if find_spec('llvmlite') else 'python'}" in printed


def test_without_the_fast_extra_the_demo_says_what_to_install():
    printed = demo("import sys; sys.modules['llvmlite'] = None")
    assert "798.37" in printed
    assert "engine: python (llvmlite is not installed; pip install 'kalfold[fast]'" in printed
