import sys

from scripts.runtimes import ROOT, output


def rehearsed(script, *arguments):
    """What a script prints in single precision."""
    return output([sys.executable, "-m", "kalfold", "--float32", script, *arguments], cwd=ROOT)
