"""test_portable.py again, on imitations of the other systems."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.mark.parametrize("platform", ["win32", "darwin"])
def test_the_core_works(platform, tmp_path):
    options = ["--noconftest", "-p", "no:cacheprovider", f"--basetemp={tmp_path}/t", "--tb=short"]
    result = subprocess.run(
        [sys.executable, HERE / "simulate.py", platform, HERE / "test_portable.py", *options],
        env={**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
