import os
import shutil
import sys
import sysconfig
from pathlib import Path

import numpy as np

from scripts.runtimes import ROOT, MissingError, output


def test_cpython_inside_a_c_program_fits_beckmans_cubic(tmp_path):
    setting = sysconfig.get_config_var
    if not shutil.which("gcc") or not Path(setting("INCLUDEPY"), "Python.h").exists():
        raise MissingError("a C toolchain", "install gcc and Python's development files")
    flags = ["-I" + setting("INCLUDEPY"), "-L" + setting("LIBDIR"), "-L" + setting("LIBPL")]
    flags += ["-lpython" + setting("LDVERSION"), "-Wl,-rpath," + setting("LIBDIR"), "-rdynamic"]
    flags += f"{setting('LIBS')} {setting('SYSLIBS')}".split()
    host = tmp_path / "host"
    output(
        ["gcc", "-Wall", "-Wextra", "-Werror", ROOT / "tests/embedded/host.c", "-o", host, *flags]
    )

    search = os.pathsep.join([str(ROOT), *sys.path])
    printed = output(
        [host], env={**os.environ, "PYTHONPATH": search, "PYTHONHOME": sys.base_prefix}
    )
    published = [-2.97423, 7.2624, -4.21051, -4.45378]
    np.testing.assert_allclose(np.array(printed.split(), float), published, rtol=0, atol=5e-6)
