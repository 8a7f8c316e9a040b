"""What a user's type checker makes of kalfold."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT


@pytest.mark.sweep
def test_right_code_passes_and_wrong_code_does_not(tmp_path):
    """Under `--strict`, ignoring an error that is not there is an error itself."""
    program = Path(__file__).with_name("user_code.py")
    options = ["--strict", "--follow-imports=silent", "--cache-dir", tmp_path]
    command = [sys.executable, "-m", "mypy", *options, program]
    checked = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert checked.stdout.startswith("Success"), checked.stdout
