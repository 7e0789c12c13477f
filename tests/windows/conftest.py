import os
import sys

import pytest

from ..support import Org
from .machine import UNICODE

collect_ignore_glob = [] if sys.platform == "win32" else ["test_*.py"]


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The working folder. Its name is as awkward as a user's can be."""
    folder = tmp_path / UNICODE
    folder.mkdir()
    monkeypatch.chdir(folder)
    for name in [name for name in os.environ if name.startswith("HACKEY_")]:
        monkeypatch.delenv(name)
    for name in ("HACKEY_STATE_DIR", "HACKEY_CONFIG_DIR"):
        monkeypatch.setenv(name, str(folder / name))
    monkeypatch.setenv("PYTHON_KEYRING_BACKEND", "keyring.backends.fail.Keyring")
    return folder


@pytest.fixture
def org(home, monkeypatch):
    """The story's vault. Commands run as bob, who is in eng."""
    org = Org(home).with_story()
    for name, value in org.env("bob").items():
        monkeypatch.setenv(name, value)
    return org
