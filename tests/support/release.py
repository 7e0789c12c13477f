"""A past release, built from git history, to run beside today's code."""

import os
import subprocess
import sys

import pytest

from . import ROOT, require

VERSION_1 = "976f9b5"


class Release:
    def __init__(self, folder):
        self._folder = folder

    def python(self, *arguments, code=0, env=None, input=b""):
        result = subprocess.run(
            [sys.executable, *map(str, arguments)],
            env={**os.environ, **(env or {}), "PYTHONPATH": str(self._folder)},
            cwd=self._folder,
            input=input,
            capture_output=True,
        )
        result.out, result.err = result.stdout.decode(errors="replace"), result.stderr.decode()
        assert result.returncode == code, (result.returncode, result.err)
        return result

    def run(self, org, person, *arguments, env=None, **options):
        """As `Org.run`, with the release's `hackey`."""
        env = {**org.env(person), **(env or {})}
        return self.python("-m", "hackey_vault", *arguments, env=env, **options)


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    archive = subprocess.run(["git", "-C", ROOT, "archive", VERSION_1], capture_output=True)
    require(not archive.returncode, f"needs the git history, back to {VERSION_1}")
    source, built = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("release")
    subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
    install = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--python", sys.executable]
    subprocess.run([*install, "--no-deps", "--compile", "--target", built, source], check=True)
    release = Release(built)
    assert str(built) in release.python("-c", "import hackey_vault as h; print(h.__file__)").out
    return release
