"""The past releases, built from git history, to run beside today's code."""

import fcntl
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from . import ROOT, require, warm

VERSION_1 = "976f9b5"
VERSION_1_1 = "8fcedd4"
RELEASES = {"1.0": VERSION_1, "1.1": VERSION_1_1}


class Release:
    """Runs the code in `folder`. `TODAY` does the same for the working tree."""

    def __init__(self, folder, version):
        self.folder = folder
        self.version = version

    def python(self, *arguments, code=0, env=None, input=b""):
        env = {**os.environ, **(env or {})}
        result = warm.python(arguments, env, input, code_from=self.folder, cwd=self.folder)
        result.out, result.err = result.stdout.decode(errors="replace"), result.stderr.decode()
        assert result.returncode == code, (result.returncode, result.err)
        return result

    def run(self, org, person, *arguments, env=None, **options):
        """As `Org.run`, with the release's `hackey`."""
        env = {**org.env(person), **(env or {})}
        return self.python("-m", "hackey_vault", *arguments, env=env, **options)

    def script(self, home, text, env=None):
        """Run one command for each line, in the folder `home`, and return their results.

        A line is `PERSON: WORDS`, and may end with `-> EXIT CODE`. The person's identity is the
        file PERSON.key, the vault is ./vault, and all of them share the state folder ./state.
        """
        lines = [line.strip() for line in text.splitlines() if line.strip()]
        commands, codes = [], []
        for line in lines:
            command, _, code = line.partition(" -> ")
            person, _, words = command.partition(":")
            own = {"HACKEY_KEY_FILE": f"{home}/{person}.key", "HACKEY_VAULT": f"{home}/vault"}
            commands.append({"env": own if person else {}, "words": shlex.split(words)})
            codes.append(int(code or 0))
        places = {"HACKEY_STATE_DIR": f"{home}/state", "HACKEY_CONFIG_DIR": f"{home}/config"}
        runner = "-P", Path(__file__).with_name("many_commands.py"), home
        answer = self.python(*runner, env=places | (env or {}), input=json.dumps(commands).encode())
        results = [SimpleNamespace(**each) for each in json.loads(answer.out)]
        for line, code, result in zip(lines, codes, results, strict=True):
            assert result.code == code, f"{self.version}, {line}: exit {result.code}\n{result.err}"
        return results


TODAY = Release(ROOT, "today")


def _build(version, tmp_path_factory):
    """Build a release once for the whole run. Each xdist worker has a folder within the run's."""
    run = tmp_path_factory.getbasetemp()
    run = run.parent if "PYTEST_XDIST_WORKER" in os.environ else run
    built, commit = run / f"release-{version}", RELEASES[version]
    with open(run / f"release-{version}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not built.exists():
            archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
            require(not archive.returncode, f"needs the git history, back to {commit}")
            source, unfinished = tmp_path_factory.mktemp("source"), run / f"building-{version}"
            shutil.rmtree(unfinished, ignore_errors=True)
            subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
            uv = [sys.executable, "-m", "uv", "pip", "install", "--python", sys.executable]
            options = ["--quiet", "--no-deps", "--compile", "--target", unfinished]
            subprocess.run([*uv, *options, source], check=True)
            unfinished.rename(built)
    release = Release(built, version)
    assert str(built) in release.python("-c", "import hackey_vault as h; print(h.__file__)").out
    return release


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The first release, which knows no manifest feature."""
    return _build("1.0", tmp_path_factory)


@pytest.fixture(scope="session")
def last_release(tmp_path_factory):
    return _build("1.1", tmp_path_factory)


@pytest.fixture(scope="session", params=RELEASES)
def each_release(request, tmp_path_factory):
    return _build(request.param, tmp_path_factory)
